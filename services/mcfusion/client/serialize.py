"""Data in memory as files that a server reads just as this process would read the objects."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import pyarrow.parquet

from mcfusion_workers.io.reference import InMemory, StoredFile
from mcfusion_workers.io.tables.columnar import InMemoryTable
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.kinds.draws.formats import arrays, labelled


def serialize(reference: InMemory, field: str, sole_name: str | None) -> IO[bytes]:
    """`sole_name` is what draws with no name are called. It is None for rows of data."""
    source, data, file = Source(reference, field, reference.name), reference.value, io.BytesIO()
    with source.reading():
        if sole_name and labelled.recognises(source):
            _write_labelled(data, sole_name, file)
        elif sole_name and arrays.recognises(source):
            _write_arrays(data, file)
        else:
            pyarrow.parquet.write_table(InMemoryTable(source, ()).to_arrow(), file)
    return file


def table_bytes(source: Source) -> bytes:
    """One table, in a file or in memory, as the body of a request."""
    if isinstance(source.reference, InMemory):
        file = serialize(source.reference, source.field, None)
        file.seek(0)
        return file.read()
    if not isinstance(source.reference, StoredFile):
        raise source.fault("is not a single file; give one file, or a data frame")
    with source.reading():
        return source.file.read()


def _write_labelled(data: Any, sole_name: str, file: IO[bytes]) -> None:
    """Only the posterior is sent: ArviZ's other groups may hold the observed data."""
    if not hasattr(data, "data_vars") and hasattr(data, "dims"):
        data = data.to_dataset(name=data.name or sole_name)
    elif not getattr(data, "data_vars", None):
        data = data["posterior"]
    dataset = data.to_dataset() if hasattr(data, "children") else data
    stacked = [name for name in dataset.dims if getattr(dataset.get_index(name), "nlevels", 1) > 1]
    dataset.reset_index(stacked, drop=True).drop_attrs().to_netcdf(file, engine="h5netcdf")


def _write_arrays(data: Any, file: IO[bytes]) -> None:
    if isinstance(getattr(data, "name", None), str):  # A pandas Series.
        data = {data.name: data}
    if not isinstance(data, Mapping):
        np.save(file, np.asarray(data), allow_pickle=False)
        return
    named = {str(name): np.asarray(values) for name, values in data.items()}
    # Objects would be pickled. As text they are refused, or skipped, just the same.
    plain: dict[str, Any] = {k: x.astype(str) if x.dtype == object else x for k, x in named.items()}
    np.savez(file, **plain)
