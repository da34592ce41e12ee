"""An owner's raw columns, events and person-time, for Table 1."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mcfusion_core.glm.fitted_table import Categories
from mcfusion_core.glm.outcomes import CensoredTimes, Counts, Survival
from mcfusion_core.glm.row_blocks import MISSING_LEVEL
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.text import natural_order
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.grouping import canonical_label
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.owner.outcome import read_outcome
from mcfusion_workers.kinds.regression.owner.rows import Rows


def described_columns(model: RegressionModel) -> dict[str, Expression]:
    """By name. One that is both a number and a label is described as a number."""
    nodes = replace(model, weights=None).columns
    described = {node.value: node for node in nodes if node.value != model.site_column}
    return described | {x.value: x for x in nodes if x.op == "column" and x.value in described}


def raw_columns(
    model: RegressionModel, design: Design, rows: Rows
) -> dict[str, Vector | Categories]:
    """Without those that only name groups, whose labels are for `group_effects` to give."""
    ungrouped = replace(model, group_terms=()).columns
    columns: dict[str, Vector | Categories] = {}
    for name, node in described_columns(model).items():
        if node in ungrouped and rows.is_text(node):
            columns[name] = categories_of(rows.column(node), _agreed_levels(design, node))
        elif node in ungrouped:
            columns[name] = rows.column(node).to_numpy(float, na_value=np.nan)
    return columns


def _agreed_levels(design: Design, column: Expression) -> list[str]:
    for node, positions in design.positions.items():
        if column == node or (node.op == "C" and node.args == (column,)):
            return sorted(positions, key=positions.__getitem__)
    return []


def categories_of(column: pd.Series, first: Sequence[str] = ()) -> Categories:
    """The labels in `first`, and then any others that occur. An empty cell has its own."""
    # A missing value's code is −1, which picks the last.
    spelt = [*map(canonical_label, column.cat.categories), MISSING_LEVEL]
    codes = column.cat.codes.to_numpy()
    occurring = sorted({spelt[code] for code in np.unique(codes)}, key=natural_order)
    labels = dict.fromkeys([*map(canonical_label, first), *occurring])
    positions = {label: position for position, label in enumerate(labels)}
    return Categories([*labels], np.array([positions.get(x, -1) for x in spelt])[codes])


def totals_of(model: RegressionModel, design: Design, rows: Rows) -> dict[str, Vector]:
    """Of times to an event, or of counts over an exposure."""
    outcome = read_outcome(model, design, rows)[0]
    if isinstance(outcome, Survival):
        events, time = outcome.event > 0, outcome.values - outcome.start.clip(0)
    elif isinstance(outcome, CensoredTimes):
        events, time = np.isfinite(outcome.upper), outcome.values - outcome.start
    elif type(outcome) is Counts and [node.op for node in model.offsets] == ["log"]:
        return {"events": outcome.values, "person-time": rows.numbers(model.offsets[0].args[0])}
    else:
        return {}
    # An interval does not say when follow-up ended.
    return {"events": events.astype(float)} | ({} if model.has_intervals else {"person-time": time})
