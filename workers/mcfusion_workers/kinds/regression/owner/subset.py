"""Which of an owner's rows pass the entry's `subset`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mcfusion_core.numerics.arrays import Mask
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.messages import SubsetCounts
from mcfusion_workers.kinds.regression.owner.rows import Rows


def passes(test: Expression, rows: Rows) -> Mask:
    """A row that lacks a value for the test does not."""
    field = rows.source.field.partition(".")[0] + ".subset"
    passed = rows.has_value(test)
    known = replace(rows, source=replace(rows.source, field=field)).where(passed)
    values = known.numbers(test)
    demand = "is neither true nor false; write `subset` as a test, such as `age >= 50`"
    known.require(np.isin(values, (0, 1)), values, test, demand)
    passed[passed.copy()] = values == 1
    return passed


def count_outside(test: Expression, rows: Rows, left_out: Mask, min_cell: int) -> SubsetCounts:
    found = [
        node.text
        for node in test.walk()
        if (pair := node.compared_text) and (rows.column(pair[0]) == pair[1]).sum() >= min_cell
    ]
    return SubsetCounts(int(left_out.sum()), int((left_out & ~rows.has_value(test)).sum()), found)
