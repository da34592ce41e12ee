"""The capability of a likelihood whose form is the user's choice."""

from __future__ import annotations

from typing import Protocol

from mcfusion_core.errors import InvalidInput
from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Vector


class WrittenByUser(BaseSubPosterior, Protocol):
    """Unlike a family's, it may have kinks, several modes, and points where it is undefined."""

    def explain_fault(self, point: Vector) -> InvalidInput | None:
        """Why its log density is NaN or −∞ at this point of shape (d,), if it can tell."""
        return None
