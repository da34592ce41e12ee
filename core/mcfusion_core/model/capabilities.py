"""What a sub-posterior may do besides giving its log density. Methods ask for what they need.

Arrays are on the user's scale, with a column for each of the sub-posterior's own d parameters.
Capabilities that serve one method alone are defined beside that method.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Protocol

import numpy as np

from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.influence import FitInfluence


class Differentiable(BaseSubPosterior, Protocol):
    @abstractmethod
    def expand(self, point: Vector) -> Expansion:
        """The value, gradient and Hessian of `log_density` at a point of shape (d,)."""


class HasGradient(BaseSubPosterior, Protocol):
    """Gradients at many points at once, which `smc`'s Hamiltonian moves need."""

    @abstractmethod
    def gradient(self, points: Matrix) -> Matrix:
        """Of `log_density`, on the user's scale: shape (n, d) to (n, d)."""


class Samplable(BaseSubPosterior, Protocol):
    @abstractmethod
    def sample(self, count: int, generator: np.random.Generator) -> Matrix:
        """Any number of independent draws, of shape (count, d)."""


class SuppliesDraws(BaseSubPosterior, Protocol):
    supply: Matrix
    """The user's draws, shuffled and thinned to their effective size: shape (size, d)."""


class BoundedHessian(BaseSubPosterior, Protocol):
    """Derivatives on batches, with the bounds that the Q coin needs."""

    @abstractmethod
    def gradient(self, points: Matrix) -> Matrix:
        """Shape (n, d) to (n, d)."""

    @abstractmethod
    def hessian(self, points: Matrix) -> Cube:
        """Shape (n, d) to (n, d, d)."""

    @abstractmethod
    def hessian_bounds(self, lower: Matrix, upper: Matrix) -> tuple[Cube, Cube]:
        """Each entry's least and greatest value on n boxes: two of (n, d) to two of (n, d, d)."""


class HoldsSharedPrior(BaseSubPosterior, Protocol):
    """Its density includes a prior that belongs to the whole model, and so stays without it."""

    @abstractmethod
    def shared_log_prior(self, points: Matrix) -> Vector:
        """That part of `log_density`: shape (n, d) to (n,)."""


class ComputesColumns(BaseSubPosterior, Protocol):
    """The result shows functions of its parameters, such as a simplex's elements."""

    @abstractmethod
    def compute_columns(self, points: Matrix) -> Matrix:
        """Shape (n, d) to a column for each of its names in `Specification.computed`."""


class FittedToDraws(BaseSubPosterior, Protocol):
    """Its density is only an estimate, which may be poor where the answer turns out to lie."""

    @abstractmethod
    def review(self, fused: Matrix) -> list[str]:
        """Warnings about an answer, given some of its draws, of shape (n, d)."""

    @abstractmethod
    def influence(self, fused: Matrix, values: Matrix) -> FitInfluence:
        """How the fit's error moves the means of `values`, which has a row for each such draw."""
