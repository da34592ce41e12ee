"""Zarr stores: ArviZ's and xarray's, whose axes have names, and plain arrays."""

from __future__ import annotations

from dataclasses import replace

from mcfusion_workers.io.reference import InMemory
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.io.tables.zarr_store import is_zarr, names_axes, zarr_arrays, zarr_store
from mcfusion_workers.kinds.draws.chains import Chain, Request
from mcfusion_workers.kinds.draws.formats.arrays import from_arrays
from mcfusion_workers.kinds.draws.formats.labelled import from_dataset

recognises = is_zarr


def read(source: Source, request: Request) -> list[Chain]:
    store = zarr_store(source, "posterior")
    import xarray
    import zarr

    source = replace(source, reference=InMemory(store))
    root = zarr.open(store, mode="r")
    if isinstance(root, zarr.Array):
        return from_arrays(source, request, root[...])
    if not names_axes(arrays := zarr_arrays(store)):
        return from_arrays(source, request, arrays)
    with xarray.open_zarr(store, chunks=None, consolidated=False, decode_times=False) as dataset:
        return from_dataset(source, request, dataset[sorted(dataset.data_vars, key=str)])
