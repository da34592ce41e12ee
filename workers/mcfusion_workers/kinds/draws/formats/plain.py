"""Tables with a row for each draw: files in any format of tables, and data frames, as R's too."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mcfusion_core.errors import InvalidInput
from mcfusion_core.numerics.arrays import Vector
from mcfusion_workers.io.tables import Source, Table, open_table
from mcfusion_workers.io.tables.formats import DELIMITED, reader_of
from mcfusion_workers.io.tables.table import loosely
from mcfusion_workers.kinds.draws.bookkeeping import CHAIN_LABELS
from mcfusion_workers.kinds.draws.chains import Chain, Request, canonical
from mcfusion_workers.kinds.draws.formats import cmdstan


def recognises(source: Source) -> bool:
    return True


def read(source: Source, request: Request) -> list[Chain]:
    if not source.in_memory and reader_of(source) == DELIMITED:
        table = text = cmdstan.StanText(source, ["lp__", *(request.columns or ())])
        request.approximation = request.approximation or text.approximation
        request.file_per_chain |= text.from_stan
    else:
        table = open_table(source, request.columns or ())  # type: ignore[assignment]
    if table.has("log_g__") and not request.approximation:
        raise source.fault("is variational output without its `#` lines; give the whole file")
    rename = cmdstan.bracketed if table.has("lp__") else canonical
    # A header that is typed in another case or spacing takes the spelling that was asked for.
    names = list(map(rename, table.names))
    found = {*names, *(name.partition("[")[0] for name in names)}
    wanted = [*(request.columns or ()), request.weights]
    asked = {loosely(name): name for name in wanted if name not in found}
    names = [asked.get(loosely(name), name) for name in names]
    stored = dict(zip(names, table.names, strict=True))
    indexes = set(table.names) - set(table.variables) if request.columns is None else set()
    names = [name for name in names if stored[name] not in indexes]
    chosen = request.choose(names, source)
    label = next((x for x in CHAIN_LABELS if table.has(x) and x not in chosen.values()), "")
    spare = request.spare(names, chosen)
    needed = [*chosen.values(), *set(spare) & {request.weights}]
    frame = table.read({x: stored[x] for x in needed} | ({label: label} if label else {}), [label])
    request.notes += frame.attrs["notes"]
    request.warnings += frame.attrs["warnings"]
    for name in needed:
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            raise source.fault("holds text, not draws; leave it out with `columns`", column=name)
    values = {name: _numbers(frame[name]) for name in needed}
    values |= _legible(table, {name: stored[name] for name in spare if name not in values})
    groups = (
        frame.groupby(label, observed=True, dropna=False).indices if label else {0: slice(None)}
    )
    return [
        Chain(
            source,
            {name: values[header][rows] for name, header in chosen.items()},
            {name: values[name][rows] for name in spare if name in values},
            frame.index.to_numpy()[rows],
        )
        for rows in groups.values()
    ]


def _legible(table: Table, columns: dict[str, str]) -> dict[str, Vector]:
    """Nobody asked for these columns, so one that cannot be read is no error."""
    try:
        frame = table.read(columns) if columns else {}
    except InvalidInput:
        singles = [_legible(table, {x: columns[x]}) for x in columns] if len(columns) > 1 else []
        return {name: values for single in singles for name, values in single.items()}
    return {name: _numbers(frame[name]) for name in columns}


def _numbers(column: pd.Series) -> Vector:
    coded = column.cat.codes if isinstance(column.dtype, pd.CategoricalDtype) else column
    values: Vector = coded.to_numpy(float, na_value=np.nan)
    return values
