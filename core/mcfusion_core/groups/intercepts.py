"""Logistic and Poisson rows with group intercepts, integrated to rounding error.

docs/mathematics.md derives the bounds. Below, the sd of the intercepts is τ and λ = 1 / τ².
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mcfusion_core.glm.canonical import CanonicalFamily
from mcfusion_core.groups.adaptive_rule import Adaptive
from mcfusion_core.groups.compiled_rows import POISSON, CompiledRows, compiled_rows
from mcfusion_core.groups.grids import Grid
from mcfusion_core.groups.integrated import IntegratedLikelihood
from mcfusion_core.groups.intercept_rules import (
    DEPTH,
    InterceptGrid,
    Trapezoid,
    posterior_nodes,
    trapezoid_log_integrals,
)
from mcfusion_core.groups.rows import GroupedRows
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import kernel_using, vector_helper
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame

_VALUES_AT_ONCE = 2**16
# The bounds weigh far nodes more than the density does, so their nodes reach further.
_BOUND_DEPTH = 45.0
# A group's bound is used only if its last nodes add less than this to it.
_NEGLIGIBLE = 1e-9
# A group with less of the whole curvature than this is spared an eigendecomposition.
_SMALL_SHARE = 1e-3
# Of the adaptive rule, beyond the trapezoid rule's reach: for `smc`, and for exact draws.
_STAND_IN_TOLERANCE, _EXACT_TOLERANCE = 1e-5, 1e-8
_CHECKING_GRID = Grid(43)
AGREEMENT = 1e-7
"""How far two rules may differ in a group's log integral."""
# A logistic row beyond this is saturated, and e to the power of η + v could overflow.
_LARGEST_ETA = 300.0


class _Nodes(NamedTuple):
    """Of one block of groups at one point, with E over each group's intercept v."""

    value: float
    edges: Indices
    """Where each group's nodes start."""
    chances: Vector
    means: Vector
    """Each row's weighted E b′."""
    curvatures: Vector
    """E ℓ″ for each row."""
    directions: Matrix
    """Each row's design, plus its group's shift."""
    shifts: Matrix
    """How far each group's intercept is moved for each unit of β: shape (groups, p)."""
    scores: Matrix
    """The group's score at each node, less its mean: shape (p, nodes)."""
    ratios: Matrix
    """At each node, the greatest and least ℓ″ / E ℓ″ among the group's rows: shape (2, nodes)."""


class BoundedIntercepts(BaseSubPosterior, Protocol):
    """Its parameters are the coefficients and then τ, and it is log-concave at each τ."""

    @abstractmethod
    def certified_log_density(self, points: Matrix) -> Vector:
        """NaN where the integrals cannot be had to rounding error."""

    @abstractmethod
    def log_density_bound(self, points: Matrix) -> Vector:
        """A proved upper bound, which needs no integral."""

    @abstractmethod
    def second_log_density(self, points: Matrix) -> Vector:
        """By a rule of another kind than `certified_log_density`, and of any reach."""

    @abstractmethod
    def expand(self, coefficients: Vector, sd: float) -> Expansion:
        """In the coefficients alone, at a fixed τ."""

    @abstractmethod
    def least_drop(self, frame: Frame, sd: float, radii: Vector) -> Cube:
        """M of shape (radii, d, d): within each, the drop beyond its linear term is ≥ uᵀ M u."""

    @abstractmethod
    def steepest_fall(self) -> float:
        """H: at any β, the log density falls by at most H / 2 for each unit that τ² rises."""

    @abstractmethod
    def group_count(self) -> int: ...


