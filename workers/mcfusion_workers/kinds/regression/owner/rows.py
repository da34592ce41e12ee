"""An owner's rows, and the values of a formula's expressions on them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mcfusion_core.expressions.vocabulary import FUNCTIONS
from mcfusion_core.numerics.arrays import Indices, Mask, Vector
from mcfusion_core.text import quoted
from mcfusion_workers.io.tables import Source
from mcfusion_workers.io.tables.categories import StoredOrder, codes_of, stored_order
from mcfusion_workers.kinds.regression.formula.design import Design, Inputs
from mcfusion_workers.kinds.regression.formula.expressions import BASES, RESCALINGS, Expression

# Its square, summed over any number of rows, is still finite.
_LARGEST = 1e100


@dataclass
class Rows:
    source: Source
    frame: pd.DataFrame
    """With no missing values but open ends, and with columns under their nodes' keys."""
    constants: Mapping[Expression, Any] = field(default_factory=dict)
    """What the owners have agreed for each rescaling and basis."""
    _columns: dict[str, pd.Series] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.frame)

    def column(self, node: Expression) -> pd.Series:
        """Kept, since pandas is slow to hand one out."""
        if node.key not in self._columns:
            self._columns[node.key] = self.frame[node.key]
        return self._columns[node.key]

    def has_value(self, node: Expression) -> Mask:
        """Only an interval's ends can lack one."""
        present: Mask = np.all([self.column(x).notna() for x in node.columns()], axis=0)
        return present

    def where(self, chosen: Mask) -> Rows:
        return self if chosen.all() else replace(self, frame=self.frame[chosen])

    def is_text(self, node: Expression) -> bool:
        is_column = node.op in ("column", "label")
        return is_column and isinstance(self.column(node).dtype, pd.CategoricalDtype)

    def numbers(self, node: Expression) -> Vector:
        if not len(self):
            return np.zeros(0)
        with np.errstate(all="ignore"):
            values: Vector = np.asarray(self._evaluate(node), dtype=float)
        return values

    def categories(self, node: Expression) -> pd.Categorical:
        """Of a factor: a column of text, or `C` of anything."""
        argument = node.args[0] if node.op == "C" else node
        if self.is_text(argument):
            return self.column(argument).array
        with np.errstate(all="ignore"):
            values = pd.Categorical(self._evaluate(argument))
        return values.rename_categories([str(level) for level in values.categories])

    def stored_order(self, node: Expression) -> StoredOrder | None:
        """The order that the table gives to the levels of a column, or of `C` of one."""
        argument = node.args[0] if node.op == "C" else node
        return stored_order(self.categories(argument)) if self.is_text(argument) else None

    def codes(self, node: Expression) -> dict[str, float]:
        """The number behind each label, if this is a column with value labels."""
        return codes_of(self.categories(node)) if self.is_text(node) else {}

    def inputs(self, design: Design) -> Inputs:
        designs = [design, *(one for designs in design.slopes.values() for one in designs)]
        nodes = dict.fromkeys(node for one in designs for block in one.blocks for node, _ in block)
        return {node: self.input(design, node) for node in nodes}

    def input(self, design: Design, node: Expression) -> NDArray[Any]:
        """A factor's numbers, or the positions of its levels."""
        if node not in design.positions or not len(self):
            return self.numbers(node.args[0] if node.op in BASES else node)
        labels = self.categories(node)
        # A label that only dropped rows had is in no row here, and has no level.
        levels = [design.positions[node].get(label, -1) for label in labels.categories]
        codes: Indices = np.array(levels)[labels.codes]
        return codes

    def require(self, good: Mask, values: Any, node: Expression, demand: str) -> None:
        if not good.all():
            first = int(good.argmin())
            value = f"{values[first]:.10g}" if isinstance(values[first], float) else values[first]
            row = self.frame.index[first]
            if node.op == "column":
                raise self.source.fault(f"{quoted(value)} {demand}", row, node.value)
            raise self.source.fault(f"{quoted(node.text)} is {value}, which {demand}", row)

    def _days(self, node: Expression) -> Vector:
        """Since 1970."""
        labels = self.categories(node)
        texts = labels.categories.where(labels.categories.str.match(r"\d{4}-\d\d-\d\d"))
        times = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        days: Vector = np.asarray((times - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1))[
            labels.codes
        ]
        demand = "is not a date such as 2020-12-31; write it so"
        self.require(~np.isnan(days), labels, node, demand)
        return days

    def _evaluate(self, node: Expression) -> Any:
        if node.op == "literal":
            if isinstance(node.value, str):
                raise self.source.fault(
                    f"the text {quoted(node.value)} can only be compared with a column of text, "
                    "by `==` or `!=`"
                )
            return np.full(len(self), node.value)
        if node.op == "days":
            return self._days(node.args[0])
        if codes := self.codes(node):
            return np.array([*codes.values()])[self.categories(node).codes]
        if self.is_text(node):
            demand = "is text where a number is needed; correct the column or the formula"
            self.require(np.zeros(len(self), dtype=bool), self.categories(node), node, demand)
        if (pair := node.compared_text) and self.is_text(pair[0]):
            return np.asarray(self.categories(pair[0]) == pair[1]) == (node.op == "equal")
        if node.op == "column":
            values = self.column(node).to_numpy(dtype=float)
        elif node.op in RESCALINGS:
            centre, spread = self.constants[node]
            values = (self.numbers(node.args[0]) - centre) / spread
        elif node.op in FUNCTIONS:
            values = FUNCTIONS[node.op].on_arrays(*map(self.numbers, node.args))
        else:
            values = getattr(np, node.op)(*map(self.numbers, node.args))
        demand = "cannot be used; correct or remove the row, or change the formula"
        self.require(np.abs(values) < _LARGEST, values, node, demand)
        return values
