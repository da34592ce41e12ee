"""What an owner holds, and what it tells the coordinator about it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple

from mcfusion_core.numerics.arrays import Matrix, Vector

if TYPE_CHECKING:
    from mcfusion_core.expressions.expression import LogDensityExpression

Ability = Literal[
    "expand",  # Smooth: has `expand`
    "logistic",  # a `CanonicalLikelihood` with the logit link
    "poisson",  # a `CanonicalLikelihood` with the log link
    "sample",  # has `sample(count, generator)`: any number of independent draws
    "supply",  # has `supply`: a finite stock of draws, shuffled and thinned to its effective size
    "enclose",  # has `gradient`, `hessian` and `hessian_bounds`, all on batches
    "fitted",  # its density is only an estimate, so no answer can be better than approximate
]


class Expansion(NamedTuple):
    """A log density to second order at one point."""

    value: float
    gradient: Vector
    hessian: Matrix


@dataclass(frozen=True)
class NormalPrior:
    """`parameter + Σ shift[name] · name` is normal. It is half-normal on a positive parameter.

    Every shard of a model states the model's priors, and each is counted once.
    """

    parameter: str
    mean: float
    sd: float
    shift: Mapping[str, float] = field(default_factory=dict)
    default: bool = False
    """The user did not ask for it, so it gives way to a top-level prior on the same parameter."""


@dataclass(frozen=True)
class Description:
    """All that the coordinator knows of a sub-posterior before it asks anything."""

    name: str
    entry: int
    """Its position in the job's `sub_posteriors`."""
    kind: str
    parameters: tuple[str, ...]
    """The columns of every array that it takes or gives. It is flat in all other parameters."""
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    abilities: frozenset[Ability] = frozenset()
    formula: LogDensityExpression | None = None
    """Its log density in closed form, which any process can then evaluate."""
    power: float = 1.0
    """The power that its density already carries, and so the copies of a prior that it holds."""
    priors: tuple[NormalPrior, ...] = ()
    rows: int | None = None
    """Rows of data, or supplied draws, that were read and kept."""
    size: int = 1
    """What one evaluation costs in rows, after merging; or the length of `supply`."""
    digest: str = ""
    """A hash of its data, so that a resumed job notices when they have changed."""
    assumptions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    """How its input was read. Sub-posteriors that give the same sentence are reported once."""
    warnings: tuple[str, ...] = ()

    @property
    def path(self) -> str:
        return f"sub_posteriors[{self.entry}]"


class SubPosterior(ABC):
    """One factor of the product, on the user's scale, without the model's prior.

    Once loaded it never changes, and several threads may call it at once.
    """

    description: Description

    @abstractmethod
    def log_density(self, points: Matrix) -> Vector:
        """Up to a constant, at points of shape (n, its own parameters)."""

    def review(self, fused: Matrix) -> list[str]:
        """Warnings about an answer, given some of its draws in this sub-posterior's columns."""
        return []


class Smooth(SubPosterior):
    @abstractmethod
    def expand(self, point: Vector) -> Expansion:
        """The value, gradient and Hessian of `log_density`."""
