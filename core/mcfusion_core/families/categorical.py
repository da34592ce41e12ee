"""One of several unordered levels: each has its own log odds against the first."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_softmax, softmax

from mcfusion_core.glm.bounds.capabilities import ConvexLoss
from mcfusion_core.glm.bounds.curvature import Curvature, lengths, psi, self_concordant_curvature
from mcfusion_core.glm.family import LevelledFamily
from mcfusion_core.glm.links import LOGIT
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import Levels
from mcfusion_core.model.capabilities import HasGradient
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Cube, Mask, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame

# Rows times levels times points, or parameters, that are formed at once.
_VALUES_AT_ONCE = 2**17
_POINTS = 2**6
_BINS_PER_OCTAVE = 2
# Beyond this reach the remainder is of no use, and soon overflows.
_LONGEST_REACH = 100.0


class Categorical(LevelledFamily):
    links = (LOGIT,)
    has_convex_loss = True
    row_cost = 0.4

    def coefficient_names(self, columns: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{column}[{level}]" for level in self.levels[1:] for column in columns)

    def predictors(self, design: Matrix, offset: Vector, coefficients: Matrix) -> Cube:
        """Shape (points, n, levels − 1)."""
        by_level = coefficients.reshape(len(coefficients), -1, design.shape[1])
        eta: Cube = (by_level @ design.T).transpose(0, 2, 1) + offset[..., None]
        return eta

    def expected(self, eta: Cube, extras: Matrix) -> Cube:
        chances: Cube = softmax(np.insert(eta, 0, 0.0, axis=-1), axis=-1)
        return chances

    def log_probability(self, y: Levels, eta: Cube, extras: Matrix) -> Matrix:
        logs: Cube = log_softmax(np.insert(eta, 0, 0.0, axis=-1), axis=-1)
        return logs[:, np.arange(len(y)), y.values.astype(np.int64)]

    def row_curvatures(self, rows: Observations, point: Vector) -> Matrix:
        eta = self.predictors(rows.dense().design, rows.offset, point[None])
        chances = self.expected(eta, np.empty((1, 0)))[0].T
        curvatures: Matrix = rows.weight * chances * (1 - chances)
        return curvatures

    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        return CategoricalLikelihood(description, self, rows)


@dataclass
class CategoricalLikelihood(ConvexLoss, HasGradient):
    description: Description
    family: Categorical
    rows: Observations

    def log_density(self, points: Matrix) -> Vector:
        values = points @ self._score + self._constant
        for block, chunk, eta in self._predictors(points):
            values[chunk] -= _log_totals(eta, block.weight.copy(), 0)[: len(values[chunk])]
        return values

    def gradient(self, points: Matrix) -> Matrix:
        gradient = np.tile(self._score, (len(points), 1))
        for block, chunk, eta in self._predictors(points):
            _log_totals(eta, block.weight.copy(), 1)
            sums = (block.design.T @ eta.reshape(len(eta), -1)).reshape(-1, *eta.shape[1:])
            gradient[chunk] -= sums.T.reshape(eta.shape[2], -1)[: len(gradient[chunk])]
        return gradient

    def _predictors(self, points: Matrix) -> Iterator[tuple[Observations, slice, Cube]]:
        """η of shape (rows, levels − 1, points), a block at a time, padded to whole lanes."""
        others, p = len(self.family.levels) - 1, self.rows.design.shape[1]
        padded = np.zeros((math.ceil(len(points) / lanes.WIDTH) * lanes.WIDTH, others, p))
        padded[: len(points)] = points.reshape(-1, others, p)
        chunks = [slice(start, start + _POINTS) for start in range(0, len(points), _POINTS)]
        columns = [np.array(padded[chunk].T, order="C").reshape(p, -1) for chunk in chunks]
        for block in map(
            self.rows.take, self.rows.blocks(_VALUES_AT_ONCE // _POINTS // others + 1)
        ):
            has_offset = block.offset.any()
            for chunk, coefficients in zip(chunks, columns, strict=True):
                eta = block.design @ coefficients
                if has_offset:
                    eta += block.offset[:, None]
                yield block, chunk, eta.reshape(len(eta), others, -1)

    @cached_property
    def _score(self) -> Vector:
        rows = self.rows
        return np.ravel((self._chosen(rows).T * rows.weight) @ rows.design)

    @cached_property
    def _constant(self) -> float:
        return float((self.rows.weight * self.rows.offset) @ (self.rows.y.values > 0))

    def expand(self, point: Vector) -> Expansion:
        gradient, hessian = np.zeros(len(point)), np.zeros((len(point), len(point)))
        for block in self._blocks(self.rows, len(point)):
            chances, weighted = self._chances(block, point)[:, 1:], block.design.T * block.weight
            gradient += (weighted @ (self._chosen(block) - chances)).T.ravel()
            spread = chances[:, :, None] * block.design[:, None, :]
            hessian -= block_diag(*(weighted @ spread.transpose(1, 0, 2)))
            spread = spread.reshape(len(block), -1)
            hessian += (spread.T * block.weight) @ spread
        return Expansion(float(self.log_density(point[None])[0]), gradient, hessian)

    def curvature(self, frame: Frame, radii: Vector, with_cubic: bool) -> Curvature:
        """A row's drop is log(1 + q), where q = Σ pⱼ (exp(cⱼ · u) − 1 − cⱼ · u) is a Poisson drop.

        Rows are pooled by their leverage Σ pⱼ ‖cⱼ‖², rounded up, which bounds q.
        """
        d, leverages = frame.basis.shape[1], [np.empty(0)]
        for block in self._blocks(self.rows, d):
            c, chances = self._directions(block, frame)
            leverages.append(np.einsum("ij,ijk,ijk->i", chances, c, c))
        bins = np.ceil(np.log2(np.concatenate(leverages) + 1e-12) * _BINS_PER_OCTAVE)
        shares = (
            self._pooled(bins == label, 2 ** (label / _BINS_PER_OCTAVE), frame, radii, with_cubic)
            for label in np.unique(bins)
        )
        return Curvature.zero(d, radii, with_cubic).plus(shares)

    def _pooled(
        self, rows: Mask, leverage: float, frame: Frame, radii: Vector, with_cubic: bool
    ) -> Curvature:
        d, longest = frame.basis.shape[1], 0.0
        hessian = np.zeros((d, d))

        def levels() -> Iterator[tuple[Matrix, Vector, Vector]]:
            nonlocal longest, hessian
            for block in self._blocks(self.rows.take(rows), d):
                c, chances = self._directions(block, frame)
                c, second = c.reshape(-1, d), (chances * block.weight[:, None]).ravel()
                longest = max(longest, lengths(c).max())
                hessian += (c.T * second) @ c
                yield c, second, second

        poisson = self_concordant_curvature(levels(), d, radii, with_cubic)
        # The logarithm lies above its chord, from 0 to the most that q's lower bound can be.
        most = np.minimum(radii**2 * leverage / 2, radii * np.sqrt(leverage))
        least = poisson.least * (np.log1p(most) / most)[:, None, None]
        # It is also within q² / 2 of q, and q ≤ ψ(−‖c‖r) uᵀHu.
        near = longest * radii < _LONGEST_REACH
        error = psi(-longest * radii[near]) ** 2 * radii[near] ** 2 * leverage / 2
        remainder = np.full_like(least, np.inf)
        remainder[near] = poisson.remainder[near] + error[:, None, None] * hessian
        return poisson._replace(least=least, remainder=remainder)

    def _directions(self, block: Observations, frame: Frame) -> tuple[Cube, Matrix]:
        """Each level's cⱼ, its direction less the row's mean, and its chance pⱼ at the origin."""
        levels, d = len(self.family.levels), frame.basis.shape[1]
        z = np.zeros((len(block), levels, d))
        z[:, 1:] = (block.design @ frame.basis.reshape(levels - 1, -1, d)).transpose(1, 0, 2)
        chances = self._chances(block, frame.origin)
        return z - chances[:, None, :] @ z, chances

    def _blocks(self, rows: Observations, width: int) -> Iterator[Observations]:
        size = max(64, _VALUES_AT_ONCE // (max(width, 1) * len(self.family.levels)))
        return rows.dense_blocks(size)

    def _chosen(self, block: Observations) -> Matrix:
        """1 at each row's level: shape (n, levels − 1)."""
        return np.equal.outer(block.y.values, np.arange(1, len(self.family.levels))).astype(float)

    def _chances(self, block: Observations, point: Vector) -> Matrix:
        eta = self.family.predictors(block.design, block.offset, point[None])
        chances: Matrix = self.family.expected(eta, np.empty((1, 0)))[0]
        return chances


@lanes.lane_kernel
def _log_totals(eta: Cube, weight: Vector, with_chances: int) -> Vector:
    """Σ weight · log(1 + Σ exp(η)) for each point. If asked, η becomes weight times the chances."""
    rows, others, points = eta.shape
    table, width = eta.reshape(-1, lanes.WIDTH), points // lanes.WIDTH
    totals, terms = np.zeros((width, lanes.WIDTH)), lanes.table(others)
    for i in range(rows):
        for k in range(width):
            first, top = i * others * width + k, lanes.full(0.0)
            for j in range(others):
                top = lanes.maximum(top, lanes.load(table, first + j * width))
            # Less 1, so that a total that is close to 1 keeps its digits under a large weight.
            rest = lanes.exp(-top) - 1.0
            for j in range(others):
                rest += lanes.store(terms, j, lanes.exp(lanes.load(table, first + j * width) - top))
            if with_chances:
                scale = weight[i] / (1.0 + rest)
                for j in range(others):
                    lanes.store(table, first + j * width, lanes.load(terms, j) * scale)
            else:
                lanes.store(
                    totals, k, lanes.load(totals, k) + weight[i] * (top + lanes.log1p(rest))
                )
    return totals.reshape(-1)
