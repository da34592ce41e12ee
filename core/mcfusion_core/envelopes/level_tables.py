"""For each level, a piecewise-linear function of its t that lies under its drop in log density.

There is a table of them for each radius of γ. docs/mathematics.md derives them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcfusion_core.errors import Unsuitable
from mcfusion_core.glm.bounds.level_sums import LevelSums
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import kernel


@dataclass(frozen=True)
class LevelTables:
    """T tables of J levels, each with P pieces: from zero leftwards, then from zero rightwards."""

    anchors: Matrix
    """Each piece's end that is nearer to zero: shape (J, P)."""
    widths: Matrix
    """Signed. The last on each side is infinite."""
    depths: Cube
    """At the anchors: shape (T, J, P)."""
    slopes: Cube
    """None is zero."""

    @staticmethod
    def under(knots: Matrix, sums: LevelSums, radii: Vector) -> LevelTables:
        """Within each radius, a level's drop is at least γᵀMγ plus its function."""
        falls_away = (sums.drops[:, [0, -1]] > 0).all() and (np.diff(knots) > 0).all()
        if not (falls_away and all(np.isfinite(part).all() for part in sums)):
            raise Unsuitable("has a level whose coefficient cannot be tabulated")
        left, right = (vars(_side(knots, sums, radii, sign)) for sign in (-1, 1))
        return LevelTables(**{x: np.concatenate([left[x], right[x]], axis=-1) for x in left})

    @cached_property
    def log_piece_masses(self) -> Cube:
        rises = self.slopes * self.widths
        lengths = -np.expm1(-np.abs(rises)) / np.abs(self.slopes)
        masses: Cube = np.log(lengths) - self.depths - np.minimum(rises, 0)
        return masses

    @cached_property
    def log_masses(self) -> Matrix:
        """Shape (T, J)."""
        top = self.log_piece_masses.max(2)
        masses: Matrix = top + np.log(np.exp(self.log_piece_masses - top[..., None]).sum(2))
        return masses

    @property
    def lowest(self) -> Matrix:
        lowest: Matrix = (self.depths + np.minimum(self.slopes * self.widths, 0)).min(2)
        return lowest

    def normalised(self, count: int) -> LevelTables:
        """The first so many, as densities."""
        depths = self.depths + self.log_masses[..., None]
        return replace(self, depths=depths[:count], slopes=self.slopes[:count])

    def depth(self, tables: Indices, t: Matrix) -> Vector:
        """Summed over the levels, for each row of `t` in its own table."""
        half, reach = self.anchors.shape[1] // 2, np.abs(self.anchors)
        beyond = reach <= np.abs(t)[..., None]
        piece = np.where(t < 0, beyond[..., :half].sum(2), half + beyond[..., half:].sum(2)) - 1
        at = tables[:, None], np.arange(len(reach)), piece
        total: Vector = (self.depths[at] + self.slopes[at] * (t - self.anchors[at[1:]])).sum(1)
        return total

    def draw(self, tables: Indices, generator: np.random.Generator) -> tuple[Matrix, Vector]:
        """A row from each of these tables, which must be normalised, with its `depth`."""
        (below, pieces), (_, levels, count) = self._for_drawing, self.depths.shape
        at = ((tables * levels + np.arange(levels)[:, None]) * count).ravel()
        _search(np.require(below, requirements="W"), at, generator.random(len(at)), count)
        end, fall, scale, lowest = pieces.take(at, axis=0).T
        rise = -np.log1p(generator.random(len(at)) * fall)
        t, depth = end + rise * scale, lowest + rise
        return t.reshape(levels, -1).T, depth.reshape(levels, -1).sum(0)

    @cached_property
    def _for_drawing(self) -> tuple[Vector, Matrix]:
        rises = self.slopes * self.widths
        # Each piece is drawn from its denser end, so that nothing overflows.
        ends = self.anchors + np.where(rises < 0, self.widths, 0)
        lowest = self.depths + np.minimum(rises, 0)
        pieces = np.stack([ends, np.expm1(-np.abs(rises)), 1 / self.slopes, lowest], axis=3)
        return np.exp(self.log_piece_masses).cumsum(2).ravel(), pieces.reshape(-1, 4)


@np.errstate(divide="ignore", invalid="ignore")
def _side(knots: Matrix, sums: LevelSums, radii: Vector, sign: int) -> LevelTables:
    """Each half of a cell has the tangent at its own knot, less what γ may take away.

    From some knot on, the ray from the mode through that knot is the better bound.
    """
    middle, radius = knots.shape[1] // 2, radii[:, None, None]
    at_knots = knots, sums.drops, sums.slopes, np.linalg.norm(sums.scores, axis=2)
    t, drops, slopes, scores = (x[:, middle::sign] for x in at_knots)
    largest = np.linalg.eigvalsh(sums.grams)[:, -1:] * (1 + 1e-9)
    in_cells = sums.variation, np.minimum(sums.shortfalls, sums.worst_shares * largest)
    variation, shortfalls = (x[:, middle - (sign < 0) :: sign] for x in in_cells)
    spans = np.diff(t)
    growth, bend = np.diff(scores) / spans, np.minimum(np.abs(spans) / 6, 1) * variation

    # Piece 2k is the first half of cell k, piece 2k + 1 its second half, and the last the tail.
    pieces = np.arange(2 * spans.shape[1] + 1)
    knot, cell = (pieces + 1) // 2, np.minimum(pieces // 2, spans.shape[1] - 1)
    anchors = (t[:, pieces // 2] + t[:, knot]) / 2
    widths, offsets = np.diff(anchors, append=sign * np.inf), anchors - t[:, knot]
    taken = radius * (scores[:, knot] + growth[:, cell] * offsets + bend[:, cell])
    depths = (
        drops[:, knot] + slopes[:, knot] * offsets - taken - radius**2 * shortfalls[:, cell] / 2
    )
    rates = slopes[:, knot] - radius * growth[:, cell]
    tangents = LevelTables(anchors, widths, depths, np.where(rates == 0, 1e-100, rates))

    ray_slopes = (drops / t)[:, 1:]
    ray_offsets = -radius * scores[:, 1:] - radius**2 * largest / 2
    ray_masses = -np.log(sign * ray_slopes) - drops[:, 1:] - ray_offsets
    before = np.logaddexp.accumulate(tangents.log_piece_masses[..., :-1], axis=2)[..., 1::2]
    last = np.nan_to_num(np.logaddexp(before, ray_masses), nan=np.inf).argmin(2)[..., None]
    slope = np.take_along_axis(ray_slopes[None], last, 2)
    on_ray, offset = pieces > 2 * last + 1, np.take_along_axis(ray_offsets, last, 2)
    depths = np.where(on_ray, slope * anchors + offset, depths)
    return LevelTables(anchors, widths, depths, np.where(on_ray, slope, tangents.slopes))


@kernel
def _search(below: Vector, at: Indices, uniforms: Vector, count: int) -> None:
    """Binary searches of below[at : at + count], all in step, so that none waits for its loads."""
    while count > 1:
        half = count >> 1
        for i in range(len(at)):
            at[i] += half * (below[at[i] + half - 1] <= uniforms[i])
        count -= half
