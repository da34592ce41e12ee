"""What a regression entry asks for, as plain data that an owner can act on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from mcfusion_workers.kinds.regression.expressions import Expression


class Family(NamedTuple):
    link: Literal["logit", "log", "identity"]
    scale: str | None = None
    """The name of its positive parameter, if it has one."""


FAMILIES = {
    "bernoulli": Family("logit"),
    "binomial": Family("logit"),
    "poisson": Family("log"),
    "negative_binomial": Family("log", "dispersion"),
    "gaussian": Family("identity", "sigma"),
    "student_t": Family("identity", "sigma"),
}
INTERCEPT = "Intercept"


@dataclass(frozen=True)
class RegressionModel:
    entry: int
    family: str
    df: float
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
