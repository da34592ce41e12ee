"""What an adapter makes of one table's model. Nothing outside the adapters knows a library."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mcfusion_core.numerics.arrays import Matrix, Vector

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Variable:
    """A continuous latent variable, and the coordinates in which it is sampled."""

    name: str
    shape: Shape
    bounds: tuple[Any, Any] | None
    """Fixed ends for its elements, which are then sampled as they are. With any other support it
    is sampled on the library's unconstrained scale, and its log prior includes the Jacobian."""
    start: Any
    """Typical coordinates, or NaN."""
    normalised: bool
    """Its prior is known to integrate to one."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass
class Structure:
    variables: list[Variable] = field(default_factory=list)
    observed: list[str] = field(default_factory=list)
    factors: list[str] = field(default_factory=list)
    """Terms that the user added to the log density, which may be prior or likelihood."""
    computed: dict[str, Shape] = field(default_factory=dict)
    """The values of the variables that have no `bounds`, and of deterministic ones."""
    discrete: list[str] = field(default_factory=list)
    unsupported: list[str] = field(default_factory=list)
    """For any other part that cannot be fused, a sentence with the cause and the cure."""

    @property
    def terms(self) -> list[str]:
        """The log density is the sum of these."""
        return [*(one.name for one in self.variables), *self.factors, *self.observed]

    @property
    def layout(self) -> tuple[list[str], list[Shape]]:
        """Equal for two programs that take the same points and give the same terms."""
        return self.terms, [one.shape for one in self.variables]

    def split(self, points: Any) -> dict[str, Any]:
        """From shape (..., d) to each variable's coordinates."""
        parts, first = {}, 0
        for one in self.variables:
            columns = points[..., first : first + one.size]
            parts[one.name] = columns.reshape((*points.shape[:-1], *one.shape))
            first += one.size
        return parts


class Program(ABC):
    """It is made from the user's function and a data frame, and computes in float64."""

    structure: Structure
    block: int
    """The most points that it takes at once, which bounds its memory."""

    @abstractmethod
    def compile(self, computed: Sequence[str]) -> None:
        """Tables whose models differ only in the values of their data share the compiled code."""

    @abstractmethod
    def evaluate(self, points: Matrix) -> Matrix:
        """Shape (n, d) to a column for each term, and then for each element of `computed`."""

    @abstractmethod
    def gradient(self, points: Matrix, weights: Vector) -> Matrix:
        """Of the sum of the terms times these weights: shape (n, d) to (n, d)."""