class InterceptLikelihood(IntegratedLikelihood, BoundedIntercepts):
    def __init__(
        self, description: Description, family: CanonicalFamily, groups: GroupedRows
    ) -> None:
        self.family, self.groups, self._rows = family, groups, compiled_rows(family, groups)
        self._adaptive = Adaptive(family, groups, Grid(1), _STAND_IN_TOLERANCE, strict=True)
        rule = Trapezoid(self._rows, self._adaptive)
        super().__init__(description, groups.factor, groups.effect_labels(), rule)

    @np.errstate(all="ignore")
    def log_density_bound(self, points: Matrix) -> Vector:
        return self._adaptive.log_upper_bounds(*self._with_roots(points))

    def second_log_density(self, points: Matrix) -> Vector:
        """Gauss-Hermite is quick, and is right wherever the trapezoid rule agrees with it."""
        values = self.log_density_by(InterceptGrid(self._rows, _CHECKING_GRID), points)
        differences = np.abs(values - self.certified_log_density(points))
        if (doubtful := ~(differences < AGREEMENT * len(self.groups))).any():
            adaptive = replace(self._adaptive, tolerance=_EXACT_TOLERANCE)
            values[doubtful] = self.log_density_by(adaptive, points[doubtful])
        return values

    def certified_log_density(self, points: Matrix) -> Vector:
        return trapezoid_log_integrals(self._rows, np.ascontiguousarray(points))

    @np.errstate(all="ignore")
    def expand(self, coefficients: Vector, sd: float) -> Expansion:
        p = len(coefficients)
        total, gradient, hessian = 0.0, np.zeros(p), np.zeros((p, p))
        for _, rows in self._blocks:
            nodes = _nodes(rows, coefficients, sd, DEPTH)
            total += nodes.value
            gradient += (rows.response - nodes.means) @ rows.design
            hessian += _gram(nodes.scores.T, nodes.chances) - _gram(
                nodes.directions, nodes.curvatures
            )
            hessian -= nodes.shifts.T @ nodes.shifts / sd**2
        return Expansion(total, gradient, hessian)

    @np.errstate(all="ignore")
    def least_drop(self, frame: Frame, sd: float, radii: Vector) -> Cube:
        d = frame.basis.shape[1]
        total = np.zeros((len(radii), d, d))
        for block, rows in self._blocks:
            nodes = _nodes(rows, frame.origin, sd, _BOUND_DEPTH)
            total += _least_drop(block, nodes, frame.basis, sd, radii[:, None])
        return total

    def steepest_fall(self) -> float:
        events, trials = map(self.groups.sums, (self._rows.response, self._rows.weight))
        if self._rows.loss == POISSON:
            return float((events + 0.25).sum())
        return float(np.minimum(np.minimum(events, trials - events) + 0.25, trials / 4).sum())

    def group_count(self) -> int:
        return len(self.groups)

    @cached_property
    def _blocks(self) -> list[tuple[GroupedRows, CompiledRows]]:
        return [(block, compiled_rows(self.family, block)) for block in self.groups.blocks]


def _nodes(rows: CompiledRows, coefficients: Vector, sd: float, depth: float) -> _Nodes:
    point = np.concatenate([coefficients, [sd]])[None]
    value, edges, places, chances = posterior_nodes(rows, point, depth)
    eta = rows.design @ coefficients + rows.offset
    moments = _node_moments(rows, eta, sd**-2, edges, places, chances)
    return _Nodes(value, edges, chances, *moments)


def _least_drop(block: GroupedRows, nodes: _Nodes, basis: Matrix, sd: float, radii: Matrix) -> Cube:
    """The sum of the groups' shares, for a column of radii.

    A share that is of no use is 0, which concavity allows.
    """
    edges, chances = nodes.edges, nodes.chances
    if np.isnan(nodes.value):
        return np.full((len(radii), basis.shape[1], basis.shape[1]), np.nan)
    directions, shifts, scores = (
        x @ basis for x in (nodes.directions, nodes.shifts / sd, nodes.scores.T)
    )
    squares, score_squares = (np.einsum("ij,ij->i", x, x) for x in (directions, scores))
    largest = _largest_curvatures(block, directions, nodes.curvatures) / 2
    starts, group = edges[:-1], np.repeat(np.arange(len(block)), edges[1:] - edges[:-1])
    fall = 1 - nodes.ratios[1]
    change = np.maximum(nodes.ratios[0] - 1, fall)
    curvatures = nodes.curvatures * _exp_remainder(-np.sqrt(squares) * radii)
    trace = block.sums(curvatures * squares, axis=1)
    reach = np.sqrt(score_squares) * radii + fall * largest[group] * radii**2
    weights = chances * _exp_remainder(reach)
    # Both parts of the variance, as traces. The split ε between them minimises their sum.
    linear = np.add.reduceat(weights * score_squares, starts, axis=1)
    relative = np.add.reduceat(weights * change**2, starts, axis=1) * radii**2 * largest
    split = np.sqrt(relative * trace / (linear + 1e-300)).clip(1e-6, 1e6)
    kept = 1 - (1 + 1 / split) * relative
    useful = kept * trace + (shifts**2).sum(1) / 2 > (1 + split) * linear
    left, right = (chances[end] * np.exp(reach[:, end]) for end in (starts, edges[1:] - 1))
    useful &= left + right < _NEGLIGIBLE
    shares = _gram(directions, curvatures * np.where(useful, kept, 0)[:, block.codes])
    shares += _gram(shifts, useful / 2)
    return shares - _gram(scores, np.where(useful[:, group], weights * (1 + split[:, group]), 0))


