"""NumPy's arrays, alone or by name: in memory, or in `.npy` and `.npz` files, never unpickled."""

from __future__ import annotations

import math
import re
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcfusion_core.limits import MAX_TABLE_COLUMNS
from mcfusion_core.text import counted, quoted
from mcfusion_workers.io.tables.compression import checked_zip
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.kinds.draws.chains import Chain
from mcfusion_workers.kinds.draws.columns import Selection, bookkeeping, canonical, indexed

Labels = Mapping[str, Sequence[Sequence[object]]]
_MOST_CHAINS = 64
# Of the objects that stand for one element's name, or for its draws in one chain.
_BYTES_PER_ELEMENT = 256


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
        return all(name.endswith(".npy") for name in archive.namelist())


def read(source: Source, selection: Selection) -> list[Chain]:
    return from_arrays(source, selection, source.value if source.in_memory else _loaded(source))


def from_arrays(source: Source, selection: Selection, data: Any) -> list[Chain]:
    """One array, or several by name, whose axes have no names."""
    if isinstance(getattr(data, "name", None), str):  # A pandas Series.
        data = {data.name: data}
    elif fields := getattr(getattr(data, "dtype", None), "names", None):
        data = {name: data[name] for name in fields}
    if not isinstance(data, Mapping):
        return from_variables(source, selection, _unnamed(source, selection, np.asarray(data)), {})
    named = {canonical(str(name)): np.asarray(values) for name, values in data.items()}
    # Arrays that nobody asked for, such as a scalar setting, have no say in the layout.
    wanted = {name: x for name, x in named.items() if _is_wanted(name, selection)} or named
    leading = {values.shape[:2] for values in wanted.values()}
    shape = leading.pop() if len(leading) == 1 else ()
    if len(shape) == 2 and shape[0] <= min(_MOST_CHAINS, shape[1]):
        selection.notes.append(source.about("the arrays were read as (chain, draw, …)."))
        return from_variables(source, selection, named, {})
    return from_variables(source, selection, {name: x[None] for name, x in named.items()}, {})


def from_variables(
    source: Source, selection: Selection, variables: Mapping[str, Any], labels: Labels
) -> list[Chain]:
    """Each variable has the shape (chain, draw, …). Axes with no `labels` count from 0."""
    places: list[tuple[str, tuple[str, tuple[int, ...]]]] = []
    skipped = set() if selection.columns else bookkeeping(list(variables)) - {selection.weights}
    wanted = [name for name in variables if _is_wanted(name, selection) and name not in skipped]
    shape: tuple[int, ...] = variables[wanted[0]].shape[:2] if wanted else ()
    for name, values in variables.items():
        if name not in wanted:
            places.append((name, (name, ())))  # For a note, or a suggestion after a misspelling.
            continue
        if values.ndim < 2 or values.shape[:2] != shape:
            raise source.fault(
                f"{quoted(name)} has not as many draws as the rest; leave it out with `columns`"
            )
        if np.prod(values.shape[2:]) > MAX_TABLE_COLUMNS:
            raise source.fault(f"{quoted(name)} is too large; leave it out with `columns`")
        source.check_unpacked(_BYTES_PER_ELEMENT * (len(places) + math.prod(values.shape[2:])))
        axes = labels.get(name) or [range(size) for size in values.shape[2:]]
        for index in np.ndindex(values.shape[2:]):
            label = indexed(name, [axis[k] for axis, k in zip(axes, index, strict=True)])
            places.append((canonical(label), (name, index)))
    names, where = [label for label, _ in places], dict(places)
    chosen, columns = selection.choose(names, source), {}
    spare = selection.spare(names, chosen)
    if shape and not source.in_memory:
        source.check_cells((len(chosen) + len(spare)) * math.prod(shape))
        source.check_unpacked(_BYTES_PER_ELEMENT * (len(chosen) + len(spare)) * shape[0])
    for label in [*chosen.values(), *spare]:
        name, index = where[label]
        values = variables[name]
        if values.dtype.kind in "fiub" and values.shape[: values.ndim - len(index)] == shape:
            source.check_unpacked(values.size)
            columns[label] = np.asarray(values[:, :, *index], dtype=float)
        elif label not in spare or label == selection.weights:
            raise source.fault("does not hold numbers; leave it out with `columns`", column=label)
    return [
        Chain(
            source,
            {name: columns[label][k] for name, label in chosen.items()},
            {label: columns[label][k] for label in spare if label in columns},
        )
        for k in range(shape[0])
    ]


def _is_wanted(variable: str, selection: Selection) -> bool:
    """Whether the entry may mean some of its elements, in any spelling."""
    if not selection.columns:
        return True
    stems = {_stem(name) for name in (*selection.columns, selection.weights)}
    return _stem(variable) in stems


def _stem(name: str) -> str:
    return re.sub(r"\[.*|([._][0-9]+)+[._]?$", "", name)


def _loaded(source: Source) -> Any:
    try:
        if source.signature != b"PK\3\4":
            with source.file.on_disk() as path:
                return np.load(path, mmap_mode="r", allow_pickle=False)
        with source.file.open() as stream, checked_zip(source, stream) as archive:
            named = {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
                for name in archive.namelist()
            }
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        raise source.fault("holds pickled objects, which could run code; save numbers") from None
    return named["arr_0"] if list(named) == ["arr_0"] else named


def _unnamed(source: Source, selection: Selection, values: Any) -> dict[str, Any]:
    """The entry's `columns` name the last axis."""
    if not 1 <= values.ndim <= 3:
        raise source.fault("must have the shape (draw), (draw, column) or (chain, draw, column)")
    values = values[:, None] if values.ndim == 1 else values
    values = values[None] if values.ndim == 2 else values
    names = list(dict.fromkeys(map(canonical, selection.columns or [selection.sole_name])))
    if len(names) != values.shape[2] or (len(names) > 1 and not selection.stated):
        raise source.fault(
            f"has {counted(values.shape[2], 'column')} and no names; name each, in order, under "
            "`columns`, and put the draws on the axis before theirs"
        )
    return {name: values[:, :, j] for j, name in enumerate(names)}
