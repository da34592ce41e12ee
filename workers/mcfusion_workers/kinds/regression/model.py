"""What a regression entry asks for, as plain data that an owner can act on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from mcfusion_core.glm.family import Family
from mcfusion_workers.kinds.regression.expressions import Expression

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class RegressionModel:
    entry: int
    family: Family
    outcome: Expression
    failures: Expression | None
    trials: Expression | None
    factors: Mapping[str, Expression]
    """By the text that names their coefficients."""
    terms: tuple[tuple[str, ...], ...]
    """Each is a product of factors. The empty one is the intercept."""
    offsets: tuple[Expression, ...]

    @property
    def field(self) -> str:
        return f"sub_posteriors[{self.entry}].formula"

    @cached_property
    def nodes(self) -> list[Expression]:
        """Every node once, inner ones first."""
        roots = [self.outcome, self.failures, self.trials, *self.factors.values(), *self.offsets]
        return list(dict.fromkeys(node for root in roots if root for node in root.walk()))

    @cached_property
    def columns(self) -> list[Expression]:
        return [node for node in self.nodes if node.op in ("column", "label")]
