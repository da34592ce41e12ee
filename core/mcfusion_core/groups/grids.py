"""Nodes to be placed about a group's mode, in units of the sds that its curvature gives."""

from __future__ import annotations

import math
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from mcfusion_core.numerics.arrays import Matrix, Vector

_MOST_CHECKING_NODES = 20_000
# A stretched grid is nearly even within so many sds of the mode, and geometric beyond.
_EVEN_SDS = 3.0


class Grid(NamedTuple):
    order: int
    """Nodes along each axis."""
    stretched: bool = False
    """The trapezoid rule under a sinh map, which reaches far further than Gauss-Hermite's."""

    def nodes(self, q: int) -> tuple[Matrix, Vector]:
        """With log weights for an integrand that includes the normal's exp(−u² / 2)."""
        return _nodes(self, q)


def checking_grid(order: int, q: int, cost: int = 1) -> Grid:
    """One of the other kind, and finer. Each of its nodes takes `cost` evaluations."""
    most = int((_MOST_CHECKING_NODES / cost) ** (1 / max(q, 1)))
    return Grid(max(order + 2, min(2 * order + 3, most)), stretched=True)


@cache
def _nodes(grid: Grid, q: int) -> tuple[Matrix, Vector]:
    if grid.stretched:
        even = (np.arange(grid.order) - (grid.order - 1) / 2) * math.sqrt(8 / grid.order)
        nodes, widths = _EVEN_SDS * np.sinh(even / _EVEN_SDS), np.cosh(even / _EVEN_SDS)
        log_weights = np.log(widths / (widths @ np.exp(-(nodes**2) / 2)))
    else:
        nodes, weights = np.polynomial.hermite_e.hermegauss(grid.order)
        log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    picks = np.array(list(product(range(grid.order), repeat=q)), int)
    return nodes[picks], log_weights[picks].sum(1)
