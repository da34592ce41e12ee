"""Zarr stores, as a folder or a zip of one. They are copied to memory, so no path is followed."""

from __future__ import annotations

import io
import json
import math
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from mcfusion_core.text import listed, quoted
from mcfusion_workers.io.reference import StoredFolder
from mcfusion_workers.io.tables.columnar import InMemoryTable
from mcfusion_workers.io.tables.compression import CODECS, check_streams, checked_zip
from mcfusion_workers.io.tables.source import Source

_NODES = ("zarr.json", ".zgroup", ".zarray")
# Zarr takes this much to look for a chunk. A stored one is paid for by the size of the store.
_BYTES_PER_ABSENT_CHUNK = 2**11
# Zarr would run any codec that a store names, and one of them unpickles.
_CODECS = frozenset(
    [
        "blosc",
        "zstd",
        "gzip",
        "zlib",
        "bz2",
        "lzma",
        "lz4",
        "crc32c",
        "crc32",
        "adler32",
        "fletcher32",
        "shuffle",
        "delta",
        "bitround",
        "quantize",
        "fixedscaleoffset",
        "bytes",
        "transpose",
        "sharding_indexed",
        "vlen-utf8",
        "vlen-bytes",
    ]
)


def is_zarr(source: Source) -> bool:
    if isinstance(source.reference, StoredFolder):
        return True
    if source.signature != b"PK\3\4":
        return False
    with source.file.open() as stream, zipfile.ZipFile(stream) as archive:
        return any(posixpath.basename(key) in _NODES for key in archive.namelist())


def zarr_store(source: Source, group: str | None) -> Any:
    """This group as a store of its own; or the root, if that has no groups."""
    try:
        from zarr.core.buffer.cpu import Buffer
        from zarr.storage import MemoryStore
    except ImportError:
        raise source.fault("is a zarr store; install `mcfusion[zarr]` to read it") from None
    with _members(source) as members:
        nodes = {key: json.loads(members[key]()) for key in members if _is_node(key)}
        root = min(map(posixpath.dirname, nodes), key=len)
        groups = {
            posixpath.relpath(posixpath.dirname(key) or ".", root or ".")
            for key, node in nodes.items()
            if "shape" not in node
        } - {"."}
        if groups and group is None:
            raise source.fault(
                f"is a zarr store with the groups {listed(sorted(groups))}; name the folder of the "
                "one that is the table, or if it holds draws use `kind: draws`"
            )
        if groups and group not in groups:
            raise source.fault(
                f"has no group {quoted(group)}, only {listed(sorted(groups))}; save the draws"
            )
        prefix = posixpath.join(root, group if groups and group else "", "")
        files = {key[len(prefix) :]: x for key, x in members.items() if key.startswith(prefix)}
        arrays = {key[len(prefix) :]: x for key, x in nodes.items() if key.startswith(prefix)}
        _check_arrays(source, list(arrays.values()), len(files))
        contents = {key: read() for key, read in files.items() if key != ".zmetadata"}
    if source.is_small:
        _check_chunks(source, contents, arrays)
    return MemoryStore({key: Buffer.from_bytes(x) for key, x in contents.items()}, read_only=True)


def zarr_arrays(store: Any) -> dict[str, Any]:
    """Those at the root. A store that is itself one array has none."""
    import zarr

    root = zarr.open(store, mode="r")
    if isinstance(root, zarr.Array):
        return {}
    return dict(sorted(zarr.open_group(store, mode="r", use_consolidated=False).arrays()))


def names_axes(arrays: Mapping[str, Any]) -> bool:
    """As xarray does."""
    return any(
        "_ARRAY_DIMENSIONS" in array.attrs or getattr(array.metadata, "dimension_names", None)
        for array in arrays.values()
    )


def _is_node(key: str) -> bool:
    return posixpath.basename(key) in _NODES and not key.startswith("__MACOSX/")


@contextmanager
def _members(source: Source) -> Iterator[Mapping[str, Callable[[], bytes]]]:
    """For each file, a call that reads it."""
    if isinstance(folder := source.reference, StoredFolder):
        yield {key: file.read for key, file in folder.files.items()}
        return
    with source.file.open() as stream, checked_zip(source, stream) as archive:
        files = [member for member in archive.infolist() if not member.is_dir()]
        yield {x.filename: partial(archive.read, x) for x in files}


