"""What Parquet and Feather files say of their sizes, in headers that Arrow reads but does not show.

Arrow allocates whatever such a header asks for, so they are read here first.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# The types of Thrift's compact protocol that a Parquet page's header has.
_BOOLEANS, _INTEGERS, _BINARY, _STRUCT = (1, 2), (4, 5, 6), 8, 12
# The kinds of an Arrow message's header.
_DICTIONARY_BATCH, _RECORD_BATCH = 2, 3
_SHORT_TEXT = 256


def page_sizes(stream: IO[bytes], chunk: Any) -> Iterator[int]:
    """Of each page of a Parquet column chunk, once it is decompressed."""
    start = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < start:
        start = chunk.dictionary_page_offset
    position = start
    while chunk.num_values and position < start + chunk.total_compressed_size:
        stream.seek(position)
        header = _thrift_integers(stream)
        yield header[2]
        position = stream.tell() + header[3]


def _thrift_integers(stream: IO[bytes]) -> dict[int, int]:
    """The magnitudes of a struct's integers, by field. Its other fields are passed over."""
    integers, field = {}, 0
    while head := stream.read(1)[0]:
        step, kind = divmod(head, 16)
        field = field + step if step else _varint(stream) // 2
        if kind in _INTEGERS:
            integers[field] = _varint(stream) // 2
        elif kind == _BINARY:
            stream.seek(_varint(stream), 1)
        elif kind == _STRUCT:
            _thrift_integers(stream)
        elif kind not in _BOOLEANS:
            raise ValueError("a page's header is damaged")
    return integers


def _varint(stream: IO[bytes]) -> int:
    value = 0
    for shift in range(0, 70, 7):
        byte = stream.read(1)[0]
        value |= (byte & 127) << shift
        if byte < 128:
            break
    return value


def batch_sizes(contents: pa.Buffer) -> Iterator[tuple[bool, int]]:
    """For each compressed batch of an Arrow file or stream: if it is a dictionary, and its size."""
    for message in _messages(contents):
        root = _FlatTable(memoryview(message.metadata), 0)
        kind = root.byte(1)
        if kind not in (_DICTIONARY_BATCH, _RECORD_BATCH):
            continue
        batch = root.table(2).table(1) if kind == _DICTIONARY_BATCH else root.table(2)
        # Before Arrow 1.0, compression was noted among the metadata.
        if batch.place(3) or b"experimental_compression" in bytes(root.data):
            starts = (start for start, length in batch.structs(2, "<qq") if length)
            sizes = (struct.unpack_from("<q", message.body, start)[0] for start in starts)
            yield kind == _DICTIONARY_BATCH, sum(size for size in sizes if size > 0)


def _messages(contents: pa.Buffer) -> Iterator[pa.Message]:
    if contents[:4].to_pybytes() != b"ARRO":
        yield from pa.ipc.MessageReader.open_stream(contents)
        return
    end = len(contents) - 10
    footer = _FlatTable(memoryview(contents), end - struct.unpack_from("<i", contents, end)[0])
    for start, _, _ in (*footer.structs(2, "<qqq"), *footer.structs(3, "<qqq")):
        yield pa.ipc.read_message(contents[start:])


class _FlatTable:
    """A table of FlatBuffers, whose fields are numbered as in Arrow's Message.fbs and File.fbs."""

    def __init__(self, data: memoryview, pointer: int) -> None:
        self.data = data
        self.start = pointer + self._number("<I", pointer)

    def _number(self, kind: str, position: int) -> int:
        return int(struct.unpack_from(kind, self.data, position)[0])

    def place(self, field: int) -> int:
        """Zero if the field is absent."""
        index, slot = self.start - self._number("<i", self.start), 4 + 2 * field
        offset = self._number("<H", index + slot) if slot < self._number("<H", index) else 0
        return offset and self.start + offset

    def byte(self, field: int) -> int:
        return (place := self.place(field)) and self._number("B", place)

    def table(self, field: int) -> _FlatTable:
        return _FlatTable(self.data, self.place(field))

    def structs(self, field: int, layout: str) -> Iterator[tuple[int, ...]]:
        if place := self.place(field):
            start = place + self._number("<I", place) + 4
            size = self._number("<I", start - 4) * struct.calcsize(layout)
            yield from struct.iter_unpack(layout, self.data[start : start + size])


def shared_text(cells: pa.Array) -> int:
    """The bytes of text that is stored once for many rows, were it spelt out in each.

    A dictionary's labels of ordinary length are left out, since they never are.
    """
    if cells.type in (pa.string_view(), pa.binary_view()):
        views = np.frombuffer(cells.buffers()[1] or b"", "<i4")[4 * cells.offset :: 4]
        return int(views[: len(cells)][np.asarray(cells.is_valid())].sum(dtype=np.int64))
    if not pa.types.is_dictionary(cells.type):
        return 0
    labels = cells.dictionary
    if labels.type not in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        return shared_text(labels)
    excess = (np.asarray(pc.binary_length(labels).fill_null(0)) - _SHORT_TEXT).clip(0)
    return (
        int(pc.sum(pa.array(excess).take(cells.indices), min_count=0).as_py())
        if excess.any()
        else 0
    )
