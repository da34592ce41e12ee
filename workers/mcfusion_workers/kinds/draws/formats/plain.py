"""Tables with a row for each draw: CmdStan's and R's, any other table, and data frames."""

from __future__ import annotations

import math
import re

import numpy as np
import pandas as pd

from mcfusion_core.errors import InvalidInput
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.text import counted, quoted
from mcfusion_workers.io.tables import Source, Table, open_table
from mcfusion_workers.io.tables.delimited import Delimited
from mcfusion_workers.io.tables.formats import DELIMITED, reader_of
from mcfusion_workers.io.tables.source import BYTES_PER_STRING
from mcfusion_workers.io.tables.table import loosely
from mcfusion_workers.kinds.draws.chains import Chain
from mcfusion_workers.kinds.draws.columns import CHAIN_LABELS, Selection, canonical, indexed

# A spreadsheet's error, such as #DIV/0!, starts a row of draws and not a comment.
_COMMENT = re.compile(rb'[ \t"]*#(?![A-Z/0]+[!?]|N/A)')
_SETTING = re.compile(rb'[ \t"]*#\s*(\w+)\s*=\s*(\w+)')
_HEADER = re.compile(rb"lp__", re.IGNORECASE)
_BLANK = b' \t,;|"'
_APPROXIMATIONS = ("variational", "pathfinder", "laplace")


def read(source: Source, selection: Selection) -> list[Chain]:
    if not source.in_memory and reader_of(source) == DELIMITED:
        table = text = _StanText(source, ["lp__", *(selection.columns or ())])
        selection.approximation = selection.approximation or text.approximation
        selection.file_per_chain |= text.from_stan
    else:
        table = open_table(source, selection.columns or ())  # type: ignore[assignment]
    if table.has("log_g__") and not selection.approximation:
        raise source.fault("is variational output without its `#` lines; give the whole file")
    rename = _bracketed if table.has("lp__") else canonical
    # A header that is typed in another case or spacing takes the spelling that was asked for.
    names = list(map(rename, table.names))
    found = {*names, *(name.partition("[")[0] for name in names)}
    wanted = [*(selection.columns or ()), selection.weights]
    asked = {loosely(name): name for name in wanted if name not in found}
    names = [asked.get(loosely(name), name) for name in names]
    stored = dict(zip(names, table.names, strict=True))
    indexes = set(table.names) - set(table.variables) if selection.columns is None else set()
    names = [name for name in names if stored[name] not in indexes]
    chosen = selection.choose(names, source)
    label = next((x for x in CHAIN_LABELS if table.has(x) and x not in chosen.values()), "")
    spare = selection.spare(names, chosen)
    needed = [*chosen.values(), *set(spare) & {selection.weights}]
    frame = table.read({x: stored[x] for x in needed} | ({label: label} if label else {}), [label])
    selection.notes += frame.attrs["notes"]
    selection.warnings += frame.attrs["warnings"]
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


def _bracketed(name: str) -> str:
    """`Z.2.1` is `Z[2,1]`."""
    if match := re.fullmatch(r"(.+?)((?:\.[0-9]+)+)", name):
        return indexed(match[1], match[2].split(".")[1:])
    return canonical(name)


class _StanText(Delimited):
    """CmdStan's CSV: a table among `#` lines, which say what its rows are.

    Lines that are not draws are emptied, so that the rest keep their numbers. Text that is not
    Stan's passes through untouched.
    """

    approximation: str | None = None
    from_stan = False

    def _utf8(self) -> bytes:
        raw = super()._utf8()
        if not re.search(rb'(?:^|[\r\n])[ \t"]*#\s*(stan_version_major|method)\s*=', raw[: 2**16]):
            return raw
        self.source.check_lines(raw, BYTES_PER_STRING)
        lines, self.from_stan = raw.splitlines(), True
        comments = {i for i, line in enumerate(lines) if _COMMENT.match(line)}
        settings: dict[str, str] = {}
        for match in filter(None, (_SETTING.match(lines[i]) for i in sorted(comments))):
            settings.setdefault(match[1].decode(), match[2].decode().lower())
        method = settings.get("method", "sample")
        if method not in ("sample", "sampling", *_APPROXIMATIONS):
            raise self.source.fault(
                f"is output of Stan's method {quoted(method)}, which holds no posterior draws; "
                "run the method `sample`"
            )
        filled = [i for i, line in enumerate(lines) if i not in comments and line.strip(_BLANK)]
        headers = [i for i in filled if _HEADER.search(lines[i])]
        if len(headers) > 1:
            raise self.source.fault("joins several chains; list their files", headers[1] + 1)
        rows = [i for i in filled if i > headers[0]] if headers else filled[1:]
        if method in _APPROXIMATIONS:
            self.approximation, skipped = method, int(method == "variational")
            if skipped:
                self.note("the first row is the approximation's mean, and was left out")
        else:
            ends = [i for i in comments if b"Adaptation terminated" in lines[i]]
            skipped = sum(i < min(ends) for i in rows) if ends else self._warm_up(settings)
            if skipped:
                self.note(f"{counted(skipped, 'row')} of warm-up were left out")
        for i in (*comments, *rows[:skipped]):
            lines[i] = b""
        return b"\n".join(lines) + b"\n"

    def _warm_up(self, settings: dict[str, str]) -> int:
        """The saved rows of a run that did not adapt, or that stopped before it had."""
        saved = settings.get("save_warmup") in ("1", "true")
        if not saved or settings.get("algorithm") == "fixed_param":
            return 0
        count, thin = (
            settings.get("num_warmup", settings.get("warmup", "")),
            settings.get("thin", "1"),
        )
        if not (count.isdecimal() and thin.isdecimal() and int(thin)):
            raise self.source.fault("does not say where its warm-up ends; give the whole file")
        return math.ceil(int(count) / int(thin))
