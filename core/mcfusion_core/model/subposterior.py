"""What an owner holds, and what it tells the coordinator about it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Annotated, Protocol, TypeGuard, TypeVar

import numpy as np
from pydantic import GetPydanticSchema

from mcfusion_core.costs import Work
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.expression import Gaussian, LogDensityExpression
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.space import Space
from mcfusion_core.results.document import Guarantee, Role

_ONE_ROW = Work(rows=1)
# An owner of rows has no closed form, and an expression is not plain data.
_NEVER_IN_A_REPLY = GetPydanticSchema(lambda _, schema_of: schema_of(None))


@dataclass(frozen=True)
class NormalPrior:
    """`parameter + Σ shift[name] · name` is normal. It is half-normal on a positive parameter.

    Every entry of a model states the model's priors, and each is counted once.
    """

    parameter: str
    mean: float
    sd: float
    shift: Mapping[str, float] = field(default_factory=dict)
    default: bool = False
    """The user did not ask for it, so it gives way to a top-level prior on the same parameter."""
    named: bool = False
    """The user singled out this coefficient, so the prior may be meant to pull against the data."""

    def density(self, space: Space) -> Density:
        weights = np.array([1.0, *self.shift.values()])
        mean = [self.mean] + [0.0] * len(self.shift)
        precision = np.outer(weights / self.sd, weights / self.sd)
        return Gaussian([self.parameter, *self.shift], mean, precision).on(space)


@dataclass(frozen=True)
class StudyFigures:
    """A study in a meta-analysis, whose true effect is normal about Σ design[name] · name."""

    estimate: float
    se: float
    design: Mapping[str, float]
    """The intercept comes first."""
    spread: str | None
    """The parameter that is that normal's sd, if there is one."""
    informative: bool = True


@dataclass(frozen=True)
class Description:
    """What an owner says of its sub-posterior. What all share is in the `Specification`."""

    name: str
    entry: int
    """Its position in the job's `sub_posteriors`."""
    kind: str
    """Copied into the result. Nothing in the core depends on it."""
    parameters: tuple[str, ...]
    """The columns of every array that it takes or gives. It is flat in all other parameters."""
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    start: Mapping[str, float] = field(default_factory=dict)
    """Where a search should begin, for parameters whose usual start has no density."""
    roles: Mapping[str, Role] = field(default_factory=dict)
    capabilities: frozenset[str] = frozenset()
    """Their names, filled in by `describe`."""
    closed_form: Annotated[LogDensityExpression | None, _NEVER_IN_A_REPLY] = None
    """Its log density, if that is an expression which any process can evaluate."""
    best_guarantee: Guarantee = "exact"
    """No method can promise more of a product that holds it."""
    power: float = 1.0
    """The power that its density already carries, and so the copies of a prior that it holds."""
    prior_free: frozenset[str] = frozenset()
    """The parameters on which its density is known to hold no prior."""
    log_constant: float | None = None
    """Added to its log density, this gives its log likelihood in full. None if it is not known."""
    rows: int | None = None
    """Rows of data, or supplied draws, that were read and kept."""
    size: int = 1
    """The distinct rows that it holds after merging, or the length of `supply`."""
    work: Work = _ONE_ROW
    """Of evaluating it at one point."""
    effects: int = 0
    """How many effects of single groups it can draw."""
    digest: str = ""
    """A hash of its data, so that a resumed job notices when they have changed."""
    assumptions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    """How its input was read. Sub-posteriors that give the same sentence are reported once."""
    warnings: tuple[str, ...] = ()

    @property
    def path(self) -> str:
        return f"sub_posteriors[{self.entry}]"

    @property
    def is_likelihood(self) -> bool:
        """It holds no prior at all, so by itself it may well be improper."""
        return self.prior_free.issuperset(self.parameters)

    @property
    def is_estimate(self) -> bool:
        """It is one published estimate of an effect."""
        return "effect" in self.roles.values()

    def lacking(self, term: float) -> Description:
        """Of a log density that omits this constant as well."""
        known = self.log_constant
        return self if known is None else replace(self, log_constant=known + float(term))

    def can(self, *capabilities: Capability) -> bool:
        """Whether it has any of these."""
        return any(one.__name__ in self.capabilities for one in capabilities)


class BaseSubPosterior(Protocol):
    """One factor of the product, on the user's scale, without the model's prior.

    A capability is a protocol that extends this one. A class declares it by inheriting from it.
    Once loaded, a sub-posterior never changes, and several threads may call it at once.
    """

    description: Description

    @abstractmethod
    def log_density(self, points: Matrix) -> Vector:
        """Up to a constant. Shape (n, d) to (n,), with a column for each of its own parameters."""

    def capabilities(self) -> frozenset[Capability]:
        return _protocols_of(type(self))


Capability = type
"""A protocol that extends `BaseSubPosterior`."""
S = TypeVar("S", bound=BaseSubPosterior)


def describe(held: BaseSubPosterior) -> Description:
    names = frozenset(capability.__name__ for capability in held.capabilities())
    return replace(held.description, capabilities=names)


def has(held: BaseSubPosterior, capability: type[S]) -> TypeGuard[S]:
    return capability in held.capabilities()


@cache
def _protocols_of(cls: type) -> frozenset[Capability]:
    return frozenset(base for base in cls.__mro__ if Protocol in base.__bases__)
