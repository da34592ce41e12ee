"""A density on the line whose log is linear between knots, and beyond them."""

from __future__ import annotations

import numpy as np
from scipy.special import exprel, logsumexp

from mcfusion_core.numerics.arrays import Indices, Vector

# Beyond the knots it falls at this share of its last slope, and by at least a unit over their span.
_TAIL_SLOPE = 0.6


class PiecewiseExponential:
    def __init__(self, knots: Vector, heights: Vector) -> None:
        """`knots` increase, and `heights` are the log density there, up to a constant."""
        self.knots, self.heights, widths = knots, heights, np.diff(knots)
        inner, least = np.diff(heights) / widths, 1 / widths.sum()
        left, right = max(_TAIL_SLOPE * inner[0], least), min(_TAIL_SLOPE * inner[-1], -least)
        # Piece 0 runs leftwards from the first knot, and piece k rightwards from knot k − 1.
        self._slopes = np.concatenate([[left], np.where(inner == 0, 1e-200, inner), [right]])
        self._widths = np.concatenate([[-np.inf], widths, [np.inf]])
        lengths = np.concatenate([[1 / left], widths * exprel(inner * widths), [-1 / right]])
        self._anchors, levels = np.append(knots[0], knots), np.append(heights[0], heights)
        self._levels = levels - logsumexp(levels, b=lengths)
        self._below = np.cumsum(np.exp(self._levels) * lengths)[:-1]

    def draw(self, count: int, generator: np.random.Generator) -> Vector:
        piece = self._below.searchsorted(generator.random(count))
        return self._within(piece, generator.random(count))

    def quantiles(self, levels: Vector) -> Vector:
        piece, ends = self._below.searchsorted(levels), np.concatenate([[0], self._below, [1]])
        shares = (levels - ends[piece]) / np.diff(ends)[piece]
        return self._within(piece, np.where(piece, shares, 1 - shares))

    def _within(self, piece: Indices, shares: Vector) -> Vector:
        """Where these shares of each piece's mass lie nearer to its anchor."""
        rise = np.log1p(shares * np.expm1(self._slopes * self._widths)[piece])
        values: Vector = self._anchors[piece] + rise / self._slopes[piece]
        return values

    def log_density(self, values: Vector) -> Vector:
        piece = self.knots.searchsorted(values)
        heights: Vector = self._levels[piece] + self._slopes[piece] * (
            values - self._anchors[piece]
        )
        return heights
