"""What a regression entry asks for, as plain data that an owner can act on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mcfusion_core.glm.family import Family, LevelledFamily
from mcfusion_core.glm.submodels import Submodel
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.grouping import Grouping

INTERCEPT = "Intercept"
_ARITHMETIC = ("column", "literal", "multiply", "divide", "add", "subtract")


class GroupTerm(NamedTuple):
    """Such as `(1 + x | site)`."""

    grouping: Grouping
    terms: tuple[tuple[str, ...], ...]
    correlated: bool


@dataclass(frozen=True)
class RegressionModel:
    entry: int
    family: Family
    outcome: Expression
    """Of a survival model, the event."""
    failures: Expression | None
    trials: Expression | None
    factors: Mapping[str, Expression]
    """By the text that names their coefficients."""
    terms: tuple[tuple[str, ...], ...]
    """Each is a product of factors. The empty one is the intercept."""
    offsets: tuple[Expression, ...]
    group_terms: tuple[GroupTerm, ...] = ()
    """The factors of their slopes are among `factors`."""
    submodels: tuple[tuple[Submodel, tuple[tuple[str, ...], ...]], ...] = ()
    """The terms of each further formula, such as `zi`. Their factors too are among `factors`."""
    strata: Grouping | None = None
    """The rows of one stratum need one owner."""
    absorbed: tuple[tuple[str, ...], ...] = ()
    """Terms that have no coefficients, since the strata stand for them."""
    site_column: str | None = None
    times: tuple[Expression, ...] = ()
    """Of a survival model: any start, and the stop. Or the two ends, if it `has_intervals`."""
    has_intervals: bool = False
    censoring: Expression | None = None
    """Of `y | cens(column)`."""
    weights: Expression | None = None
    pinned: bool = False
    unnamed: frozenset[Expression] = frozenset()
    """The factors that only `.` brought in."""
    warnings: tuple[str, ...] = ()
    effect_columns: tuple[str, ...] = ()
    """Those whose effects the analyses ask for."""

    @property
    def labelled(self) -> list[Expression]:
        """What may have levels: the factors, and the outcome of some families."""
        outcome = [self.outcome] if isinstance(self.family, LevelledFamily) else []
        return [*self.factors.values(), *outcome]

    @property
    def groupings(self) -> list[Grouping]:
        named = [self.strata, *(term.grouping for term in self.group_terms)]
        return list(dict.fromkeys(filter(None, named)))

    @property
    def field(self) -> str:
        return f"sub_posteriors[{self.entry}].formula"

    @cached_property
    def nodes(self) -> list[Expression]:
        """Every node once, inner ones first."""
        return self._nodes_with(self.times)

    def _nodes_with(self, times: tuple[Expression, ...]) -> list[Expression]:
        roots = [self.outcome, self.failures, self.trials, *self.factors.values(), *self.offsets]
        roots += [*times, self.censoring, self.weights]
        roots += [node for grouping in self.groupings for node in grouping.factors]
        return list(dict.fromkeys(node for root in roots if root for node in root.walk()))

    @cached_property
    def columns(self) -> list[Expression]:
        return [node for node in self.nodes if node.op in ("column", "label")]

    @cached_property
    def open_columns(self) -> list[Expression]:
        """Those in which an empty cell is an interval's open end, and not a missing value."""
        needed = self._nodes_with(()) if self.has_intervals else self.nodes
        return [node for node in self.columns if node not in needed]

    @property
    def factor_columns(self) -> list[Expression]:
        """The columns that are terms, or an outcome with levels, as they stand or inside `C`."""
        nodes = (node.args[0] if node.op == "C" else node for node in self.labelled)
        return [node for node in nodes if node.op in ("column", "label")]

    @cached_property
    def tested_texts(self) -> dict[Expression, list[str]]:
        """For each column, the texts that the formula compares it with."""
        texts: dict[Expression, list[str]] = {}
        for column, text in filter(None, (node.compared_text for node in self.nodes)):
            texts.setdefault(column, []).append(text)
        return texts

    @property
    def unlogged_offset(self) -> Expression | None:
        """The offset that could be an exposure whose logarithm was meant."""
        offsets = [x for x in self.offsets if all(node.op in _ARITHMETIC for node in x.walk())]
        has_exposure = self.family.link.name in ("log", "cloglog") and not self.times
        return offsets[0] if offsets and has_exposure else None
