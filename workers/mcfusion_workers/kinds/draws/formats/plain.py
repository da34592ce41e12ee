"""Tables with a row for each draw: files in any format of tables, and data frames, as R's too."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mcfusion_workers.io.tables import Source, open_table
from mcfusion_workers.io.tables.formats import DELIMITED, reader_of
from mcfusion_workers.io.tables.table import loosely
from mcfusion_workers.kinds.draws.chains import LOG_WEIGHT, Chain, Request, canonical
from mcfusion_workers.kinds.draws.formats import cmdstan


def recognises(source: Source) -> bool:
    return True


def read(source: Source, request: Request) -> list[Chain]:
    if not source.in_memory and reader_of(source) == DELIMITED:
        table = text = cmdstan.StanText(source, ["lp__", *(request.columns or ())])
        request.approximation = request.approximation or text.approximation
    else:
        table = open_table(source, request.columns or ())  # type: ignore[assignment]
    if table.has("log_g__") and not request.approximation:
        raise source.fault("is variational output without its `#` lines; give the whole file")
    rename = cmdstan.bracketed if table.has("lp__") else canonical
    # A header that is typed in another case or spacing takes the spelling that was asked for.
    names = list(map(rename, table.names))
    found = {*names, *(name.partition("[")[0] for name in names)}
    asked = {loosely(name): name for name in request.columns or () if name not in found}
    names = [asked.get(loosely(name), name) for name in names]
    stored = dict(zip(names, table.names, strict=True))
    chosen = request.choose(names, source)
    label = next(
        (x for x in (".chain", "chain", "chain__") if table.has(x) and x not in chosen), ""
    )
    extra = {name: name for name in (label, LOG_WEIGHT) if name and table.has(name)}
    frame = table.read({name: stored[name] for name in chosen} | extra, [label])
    request.notes += frame.attrs["notes"]
    for name in frame.columns.drop(label, errors="ignore"):
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            raise source.fault("holds text, not draws; leave it out with `columns`", column=name)
    groups = frame.groupby(label, observed=True, dropna=False) if label else [(0, frame)]
    return [_chain(source, part, chosen) for _, part in groups]


def _chain(source: Source, frame: pd.DataFrame, names: list[str]) -> Chain:
    columns = {name: frame[name].to_numpy(float, na_value=np.nan) for name in names}
    weights = frame[LOG_WEIGHT].to_numpy(float, na_value=np.nan) if LOG_WEIGHT in frame else None
    return Chain(source, columns, weights, frame.index.to_numpy())
