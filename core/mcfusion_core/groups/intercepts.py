"""Logistic and Poisson rows with group intercepts, integrated to rounding error.

docs/mathematics.md derives the bounds. Below, the sd of the intercepts is τ and λ = 1 / τ².
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcfusion_core.glm.canonical import CanonicalFamily
from mcfusion_core.groups import intercept_kernels as kernels
from mcfusion_core.groups.intercept_moments import NodeMoments, node_moments
from mcfusion_core.groups.quadrature import QuadratureLikelihood
from mcfusion_core.groups.rows import EffectLabel, GroupedRows, HasGroups
from mcfusion_core.model.subposterior import Capability, Description
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.exponential import exp_remainder
from mcfusion_core.numerics.whitening import Frame

_BLOCK_ROWS, _VALUES_AT_ONCE = 2**11, 2**16
# The bounds weigh far nodes more than the density does, so their nodes reach further.
_BOUND_DEPTH = 45.0
# A group's bound is used only if its last nodes add less than this to it.
_NEGLIGIBLE = 1e-9
# A group with less of the whole curvature than this is spared an eigendecomposition.
_SMALL_SHARE = 1e-3
# For the points, far from any mass, that the compiled rule cannot reach.
_FALLBACK_ORDER = 11


class _Nodes(NamedTuple):
    """Of one block of groups at one point."""

    value: float
    edges: Indices
    """Where each group's nodes start."""
    chances: Vector
    moments: NodeMoments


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

    def certified_log_density(self, points: Matrix) -> Vector:
        """NaN where the integrals cannot be had to rounding error."""
        return kernels.log_integrals(*self._rows(self.groups), np.ascontiguousarray(points))

    def effect_labels(self) -> list[EffectLabel]:
        return self.groups.effect_labels()

    def draw_effects(self, points: Matrix, generator: np.random.Generator) -> Matrix:
        points = np.ascontiguousarray(points)
        return kernels.draw_intercepts(*self._rows(self.groups), points, generator).T

    @np.errstate(all="ignore")
    def expand(self, coefficients: Vector, sd: float) -> Expansion:
        """In the coefficients alone, at a fixed τ."""
        p = len(coefficients)
        total, gradient, hessian = 0.0, np.zeros(p), np.zeros((p, p))
        for block in self._blocks:
            value, _, chances, one = self._nodes(block, coefficients, sd, kernels.DEPTH)
            total += value
            gradient += (block.rows.response - one.means) @ block.rows.design
            hessian += _gram(one.scores.T, chances) - _gram(one.directions, one.curvatures)
            hessian -= one.shifts.T @ one.shifts / sd**2
        return Expansion(total, gradient, hessian)

    @np.errstate(all="ignore")
    def least_drop(self, frame: Frame, sd: float, radii: Vector) -> Cube:
        """M of shape (radii, d, d): within each, the drop beyond its linear term is ≥ uᵀ M u."""
        d = frame.basis.shape[1]
        total = np.zeros((len(radii), d, d))
        for block in self._blocks:
            nodes = self._nodes(block, frame.origin, sd, _BOUND_DEPTH)
            total += _least_drop(block, nodes, frame.basis, sd, radii[:, None])
        return total

    def steepest_fall(self) -> float:
        """H: at any β, the log density falls by at most H / 2 for each unit that τ² rises."""
        events, trials = map(self.groups.sums, (self.groups.rows.response, self.groups.rows.weight))
        if not self.logistic:
            return float((events + 0.25).sum())
        return float(np.minimum(np.minimum(events, trials - events) + 0.25, trials / 4).sum())

    @cached_property
    def _blocks(self) -> list[GroupedRows]:
        return self.groups.blocks(_BLOCK_ROWS)

    def _rows(self, block: GroupedRows) -> tuple[int, Matrix, Vector, Vector, Vector, Indices]:
        rows, loss = block.rows, kernels.LOGISTIC if self.logistic else kernels.POISSON
        return loss, rows.design, rows.offset, rows.weight, rows.response, block.starts

    def _nodes(self, block: GroupedRows, coefficients: Vector, sd: float, depth: float) -> _Nodes:
        rows, point = block.rows, np.concatenate([coefficients, [sd]])
        value, edges, places, chances = kernels.posterior_nodes(*self._rows(block), point, depth)
        own = rows.design, rows.design @ coefficients + rows.offset, rows.weight, block.starts
        moments = node_moments(int(self.logistic), *own, sd**-2, edges, places, chances)
        return _Nodes(value, edges, chances, NodeMoments(*moments))


def _least_drop(block: GroupedRows, nodes: _Nodes, basis: Matrix, sd: float, radii: Matrix) -> Cube:
    """The sum of the groups' shares, for a column of radii.

    A share that is of no use is 0, which concavity allows.
    """
    value, edges, chances, one = nodes
    if np.isnan(value):
        return np.full((len(radii), basis.shape[1], basis.shape[1]), np.nan)
    directions, shifts, scores = (
        x @ basis for x in (one.directions, one.shifts / sd, one.scores.T)
    )
    squares, score_squares = (np.einsum("ij,ij->i", x, x) for x in (directions, scores))
    largest = _largest_curvatures(block, directions, one.curvatures) / 2
    starts, owner = edges[:-1], np.repeat(np.arange(len(block)), edges[1:] - edges[:-1])
    fall = 1 - one.ratios[1]
    change = np.maximum(one.ratios[0] - 1, fall)
    curvatures = one.curvatures * exp_remainder(-np.sqrt(squares) * radii)
    trace = block.sums(curvatures * squares, axis=1)
    reach = np.sqrt(score_squares) * radii + fall * largest[owner] * radii**2
    weights = chances * exp_remainder(reach)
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
    return shares - _gram(scores, np.where(useful[:, owner], weights * (1 + split[:, owner]), 0))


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
    """One for each row of `weights`, if it has several."""
    if weights.ndim > 1 and weights.size * rows.shape[1] > _VALUES_AT_ONCE:
        return np.array([_gram(rows, own) for own in weights])
    return (rows.T * weights[..., None, :]) @ rows
