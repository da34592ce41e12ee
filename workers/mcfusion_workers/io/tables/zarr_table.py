"""A zarr group with an array for each column."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcfusion_workers.io.tables.columnar import InMemoryTable
from mcfusion_workers.io.tables.zarr_store import names_axes, zarr_arrays, zarr_store


class ZarrTable(InMemoryTable):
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
