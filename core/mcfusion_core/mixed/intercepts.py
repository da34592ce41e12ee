"""Logistic and Poisson rows with group intercepts, integrated to rounding error.

docs/mathematics.md derives the bounds. Below, the sd of the intercepts is τ and λ = 1 / τ².
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcfusion_core.glm.canonical import CanonicalFamily
from mcfusion_core.mixed import intercept_kernels as kernels
from mcfusion_core.mixed.groups import EffectLabel, GroupedRows, HasGroups, chunks
from mcfusion_core.mixed.quadrature import QuadratureLikelihood
from mcfusion_core.model.subposterior import Capability, Description
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.exponential import exp_remainder
from mcfusion_core.numerics.whitening import Frame

_BLOCK_ROWS = 2**13
# The bounds weigh far nodes more than the density does, so their nodes reach further.
_BOUND_DEPTH = 45.0
# A group's bound is used only if its last nodes add less than this to it.
_NEGLIGIBLE = 1e-9
# Beyond this, e to the power of η + v could overflow.
_LARGEST_ETA = 300.0
# A group with less of the whole curvature than this is spared an eigendecomposition.
_SMALL_SHARE = 1e-3
# For the points, far from any mass, that the compiled rule cannot reach.
_FALLBACK_ORDER = 11


class _Moments(NamedTuple):
    """Of one block of groups at one point, with E over each group's intercept v."""

    value: float
    gradient: Vector
    curvatures: Vector
    """E ℓ″ for each row."""
    directions: Matrix
    """Each row's design, plus its group's shift."""
    shifts: Matrix
    """How far each group's intercept is moved for each unit of β: shape (groups, p)."""
    edges: Indices
    """Where each group's nodes start."""
    chances: Vector
    scores: Matrix
    """The group's score at each node, less its mean: shape (nodes, p)."""
    ratios: Matrix
    """At each node, the greatest and least ℓ″ / E ℓ″ among the group's rows: shape (2, nodes)."""


@dataclass
class InterceptLikelihood(HasGroups):
    """The parameters are the coefficients and then τ."""

    description: Description
    family: CanonicalFamily
    groups: GroupedRows
    logistic: bool

    def capabilities(self) -> frozenset[Capability]:
        return super().capabilities() | {InterceptLikelihood}

    def log_density(self, points: Matrix) -> Vector:
        values = self.certified_log_density(points)
        if (lost := np.isnan(values)).any():
            rough = QuadratureLikelihood(
                self.description, self.family, self.groups, _FALLBACK_ORDER
            )
            values[lost] = rough.log_density(points[lost])
        return values

    @np.errstate(all="ignore")
    def certified_log_density(self, points: Matrix) -> Vector:
        """NaN where the integrals cannot be had to rounding error."""
        values = points[:, :-1] @ self._score
        for own, _, arguments in self._kernel_arguments(points):
            values[own] += kernels.log_integrals(*arguments)
        return values

    @np.errstate(all="ignore")
    def lower_bound(self, points: Matrix) -> Vector:
        """On the log density of Poisson rows, by Jensen's inequality. It needs no integral.

        Any normal distribution for each intercept gives a bound, and one near the best is taken.
        """
        assert not self.logistic
        values = points[:, :-1] @ self._score
        for block in self._blocks:
            events = block.sums(block.rows.response)[:, None]
            for own in chunks(len(points), len(block.rows), 2**16):
                eta = block.rows.design @ points[own, :-1].T + block.rows.offset[:, None]
                exposure, precision = block.summing[0] @ np.exp(eta), points[own, -1] ** -2
                # The normal's mean plus half its variance: a shrunken rate, then a Newton step.
                rate = np.log((events + 0.5) / exposure) / (1 + precision / (events + 0.5))
                expected = exposure * np.exp(rate)
                variance = 1 / (expected + precision)
                rate += (events - expected - precision * (rate - variance / 2)) * variance
                expected = exposure * np.exp(rate)
                variance = 1 / (expected + precision)
                mean, share = rate - variance / 2, precision * variance
                divergence = precision * mean**2 + share - 1 - np.log(share)
                values[own] += (events * mean - expected - divergence / 2).sum(0)
        return np.where(values < np.inf, values, -np.inf)

    def effect_labels(self) -> list[EffectLabel]:
        return self.groups.effect_labels()

    def draw_effects(self, points: Matrix, generator: np.random.Generator) -> Matrix:
        effects = np.empty((len(points), len(self.groups)))
        for own, groups, arguments in self._kernel_arguments(points):
            effects[own, groups] = kernels.draw_intercepts(*arguments, generator)
        return effects

    def expand(self, coefficients: Vector, sd: float) -> Expansion:
        """In the coefficients alone, at a fixed τ."""
        p = len(coefficients)
        value, gradient, hessian = 0.0, np.zeros(p), np.zeros((p, p))
        for block in self._blocks:
            one = self._moments(block, coefficients, sd, kernels.DEPTH)
            value, gradient = value + one.value, gradient + one.gradient
            hessian += _gram(one.scores, one.chances) - _gram(one.directions, one.curvatures)
            hessian -= one.shifts.T @ one.shifts / sd**2
        return Expansion(value + float(coefficients @ self._score), gradient + self._score, hessian)

    def least_drop(self, frame: Frame, sd: float, radii: Vector) -> Cube:
        """M of shape (radii, d, d): within each, the drop beyond its linear term is ≥ uᵀ M u."""
        d = frame.basis.shape[1]
        total = np.zeros((len(radii), d, d))
        for block in self._blocks:
            moments = self._moments(block, frame.origin, sd, _BOUND_DEPTH)
            total += _least_drop(block, moments, frame.basis, sd, radii)
        return total

    def steepest_fall(self) -> float:
        """H: at any β, the log density falls by at most H / 2 for each unit that τ² rises."""
        events, trials = map(self.groups.sums, (self.groups.rows.response, self.groups.rows.weight))
        if not self.logistic:
            return float((events + 0.25).sum())
        return float(np.minimum(np.minimum(events, trials - events) + 0.25, trials / 4).sum())

    @cached_property
    def _score(self) -> Vector:
        return self.groups.rows.response @ self.groups.rows.design

    @cached_property
    def _blocks(self) -> list[GroupedRows]:
        return self.groups.blocks(_BLOCK_ROWS)

    def _kernel_arguments(
        self, points: Matrix
    ) -> Iterator[tuple[slice, slice, tuple[int, Matrix, Matrix, Vector, Indices, Vector, Vector]]]:
        """For some of the points and some of the groups at a time."""
        precisions, done = np.maximum(points[:, -1], 1e-100) ** -2, 0
        for block in self._blocks:
            groups, events = slice(done, done := done + len(block)), block.sums(block.rows.response)
            for own in chunks(len(points), len(block.rows), 2**16):
                eta = block.predictors(points[own, :-1])
                rows = eta, self._odds(eta), block.rows.weight, block.starts, events
                yield own, groups, (int(self.logistic), *rows, precisions[own])

    @np.errstate(over="ignore")
    def _odds(self, eta: Matrix) -> Matrix:
        """A logistic row beyond the cap is saturated, and the kernels take its loss from η."""
        return np.exp(np.minimum(eta, _LARGEST_ETA) if self.logistic else eta)

    @np.errstate(all="ignore")
    def _moments(
        self, block: GroupedRows, coefficients: Vector, sd: float, depth: float
    ) -> _Moments:
        rows, logistic, precision = block.rows, int(self.logistic), sd**-2
        (eta,), events = block.predictors(coefficients[None]), block.sums(rows.response)
        common = self._odds(eta), rows.weight, block.starts
        value, edges, places, chances = kernels.posterior_nodes(
            logistic, eta, *common, events, precision, depth
        )
        means, curvatures, sums, ratios = kernels.node_moments(
            logistic, rows.design, *common, edges, places, chances
        )
        shifts = -block.sums(rows.design * curvatures[:, None])
        shifts /= block.sums(curvatures)[:, None] + precision
        owner = np.repeat(np.arange(len(block)), np.diff(edges))
        scores = sums[:-1].T + shifts[owner] * (sums[-1] + precision * places)[:, None]
        if math.isfinite(value):
            scores -= np.add.reduceat(scores * chances[:, None], edges[:-1])[owner]
        directions = rows.design + shifts[block.codes]
        gradient = -means @ rows.design
        return _Moments(
            value, gradient, curvatures, directions, shifts, edges, chances, scores, ratios
        )


