"""What a regression likelihood can certify about itself without revealing its rows.

Each method takes a `frame` that maps whitened coordinates u, of length d, to the likelihood's own p
parameters: its origin has the shape (p,) and its basis (p, d).
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Protocol

from mcfusion_core.glm.bounds.curvature import Curvature
from mcfusion_core.glm.bounds.level_sums import LevelGrid, LevelSums
from mcfusion_core.model.capabilities import Differentiable
from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector
from mcfusion_core.numerics.whitening import Frame


class ConvexLoss(Differentiable, Protocol):
    """A concave log likelihood with bounds about a point, which is what `envelope` needs."""

    @abstractmethod
    def curvature(self, frame: Frame, radii: Vector, with_cubic: bool) -> Curvature:
        """Its bounds within each of these increasing radii of the frame's origin."""


class SinglesOutRows(ConvexLoss, Protocol):
    """It can evaluate only its high-leverage rows, which spoil the bound on a cubic's remainder."""

    @abstractmethod
    def high_leverage(self, frame: Frame, radii: Vector, cutoff: float) -> tuple[Indices, Cube]:
        """The rows with ℓ″‖z‖⁴ above the cutoff, and the cubic's `remainder` for all the others."""

    @abstractmethod
    def taylor_remainder(self, frame: Frame, rows: Indices, u: Matrix) -> Vector:
        """The drop of these rows less its cubic Taylor polynomial: shape (n, d) to (n,)."""


class HasLevels(ConvexLoss, Protocol):
    """It can follow the coefficient of each level of a factor far from the mode."""

    @abstractmethod
    def overlaps(self) -> Matrix:
        """Shape (p, p), and 0 unless a row has both columns, or a column is not all 0 and 1."""

    @abstractmethod
    def level_sums(self, frame: Frame, grid: LevelGrid, radii: Vector) -> LevelSums:
        """Here the frame's coordinates are γ, the parameters besides the levels."""


class BoundedCurvature(ConvexLoss, Protocol):
    """Its Hessian is bounded everywhere, so φ has a lower bound and `bm` applies."""

    @abstractmethod
    def hessian_drift(self, frame: Frame, radii: Vector) -> tuple[Cube, Vector, Vector]:
        """Within each of k radii, bounds on how far the negative Hessian moves.

        They are a matrix that bounds the change, of shape (k, d, d); then the trace's greatest
        rise and fall, each of shape (k,).
        """

    @abstractmethod
    def gradient_and_trace(self, frame: Frame, u: Matrix) -> tuple[Matrix, Vector]:
        """The gradient in u and the Hessian's trace: shape (n, d) to (n, d) and (n,)."""


class SinglePeaked(BaseSubPosterior, Protocol):
    """Its log is concave in β / sigma and 1 / sigma, so only a prior can make a second mode."""


class LevelsOff(BaseSubPosterior, Protocol):
    """It has plateaus, as a mixture has where one part vanishes. They can hold much of the mass."""
