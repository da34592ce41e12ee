"""Compressed files, which every reader sees as the file inside."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import IO, Any

import pyarrow as pa

from mcfusion_workers.io.reference import StoredFile
from mcfusion_workers.io.tables.source import Source

ZIP = b"PK\3\4"
_CODECS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda x: pa.CompressedInputStream(x, "zstd"),
    rb"\x04\x22\x4d\x18": lambda x: pa.CompressedInputStream(x, "lz4"),
}
# What a file manager or a publisher puts in a zip beside the data.
_NOT_DATA = re.compile(
    r"(.*/)?(__MACOSX/.*|\._.*|\.DS_Store|Thumbs\.db|(readme|licen[cs]e)[^/]*|.*\.(pdf|docx?|md))",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class UnpackedFile(StoredFile):
    """Its `size` is the packed one, so that a second layer of compression gets no more room."""

    contents: bytes = field(repr=False)

    def open(self) -> IO[bytes]:
        return io.BytesIO(self.contents)


def unpacked(source: Source) -> Source:
    """The source itself, unless it is a compressed file or a zip of one file."""
    file = source.reference
    if not isinstance(file, StoredFile) or isinstance(file, UnpackedFile):
        return source
    with source.reading(), file.open() as stream:
        inner = _inner_stream(stream)
        if inner is None:
            return source
        contents = io.BytesIO()
        while block := inner.read(2**22):
            contents.write(block)
            source.check_unpacked(contents.tell())
    plain = UnpackedFile(file.location, file.size, file.version, contents.getvalue())
    return replace(source, reference=plain)


def is_compressed(head: bytes) -> bool:
    return any(re.match(pattern, head) for pattern in _CODECS)


def data_members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    files = [member for member in archive.infolist() if not member.is_dir()]
    return [member for member in files if not _NOT_DATA.fullmatch(member.filename)]


def _inner_stream(stream: IO[bytes]) -> Any:
    head = stream.read(16)
    stream.seek(0)
    if head.startswith(ZIP):
        archive = zipfile.ZipFile(stream)
        members = data_members(archive)
        # An .npz names its arrays by their files, and is a format of its own.
        if len(members) != 1 or members[0].filename.endswith(".npy") or members[0].flag_bits & 1:
            return None
        return archive.open(members[0])
    return next((codec(stream) for mark, codec in _CODECS.items() if re.match(mark, head)), None)