@np.errstate(all="ignore")
def _least_drop(block: GroupedRows, one: _Moments, basis: Matrix, sd: float, radii: Vector) -> Cube:
    """The sum of the groups' shares. A share that is of no use is 0, which concavity allows."""
    directions, shifts, scores = (x @ basis for x in (one.directions, one.shifts / sd, one.scores))
    lengths, score_lengths = (np.linalg.norm(x, axis=1) for x in (directions, scores))
    largest = _largest_curvatures(block, directions, one.curvatures) / 2
    starts, owner = one.edges[:-1], np.repeat(np.arange(len(block)), np.diff(one.edges))
    fall = 1 - one.ratios[1]
    change = np.maximum(one.ratios[0] - 1, fall)
    shares = []
    for radius in radii:
        curvatures = one.curvatures * exp_remainder(-lengths * radius)
        trace = block.sums(curvatures * lengths**2)
        reach = score_lengths * radius + fall * radius**2 * largest[owner]
        weights = one.chances * exp_remainder(reach)
        # Both parts of the variance, as traces. The split ε between them minimises their sum.
        linear = np.add.reduceat(weights * score_lengths**2, starts)
        relative = np.add.reduceat(weights * change**2, starts) * radius**2 * largest
        split = np.clip(np.sqrt(relative * trace / (linear + 1e-300)), 1e-6, 1e6)
        kept = 1 - (1 + 1 / split) * relative
        ends = (one.chances * np.exp(reach))[[starts, one.edges[1:] - 1]].sum(0)
        useful = kept * trace + (shifts**2).sum(1) / 2 > (1 + split) * linear
        useful &= ends < _NEGLIGIBLE
        share = _gram(directions, curvatures * np.where(useful, kept, 0)[block.codes])
        share += _gram(shifts, useful / 2)
        shares.append(
            share - _gram(scores, np.where(useful[owner], weights * (1 + split[owner]), 0))
        )
    return np.array(shares)


def _largest_curvatures(block: GroupedRows, directions: Matrix, curvatures: Vector) -> Vector:
    """An upper bound on the largest eigenvalue of Σ curvature · w wᵀ in each group."""
    bounds = block.sums(curvatures * (directions**2).sum(1))
    large = np.flatnonzero((bounds > _SMALL_SHARE) & (np.diff(block.starts) > 1))
    if len(large):
        runs = map(slice, block.starts[large], block.starts[large + 1])
        grams = np.array([_gram(directions[own], curvatures[own]) for own in runs])
        bounds[large] = np.linalg.eigvalsh(grams)[:, -1] * (1 + 1e-9)
    return bounds


def _gram(rows: Matrix, weights: Vector) -> Matrix:
    return (rows.T * weights) @ rows
