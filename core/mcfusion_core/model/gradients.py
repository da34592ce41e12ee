"""Gradients at many points at once, which `smc`'s Hamiltonian moves need."""

from __future__ import annotations

from abc import abstractmethod
from typing import Protocol

from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Matrix


class HasGradient(BaseSubPosterior, Protocol):
    @abstractmethod
    def gradient(self, points: Matrix) -> Matrix:
        """Of `log_density`, on the user's scale: shape (n, d) to (n, d)."""
