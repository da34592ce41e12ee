"""Integrals and draws for groups whose integrand is far from normal: one-sided, or with two peaks.

A line through u is cut into panels, and the worst panel is halved until Clenshaw-Curtis rules of 9
and 17 nodes agree on all of them. With several effects, such lines pass through a grid's nodes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from mcfusion_core.errors import FusionError
from mcfusion_core.groups.numpy_rule import HOPELESS, OVERFLOWING, Integrand, NumpyGrid
from mcfusion_core.numerics import batched
from mcfusion_core.numerics.arrays import Cube, IndexMatrix, Mask, Matrix, Vector

_PANEL_NODES = 17
LINE_COST = 100
"""About so many evaluations."""
# The line reaches this many prior sds beyond the mode, and beyond any row's own peak.
_REACH = 8.0
# The two panels beside the mode end at sinh of this, in the sds that the curvature gives.
_CORE = 2.0
# Each factor of e in the tolerance allows so many more splits.
_SPLITS = 4
# A draw is placed in one of so many cells of its panel.
_CELLS = 64


def _panel_weights(nodes: Vector) -> Vector:
    """Of the rule on (0, 1) that integrates the polynomial through these nodes."""
    moments = [0.0 if k % 2 else 1 / (1 - k * k) for k in range(len(nodes))]
    polynomials = chebyshev.chebvander(2 * nodes - 1, len(nodes) - 1)
    return np.asarray(np.linalg.solve(polynomials.T, moments), float)


_NODES = (1 + chebyshev.chebpts2(_PANEL_NODES)) / 2
_FINE, _COARSE = _panel_weights(_NODES), _panel_weights(_NODES[::2])
_AT_CELLS = chebyshev.chebvander(
    (2 * np.arange(_CELLS) + 1) / _CELLS - 1, _PANEL_NODES - 1
) @ np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _PANEL_NODES - 1))


@dataclass(frozen=True)
class Adaptive(NumpyGrid):
    """Its grid is for the axes after the first."""

    tolerance: float = 1e-3
    """On the relative error of the coarser rule. That of the finer, which is used, is far less."""
    sweeps: int = 4
    """Of draws along each axis in turn, if there are several."""
    strict: bool = False
    """An integral that does not converge is NaN. That is for a rule which no finer one checks."""

    def integrate(self, integrand: Integrand) -> Matrix:
        mode, root, near = integrand.mode(integrand.safe_start())
        total = np.full(near.shape, -np.inf)
        for node, log_weight in zip(*self.grid.nodes(mode.shape[2] - 1), strict=True):
            through = mode + batched.solve_transposed(root, np.append(0.0, node))
            (_, _, masses, _), failed = _Line(integrand, through, 0, root).panels(self.tolerance)
            total = np.logaddexp(total, np.logaddexp.reduce(masses) + log_weight)
            total[failed & self.strict] = np.nan
        total -= batched.half_log_determinant(root) + math.log(2 * math.pi) / 2
        return np.where(near > OVERFLOWING, total, near)

    def draw(self, integrand: Integrand, generator: np.random.Generator) -> Cube:
        """One line gives one effect its whole posterior. With more, each is a step of Gibbs."""
        mode, root, _ = integrand.mode(integrand.safe_start())
        if (q := mode.shape[2]) == 1:
            return _Line(integrand, mode, 0, root).draw(self.tolerance, generator)
        u = integrand.metropolis(mode, root, generator)
        for axis in list(range(q)) * self.sweeps:
            u = _Line(integrand, u, axis, root).draw(self.tolerance, generator)
        return u


@dataclass(frozen=True)
class _Line:
    """u = through + sd · sinh(t) along one axis, for each group and point.

    Under that map a narrow peak and a tail as wide as the prior both take few panels.
    """

    integrand: Integrand
    through: Cube
    axis: int
    root: Cube
    """Of the curvature at the mode, which gives the sd."""

    def panels(self, tolerance: float) -> tuple[Cube, Mask]:
        """Their four figures, of shape (4, panels, groups, points); and which did not converge."""
        edges, unsettled = self._first_edges(), np.ones(self._sd.shape, bool)
        count, splits = len(edges) - 1, int(-_SPLITS * math.log(tolerance))
        table = np.empty((4, count + splits, *unsettled.shape))
        for k, ends in enumerate(pairwise(edges)):
            table[:, k] = self._panel(*ends, unsettled)
        while True:
            groups, points = np.nonzero(unsettled)
            masses, errors = table[2:, :count, groups, points]
            top = masses.max(0)
            allowed = (tolerance + HOPELESS * np.abs(top)) * np.exp(masses - top).sum(0)
            unsettled[groups, points] = still = np.exp(errors - top).sum(0) > allowed
            if count == table.shape[1] or not still.any():
                return table[:, :count], unsettled
            worst = errors.argmax(0)[still], groups[still], points[still]
            lower, upper = np.zeros(unsettled.shape), np.zeros(unsettled.shape)
            lower[unsettled], upper[unsettled] = table[:2, *worst]
            middle = (lower + upper) / 2
            table[:, *worst] = self._panel(lower, middle, unsettled)[:, unsettled]
            table[:, count] = np.where(unsettled, self._panel(middle, upper, unsettled), -np.inf)
            count += 1

    def draw(self, tolerance: float, generator: np.random.Generator) -> Cube:
        """A panel by its integral, and then a place by the polynomial through its nodes."""
        (lowers, uppers, masses, _), failed = self.panels(tolerance)
        if failed.any():
            raise FusionError(
                "the rule that draws some group's effects did not converge, since they have too "
                "many or too sharp peaks; use fewer group terms, or lower `prior.group_scale`"
            )
        panel = _choose(np.exp(masses - masses.max(0)), generator)[None]
        lower, upper = (np.take_along_axis(x, panel, 0)[0] for x in (lowers, uppers))
        values = self._log_values(lower, upper, *(np.ones(size, bool) for size in lower.shape))
        heights = np.tensordot(_AT_CELLS, np.exp(values - values.max(0)), 1)
        share = (_choose(heights.clip(0), generator) + generator.random(lower.shape)) / _CELLS
        t = np.where(np.isnan(masses).any(0), np.nan, lower + share * (upper - lower))
        u = self.through.copy()
        u[..., self.axis] += self._sd * np.sinh(t)
        return u

    @cached_property
    def _sd(self) -> Matrix:
        sd: Matrix = 1 / np.linalg.norm(self.root[..., self.axis, :], axis=-1)
        return sd

    @cached_property
    def _predictors(self) -> tuple[Matrix, Matrix]:
        """Each row's η at t = 0, and its rise for each unit of sinh(t): shapes (rows, points)."""
        groups = self.integrand.groups
        slopes = groups.slopes @ self.integrand.roots[:, :, self.axis].T
        return self.integrand.eta_at(self.through), slopes * self._sd[groups.codes]

    def _first_edges(self) -> Cube:
        reach, centre = _REACH / self._sd, np.zeros(self._sd.shape)
        edges = [-reach, centre - math.sinh(_CORE), centre, centre + math.sinh(_CORE), reach]
        if self.integrand.family.may_have_two_peaks:
            (eta, rise), starts = self._predictors, self.integrand.groups.starts[:-1]
            likeliest = self.integrand.family.likeliest_eta(self.integrand.y)
            peaks = np.where(rise != 0, (likeliest[:, None] - eta) / rise, 0.0)
            # Every peak lies between the rows' own and the prior's.
            prior = -self.through[..., self.axis] / self._sd
            least, most = (x.reduceat(peaks, starts) for x in (np.minimum, np.maximum))
            ends = np.minimum(least, prior) - reach, np.maximum(most, prior) + reach
            edges = [ends[0], least, centre, most, ends[1]]
        return np.asarray(np.arcsinh(np.sort(edges, axis=0)), float)

    def _panel(self, lower: Matrix, upper: Matrix, wanted: Mask) -> Cube:
        """Its two ends, its log integral and the log of that one's error, at least where wanted."""
        groups, points = wanted.sum(1) > 0, wanted.sum(0) > 0
        values, cells = self._log_values(lower, upper, groups, points), np.ix_(groups, points)
        top = np.maximum(values.max(0), OVERFLOWING)
        heights, scale = np.exp(values - top), top + np.log((upper - lower)[cells])
        fine, coarse = np.tensordot(_FINE, heights, 1), np.tensordot(_COARSE, heights[::2], 1)
        error = np.log(np.abs(fine - coarse))
        if self.integrand.family.may_have_two_peaks:
            # A node that stands far above both its neighbours may be on the flank of a high peak.
            rises = np.diff(values, axis=0)
            drops = np.where((rises[:-1] > 0) & (rises[1:] < 0), rises[:-1] - rises[1:], 0.0)
            error = np.where(drops.max(0) > 2, np.maximum(error, 2 * drops.max(0)), error)
        panel = np.stack([lower, upper, *np.zeros((2, *lower.shape))])
        panel[2][cells], panel[3][cells] = scale + np.log(fine), scale + error
        return panel

    def _log_values(self, lower: Matrix, upper: Matrix, groups: Mask, points: Mask) -> Cube:
        """Of the integrand in t, at the panels' nodes: shape (nodes, those groups and points)."""
        whole, cells = self.integrand, np.ix_(groups, points)
        rows, sizes = groups[whole.groups.codes], np.diff(whole.groups.starts)[groups]
        eta, rise = (x[np.ix_(rows, points)] for x in self._predictors)
        parts = whole.groups.rows.weight[rows], np.arange(len(eta)), np.append(0, sizes.cumsum())
        summing, y, extras = sparse.csr_array(parts), whole.y[rows], whole.extras[points]
        growth = np.exp(lower[cells] + _NODES[:, None, None] * (upper - lower)[cells])
        steps, through = (growth - 1 / growth) / 2, self.through[cells]
        moves = self._sd[cells] * steps
        values: Cube = np.log((growth + 1 / growth) / 2)
        values -= moves * (through[..., self.axis] + moves / 2)
        values -= np.einsum("jpq,jpq->jp", through, through) / 2
        for value, step in zip(values, steps, strict=True):
            moved = eta + rise * step.repeat(sizes, axis=0)
            value += summing @ whole.family.log_likelihood(y, moved.T, extras).T
        return values


def _choose(weights: Cube, generator: np.random.Generator) -> IndexMatrix:
    """A position along the first axis, for each group and point."""
    totals = weights.cumsum(0)
    chosen: IndexMatrix = (totals < totals[-1] * generator.random(totals.shape[1:])).sum(0)
    return chosen
