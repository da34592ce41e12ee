"""ArviZ's and xarray's draws: in memory, in netCDF files, or in zarr stores."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from mcfusion_core.text import listed, quoted
from mcfusion_workers.io.tables.source import BYTES_PER_STRING, Source
from mcfusion_workers.io.tables.zarr_store import names_axes, zarr_arrays, zarr_store
from mcfusion_workers.kinds.draws.chains import Chain
from mcfusion_workers.kinds.draws.columns import Selection
from mcfusion_workers.kinds.draws.formats.arrays import from_arrays, from_variables


def recognises(source: Source) -> bool:
    if not source.in_memory:
        return source.signature in (b"\x89HDF", b"CDF\1", b"CDF\2")
    return type(source.value).__module__.startswith(("xarray", "arviz"))


def read(source: Source, selection: Selection) -> list[Chain]:
    if not source.in_memory:
        with source.file.on_disk() as path:
            return _from_file(source, selection, path)
    data = source.value
    if not hasattr(data, "data_vars") and hasattr(data, "dims"):
        data = data.to_dataset(name=data.name or selection.sole_name)
    elif not getattr(data, "data_vars", None):
        groups = list(data.children if hasattr(data, "children") else data)
        data = data[_posterior(source, groups)]
    return _from_dataset(source, selection, data)


def _from_file(source: Source, selection: Selection, path: Path) -> list[Chain]:
    import h5py
    import xarray

    options: dict[str, Any] = {"engine": "scipy"}
    if source.signature == b"\x89HDF":
        with h5py.File(path, "r") as file:
            # HDF5 can keep its data in other files, which the job may have no right to open.
            if outside := file.visititems_links(lambda x, link: _outside(file, x, link)):
                raise source.fault(f"{quoted(outside)} is kept in another file; save it again")
            groups = [name for name in file if isinstance(file[name], h5py.Group)]
            group = _posterior(source, groups) if groups else None
            arrays = [x for x in file[group or "/"].values() if isinstance(x, h5py.Dataset)]
            source.check_unpacked(sum(map(_read_whole, arrays)))
        options = {"engine": "h5netcdf", "group": group}
    with xarray.open_dataset(path, decode_times=False, **options) as dataset:
        return _from_dataset(source, selection, dataset)


def _read_whole(array: Any) -> int:
    """The bytes of a coordinate, which xarray loads at once, or else of one chunk."""
    is_eager = array.is_scale or array.dtype.kind == "O"
    cells = max(math.prod(array.chunks or ()), array.size if is_eager else 0)
    return int(cells * max(8, array.dtype.itemsize))


def _outside(file: Any, name: str, link: Any) -> str | None:
    if type(link).__name__ != "HardLink":
        return name
    node = file[name]
    return name if getattr(node, "external", None) or getattr(node, "is_virtual", False) else None


def _posterior(source: Source, groups: list[str]) -> str:
    if "posterior" not in groups:
        found = f", only {listed(groups)}" if groups else ""
        raise source.fault(f"has no group `posterior`{found}; save the posterior draws")
    return "posterior"


def _from_dataset(source: Source, selection: Selection, dataset: Any) -> list[Chain]:
    draw = next((name for name in ("draw", "sample", "__sample__") if name in dataset.dims), None)
    if draw is None:
        raise source.fault("has no dimension `draw` or `sample`; name the dimension of its draws")
    variables, labels = {}, {}
    for name, values in dataset.data_vars.items():
        if draw in values.dims:
            axes = [axis for axis in values.dims if axis not in ("chain", draw)]
            variable = values.variable
            if "chain" not in variable.dims:
                source.check_unpacked(variable.nbytes)  # A new axis loads it whole.
                variable = variable.set_dims(("chain", *variable.dims))
            variables[str(name)] = variable.transpose("chain", draw, *axes)
            source.check_unpacked(BYTES_PER_STRING * sum(values.sizes[axis] for axis in axes))
            labels[str(name)] = [list(map(_text, values[axis].values.tolist())) for axis in axes]
    return from_variables(source, selection, variables, labels)


def _text(label: object) -> str:
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def read_zarr(source: Source, selection: Selection) -> list[Chain]:
    store = zarr_store(source, "posterior")
    import xarray
    import zarr

    root = zarr.open(store, mode="r")
    if isinstance(root, zarr.Array):
        return from_arrays(source, selection, root[...])
    if not names_axes(arrays := zarr_arrays(store)):
        return from_arrays(source, selection, arrays)
    with xarray.open_zarr(store, chunks=None, consolidated=False, decode_times=False) as dataset:
        return _from_dataset(source, selection, dataset[sorted(dataset.data_vars, key=str)])
