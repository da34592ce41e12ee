"""New rows, read by the table reader and coded with the levels, centres and knots of the fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd

from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.row_blocks import Labels
from mcfusion_core.numerics.arrays import Mask, Vector
from mcfusion_core.text import counted, listed, quoted, suggestion
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.io.reference import InMemory
from mcfusion_workers.io.tables import Source, open_table
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.formula.stored import StoredModel
from mcfusion_workers.kinds.regression.owner.membership import Membership
from mcfusion_workers.kinds.regression.owner.prediction import PredictorRows
from mcfusion_workers.kinds.regression.owner.rows import Rows
from mcfusion_workers.kinds.shards.tables import without_extensions

_ANY_COLUMN = "any"


@dataclass(frozen=True)
class NewRows:
    """All but `complete` are of the complete rows alone."""

    complete: Mask
    """Of every row, whether it has all the values that are needed."""
    values: PredictorRows
    trials: Vector
    strata: Labels
    notes: list[str]
    warnings: list[str]


def source_of(data: Any, decimal: str | None, sheet: str | None) -> Source:
    """A path, a folder, a URL, or a table in memory."""
    if decimal not in (None, ".", ","):
        raise InvalidInput('must be "." or ","', "decimal")
    if isinstance(data, list):
        raise InvalidInput("must be one table: a path, a data frame or named columns", "data")
    given = fspath(data) if isinstance(data, PathLike) else data
    if isinstance(given, Mapping) and all(map(np.isscalar, given.values())):
        given = {name: [value] for name, value in given.items()}
    tables = EntryData(given, pinned=False).tables(Access(), "data")
    if len(tables) != 1:
        raise InvalidInput(f"names {len(tables):,} tables; name one", "data")
    return Source(tables[0][1], "data", tables[0][0], decimal, sheet)


def read_new_rows(
    source: Source, model: StoredModel, with_trials: bool, most: int | None, with_risks: bool
) -> NewRows:
    design, factors = model.restore(), list(model.factors())
    offsets = model.offsets
    trials = [model.trials] if model.trials and with_trials else []
    strata = model.strata if with_risks else []
    needed = [x for root in (*factors, *offsets, *trials, *strata) for x in root.columns()]
    naming = [[c for node in x.factors for c in node.columns()] for x in design.slopes]
    expected = [column.value for column in needed if column.value != model.site_column]
    table = open_table(replace(source, missing=model.missing), expected)
    lacks_site = model.site_column and not table.has(model.site_column)
    sites = _sites_named_by(source, model) if lacks_site else []
    added = model.site_column if len(sites) == 1 else None
    named = (one for one in naming if all(c.value == added or table.has(c.value) for c in one))
    columns = needed + [c for one in named for c in one]
    # What was text in the fit is text here, even if these few rows look like numbers.
    compared = (node.compared_text for root in (*factors, *offsets) for node in root.walk())
    texts = {x.key for x in columns if x.op == "label" or x in design.positions}
    texts |= {pair[0].key for pair in compared if pair} | {_ANY_COLUMN}
    wanted = {x.key: x.value for x in columns if x.value != added}
    wanted = wanted or {_ANY_COLUMN: next(iter(table.names), "")}
    _check_count(source, sum(table.group_sizes), most)
    frame = table.read(wanted, texts)
    _check_count(source, len(frame), most)
    if not len(frame):
        raise source.fault("has no rows; give one for each prediction")
    notes, warnings = [], list(frame.attrs["warnings"])
    if keys := {x.key for x in columns if x.value == added}:
        frame = frame.assign(**dict.fromkeys(keys, pd.Categorical(sites * len(frame))))
        notes.append(f"As in the fit, the table's name says that `{added}` is {quoted(sites[0])}.")
    elif len(sites) > 1:
        warnings.append(
            f"The table's name could stand for any of {listed(sites)}, so it names no site; add "
            f"the column `{model.site_column}`, or choose an `entry`."
        )
    missing = frame[list({column.key: None for column in needed})].isna()
    complete = ~missing.to_numpy().any(axis=1)
    if not complete.all():
        where = listed(dict.fromkeys(x.value for x in needed if missing[x.key].any()))
        count = counted(int((~complete).sum()), "row")
        warnings.append(f"No prediction was made for {count} with a missing value in {where}.")
    rows = Rows(source, frame[complete], design.constants)
    for node in factors if len(rows) else ():
        if node in design.positions:
            levels = _levels(rows, node, design.positions[node])
            design = replace(design, positions={**design.positions, node: levels})
        elif node.op == "bs":
            _check_within_ends(rows, node)
    counts = _trials(rows, trials[0]) if trials else np.ones(len(rows))
    values = PredictorRows.of(model, design, rows)
    return NewRows(complete, values, counts, _strata(rows, strata, model), notes, warnings)


def _strata(rows: Rows, nodes: list[Expression], model: StoredModel) -> Labels:
    if not (nodes and model.risks):
        return np.full(len(rows), "", object)
    members, fitted = Membership.of(Grouping("", tuple(nodes)), rows), model.risks.baselines
    labels = np.array([members.labels[key] for key in members.keys.tolist()], object)
    known = np.array([label in fitted for label in labels], bool)
    demand = f"is not a stratum whose baseline the result has; choose among {listed(fitted)}"
    rows.require(known, labels, nodes[0], demand)
    return labels


def _sites_named_by(source: Source, model: StoredModel) -> list[str]:
    """Those of the fit whose names, or whose tables' names, end this table's path."""
    if isinstance(source.reference, InMemory):
        return []
    paths = (source.name, getattr(source.reference, "location", ""))
    ends = ["/" + without_extensions(path.replace("\\", "/")) for path in paths]
    matches = [
        (name.count("/"), site)
        for _, table, site in model.sites
        for name in (without_extensions(table), site)
        if any(end.endswith("/" + name) for end in ends)
    ]
    return sorted({site for depth, site in matches if depth == max(matches)[0]})


def _check_count(source: Source, count: int, most: int | None) -> None:
    if most is not None and count > most:
        raise source.fault(f"has more than {most:,} rows, which is the limit; send fewer at a time")


def _levels(rows: Rows, node: Expression, fitted: Mapping[str, int]) -> dict[str, int]:
    """The fit's level for each label as these rows spell it."""
    labels, levels = rows.categories(node), {}
    for label in labels.remove_unused_categories().categories:
        alike = [label] if label in fitted else [x for x in fitted if _same_number(x, label)]
        if len({fitted[x] for x in alike}) != 1:
            demand = f"is not a level that the model was fitted to; {suggestion(label, fitted)}"
            column = node.args[0] if node.op == "C" else node
            rows.require(np.asarray(labels != label), labels, column, demand)
        levels[label] = fitted[alike[0]]
    return levels


def _same_number(one: str, other: str) -> bool:
    try:
        return Decimal(one) == Decimal(other)
    except InvalidOperation:
        return False


def _check_within_ends(rows: Rows, node: Expression) -> None:
    values, ends = rows.numbers(node.args[0]), rows.constants[node]
    lower, upper = ends["lower_bound"], ends["upper_bound"]
    demand = (
        f"is outside the ends of {quoted(node.text)}, {lower:g} and {upper:g}; remove the row, or "
        "fit again with a wider `lower_bound` or `upper_bound`"
    )
    rows.require((lower <= values) & (values <= upper), values, node.args[0], demand)


def _trials(rows: Rows, node: Expression) -> Vector:
    values = rows.numbers(node)
    whole = (values >= 0) & (values == np.floor(values)) & (values < 2**53)
    rows.require(whole, values, node, "is not a number of trials; give whole numbers from 0 up")
    return values