def _check_arrays(source: Source, nodes: list[dict[str, Any]], files: int) -> None:
    size = chunks = 0
    for node in nodes:
        if unknown := sorted(_codecs(node) - _CODECS):
            raise source.fault(
                f"uses the codec {listed(unknown)}, which could run code; save plain numbers"
            )
        grid = node.get("chunk_grid", {}).get("configuration", {})
        shapes = (node.get("shape"), node.get("chunks") or grid.get("chunk_shape"))
        cells, in_a_chunk = (abs(math.prod(map(int, shape or ()))) for shape in shapes)
        size += _cell_bytes(node) * max(cells, in_a_chunk)
        chunks += cells // max(in_a_chunk, 1)
    source.check_unpacked(size + _BYTES_PER_ABSENT_CHUNK * max(chunks - files, 0))


def _cell_bytes(node: dict[str, Any]) -> int:
    kind, fill = node.get("dtype") or node.get("data_type"), node.get("fill_value")
    widths = [8, len(fill) if isinstance(fill, str) else 0]
    if isinstance(kind, dict):
        widths.append(sum(map(int, re.findall(r"length_bytes': (\d+)", str(kind)))))
    elif "dtype" in node:
        fields = kind if isinstance(kind, list) else [[None, kind]]
        widths.append(sum(np.dtype(field[1]).itemsize for field in fields))
    return max(widths)


def _check_chunks(source: Source, contents: Mapping[str, bytes], nodes: Mapping[str, Any]) -> None:
    """Zarr decompresses a chunk to whatever it holds, and only then looks at its shape."""
    by_array = {posixpath.dirname(key): _codecs(node) for key, node in nodes.items()}
    size = 0
    for key, chunk in contents.items():
        codecs = by_array.get(key.partition("/")[0]) or by_array.get("", set())
        if posixpath.basename(key).startswith((".z", "zarr.json")):
            continue
        try:
            if "blosc" in codecs or "lz4" in codecs:
                size += int.from_bytes(chunk[4:8] if "blosc" in codecs else chunk[:4], "little")
            elif "zlib" in codecs:
                size += len(zlib.decompressobj().decompress(chunk, source.unpacked_limit() + 1))
            elif codecs & {"zstd", "gzip", "bz2", "lzma"}:
                openers = (x for mark, x in CODECS.items() if re.match(mark, chunk, re.DOTALL))
                size = check_streams(source, (x(io.BytesIO(chunk)) for x in openers), size)
        except (OSError, EOFError, zlib.error):
            continue  # A checksum or a shard's index follows the data. Zarr reports real damage.
        source.check_unpacked(size)


def _codecs(node: dict[str, Any]) -> set[str]:
    return set(_codec_names([node.get(key) for key in ("compressor", "filters", "codecs")]))


def _codec_names(value: Any) -> Iterator[str]:
    """At any depth, since a shard has codecs of its own."""
    if isinstance(value, str):
        yield value.removeprefix("numcodecs.")
    elif isinstance(value, list):
        for item in value:
            yield from _codec_names(item)
    elif isinstance(value, dict):
        inner = value.get("configuration") or {}
        parts = [value.get("id"), value.get("name"), inner.get("id")]
        yield from _codec_names([*parts, inner.get("codecs"), inner.get("index_codecs")])


class ZarrTable(InMemoryTable):
    """A group with an array for each column."""

    def _data(self) -> Any:
        with self.source.reading():
            store = zarr_store(self.source, None)
            arrays = zarr_arrays(store)
            shapes = {array.shape for array in arrays.values() if array.shape}
            if len(shapes) != 1 or len(shapes.pop()) != 1:
                raise self.source.fault(
                    "is a zarr store but not a table; save a group with an array for each column, "
                    "all of one length"
                )
            if not names_axes(arrays):
                return {name: _column(array[...]) for name, array in arrays.items() if array.shape}
            import xarray

            # It decodes the marks for missing, dates and durations that it stored as integers.
            options: dict[str, Any] = {"consolidated": False, "decode_timedelta": True}
            with xarray.open_zarr(store, chunks=None, **options) as dataset:
                if len(dataset.sizes) > 1:
                    raise self.source.fault("has several dimensions; save a table with one")
                # A store lists its arrays in no fixed order.
                return dataset.to_dataframe().sort_index(axis=1)


def _column(values: Any) -> Any:
    return values.astype(object) if isinstance(values.dtype, np.dtypes.StringDType) else values
