"""NumPy's arrays, alone or by name: in memory, or in `.npy` and `.npz` files, never unpickled."""

from __future__ import annotations

import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcfusion_core.limits import MAX_TABLE_COLUMNS
from mcfusion_core.text import counted, quoted
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.kinds.draws.chains import LOG_WEIGHT, Chain, Request, canonical, indexed

Labels = Mapping[str, Sequence[Sequence[object]]]
_MOST_CHAINS = 64


def recognises(source: Source) -> bool:
    if source.in_memory:
        data = source.value
        is_table = hasattr(data, "columns") or hasattr(data, "column_names")
        return isinstance(data, Mapping) or (hasattr(data, "shape") and not is_table)
    if source.signature.startswith(b"\x80"):
        raise source.fault("is a pickle, which could run code; save the draws as CSV or .npz")
    if source.signature != b"PK\3\4":
        return source.signature == b"\x93NUM"
    with source.file.open() as stream, zipfile.ZipFile(stream) as archive:
        source.check_unpacked(sum(member.file_size for member in archive.infolist()))
        return all(name.endswith(".npy") for name in archive.namelist())


def read(source: Source, request: Request) -> list[Chain]:
    data = source.value if source.in_memory else _loaded(source)
    if isinstance(getattr(data, "name", None), str):  # A pandas Series.
        data = {data.name: data}
    elif fields := getattr(getattr(data, "dtype", None), "names", None):
        data = {name: data[name] for name in fields}
    if not isinstance(data, Mapping):
        return from_variables(source, request, _unnamed(source, request, np.asarray(data)), {})
    named = {canonical(str(name)): np.asarray(values) for name, values in data.items()}
    # Arrays that nobody asked for, such as a scalar setting, have no say in the layout.
    bases = {name.partition("[")[0] for name in (*(request.columns or named), LOG_WEIGHT)}
    named = {name: x for name, x in named.items() if name.partition("[")[0] in bases} or named
    leading = {values.shape[:2] for values in named.values()}
    shape = leading.pop() if len(leading) == 1 else ()
    if len(shape) == 2 and shape[0] <= min(_MOST_CHAINS, shape[1]):
        request.notes.append(source.about("the arrays were read as (chain, draw, …)."))
        return from_variables(source, request, named, {})
    return from_variables(source, request, {name: x[None] for name, x in named.items()}, {})


def from_variables(
    source: Source, request: Request, variables: Mapping[str, Any], labels: Labels
) -> list[Chain]:
    """Each variable has the shape (chain, draw, …). Axes with no `labels` count from 0."""
    places = []
    for name, values in variables.items():
        if values.ndim < 2 or values.shape[:2] != next(iter(variables.values())).shape[:2]:
            raise source.fault(
                f"{quoted(name)} has not as many draws as the rest; leave it out with `columns`"
            )
        if request.columns and not any(_concerns(name, x) for x in (*request.columns, LOG_WEIGHT)):
            places.append((name, (name, ())))  # Kept for the suggestion after a misspelling.
            continue
        if np.prod(values.shape[2:]) > MAX_TABLE_COLUMNS:
            raise source.fault(f"{quoted(name)} is too large; leave it out with `columns`")
        axes = labels.get(name) or [range(size) for size in values.shape[2:]]
        for index in np.ndindex(values.shape[2:]):
            label = indexed(name, [axis[k] for axis, k in zip(axes, index, strict=True)])
            places.append((canonical(label), (name, index)))
    chosen, where = request.choose([label for label, _ in places], source), dict(places)
    columns = {}
    for label in [*chosen, *where.keys() & {LOG_WEIGHT}]:
        name, index = where[label]
        if variables[name].dtype.kind not in "fiub":
            raise source.fault("does not hold numbers; leave it out with `columns`", column=label)
        if not source.in_memory:
            source.check_unpacked(variables[name].size)
        columns[label] = np.asarray(variables[name][:, :, *index], dtype=float)
    weights = columns.pop(LOG_WEIGHT, None)
    return [
        Chain(source, {x: columns[x][k] for x in chosen}, None if weights is None else weights[k])
        for k in range(len(columns[chosen[0]]))
    ]


def _concerns(variable: str, wanted: str) -> bool:
    return variable.partition("[")[0] == wanted.partition("[")[0]


def _loaded(source: Source) -> Any:
    try:
        if source.signature != b"PK\3\4":
            with source.file.on_disk() as path:
                return np.load(path, mmap_mode="r", allow_pickle=False)
        with source.file.open() as stream, np.load(stream, allow_pickle=False) as archive:
            named = dict(archive)
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        raise source.fault("holds pickled objects, which could run code; save numbers") from None
    return named["arr_0"] if list(named) == ["arr_0"] else named


def _unnamed(source: Source, request: Request, values: Any) -> dict[str, Any]:
    """The entry's `columns` name the last axis."""
    if not 1 <= values.ndim <= 3:
        raise source.fault("must have the shape (draw), (draw, column) or (chain, draw, column)")
    values = values[:, None] if values.ndim == 1 else values
    values = values[None] if values.ndim == 2 else values
    names = list(dict.fromkeys(map(canonical, request.columns or [request.sole_name])))
    if len(names) != values.shape[2] or (len(names) > 1 and not request.stated):
        raise source.fault(
            f"has {counted(values.shape[2], 'column')} and no names; name each, in order, under "
            "`columns`"
        )
    return {name: values[:, :, j] for j, name in enumerate(names)}