def _largest_curvatures(block: GroupedRows, directions: Matrix, curvatures: Vector) -> Vector:
    """An upper bound on the largest eigenvalue of Σ curvature · w wᵀ in each group."""
    bounds = block.sums(curvatures * (directions**2).sum(1))
    large = np.flatnonzero((bounds > _SMALL_SHARE) & (np.diff(block.starts) > 1))
    if len(large):
        runs = map(slice, block.starts[large], block.starts[large + 1])
        grams = np.array([_gram(directions[run], curvatures[run]) for run in runs])
        bounds[large] = np.linalg.eigvalsh(grams)[:, -1] * (1 + 1e-9)
    return bounds


def _gram(rows: Matrix, weights: Vector) -> Matrix:
    """One for each row of `weights`, if it has several."""
    if weights.ndim > 1 and weights.size * rows.shape[1] > _VALUES_AT_ONCE:
        return np.array([_gram(rows, one) for one in weights])
    return (rows.T * weights[..., None, :]) @ rows


@np.errstate(all="ignore")
def _exp_remainder(t: Vector) -> Vector:
    """(eᵗ − 1 − t) / t², which rises through ½ at zero. It is ψ(−t) in docs/mathematics.md."""
    return np.where(np.abs(t) < 1e-4, 1 / 2 + t / 6 + t * t / 24, (np.expm1(t) - t) / (t * t))


@vector_helper
def _dot(first: Vector, second: Vector) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@kernel_using("../groups/compiled_rows.py")
def _node_moments(
    rows: CompiledRows,
    eta: Vector,
    precision: float,
    edges: Indices,
    places: Vector,
    chances: Vector,
) -> tuple[Vector, Vector, Matrix, Matrix, Matrix, Matrix]:
    """`_Nodes` from `means` on. Group j has the nodes edges[j] to edges[j + 1]."""
    design, weight, starts = rows.design, rows.weight, rows.starts
    (n, p), count, logistic = design.shape, len(places), rows.loss != POISSON
    means, curvatures, directions = np.zeros(n), np.zeros(n), np.empty((n, p))
    shifts, scores = np.zeros((len(starts) - 1, p)), np.zeros((p, count))
    ratios = np.ones((2, count))
    growths, totals = np.exp(places), precision * places
    first, second = np.empty(count), np.empty(count)
    for j in range(len(starts) - 1):
        a, b, whole = edges[j], edges[j + 1], precision
        growth, chance, total = growths[a:b], chances[a:b], totals[a:b]
        most, least = ratios[0, a:b], ratios[1, a:b]
        for i in range(starts[j], starts[j + 1]):
            odds = math.exp(min(eta[i], _LARGEST_ETA) if logistic else eta[i])
            for k in range(b - a):
                x = odds * growth[k]
                rest = 1 / (1 + x) if logistic else 1.0
                first[k] = weight[i] * x * rest
                second[k] = first[k] * rest
                total[k] += first[k]
            means[i], curvatures[i] = _dot(chance, first), _dot(chance, second)
            curvature, whole = curvatures[i], whole + curvatures[i]
            if curvature > 0:
                for k in range(b - a):
                    ratio = second[k] / curvature
                    most[k], least[k] = max(most[k], ratio), min(least[k], ratio)
            for column in range(p):
                x, score = design[i, column], scores[column, a:b]
                shifts[j, column] -= x * curvature
                for k in range(b - a):
                    score[k] += x * first[k]
        for column in range(p):
            shifts[j, column] = shift = shifts[j, column] / whole
            score = scores[column, a:b]
            mean = _dot(chance, score) + shift * _dot(chance, total)
            for k in range(b - a):
                score[k] += shift * total[k] - mean
            for i in range(starts[j], starts[j + 1]):
                directions[i, column] = design[i, column] + shift
    return means, curvatures, directions, shifts, scores, ratios
