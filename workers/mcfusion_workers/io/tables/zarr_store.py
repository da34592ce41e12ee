"""Zarr stores, as a folder or a zip of one. They are copied to memory, so no path is followed."""

from __future__ import annotations

import json
import math
import posixpath
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from mcfusion_core.text import listed, quoted
from mcfusion_workers.io.reference import StoredFolder
from mcfusion_workers.io.tables.columnar import InMemoryTable
from mcfusion_workers.io.tables.source import Source

_NODES = ("zarr.json", ".zgroup", ".zarray")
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
    with _members(source) as members:
        return any(posixpath.basename(key) in _NODES for key in members)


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
        _check_arrays(source, [x for key, x in nodes.items() if key.startswith(prefix)])
        contents = {key: read() for key, read in files.items() if key != ".zmetadata"}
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
    with source.file.open() as stream, zipfile.ZipFile(stream) as archive:
        files = [member for member in archive.infolist() if not member.is_dir()]
        source.check_unpacked(sum(member.file_size for member in files))
        yield {x.filename: partial(archive.read, x) for x in files}


def _check_arrays(source: Source, nodes: list[dict[str, Any]]) -> None:
    size = 0
    for node in nodes:
        codecs = [node.get(key) for key in ("compressor", "filters", "codecs")]
        if unknown := sorted(set(_codec_names(codecs)) - _CODECS):
            raise source.fault(
                f"uses the codec {listed(unknown)}, which could run code; save plain numbers"
            )
        grid = node.get("chunk_grid", {}).get("configuration", {})
        shapes = (node.get("shape"), node.get("chunks"), grid.get("chunk_shape"))
        size += 8 * max(math.prod(map(int, shape or ())) for shape in shapes)
    source.check_unpacked(size)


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
