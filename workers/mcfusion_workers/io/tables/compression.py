"""Compressed streams and zips, which are read a block at a time so that the limit can stop them."""

from __future__ import annotations

import bz2
import copy
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import IO, Any

import pyarrow as pa

from mcfusion_workers.io.reference import StoredFile
from mcfusion_workers.io.tables.source import Source

CODECS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda x: pa.CompressedInputStream(x, "zstd"),
    rb"\x04\x22\x4d\x18": lambda x: pa.CompressedInputStream(x, "lz4"),
}
"""By their first bytes."""


@dataclass(frozen=True)
class UnpackedFile(StoredFile):
    """Its `size` is the packed one, so that a second layer of compression gets no more room."""

    contents: bytes = field(repr=False)

    def open(self) -> IO[bytes]:
        return io.BytesIO(self.contents)


def checked_zip(source: Source, stream: IO[bytes]) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(stream)
    source.check_unpacked(sum(member.file_size for member in archive.infolist()))
    if source.is_small:
        # `zipfile` decompresses first, and only then cuts a member to the size that it states.
        members = (member for member in archive.infolist() if not member.flag_bits & 1)
        check_streams(source, (_uncut(archive, member) for member in members))
    return archive


def check_streams(source: Source, streams: Iterable[IO[bytes]], size: int = 0) -> int:
    """Returns `size` plus theirs."""
    for stream in streams:
        # A zip's LZMA has no limit on its output, other than how little it is given.
        while block := stream.read(2**12):
            source.check_unpacked(size := size + len(block))
    return size


def _uncut(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    member = copy.copy(member)
    member.file_size = 2**62
    if member.compress_type != zipfile.ZIP_BZIP2:
        return archive.open(member)
    # Even 4 kB of bzip2 can hold gigabytes, so its bytes go to a reader that can stop.
    member.compress_type = zipfile.ZIP_STORED
    del member.CRC
    return bz2.open(archive.open(member))
