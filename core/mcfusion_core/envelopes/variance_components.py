"""A normal linear model as a function of its variances, with the coefficients integrated out.

What is left is −½ log|V| − ½ rᵀV⁻¹r, where V is linear in the variances a. The first term is
convex in a and the second is concave, which is all that `variance_envelope` needs.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mcfusion_core.costs import Work
from mcfusion_core.errors import Improper, Unsuitable
from mcfusion_core.expressions.density import Density
from mcfusion_core.glm.bounds.normal_blocks import NormalBlock, NormalSums
from mcfusion_core.groups.rows import chunks
from mcfusion_core.numerics import batched
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector

# Added to the diagonal, relative to it, so that rounding cannot make a sum of squares indefinite.
_JITTER = 1e-14
# Stands for a variance of zero, where the terms have a limit but their parts do not.
_TINY = 1e-60
_VALUES_AT_ONCE = 2**17


class Terms(NamedTuple):
    """At n values of the variances."""

    convex: Vector
    concave: Vector
    root: Cube
    """The Cholesky factor of the weighted sums of products, of shape (n, p + 1, p + 1)."""
    variances: Matrix
    """Of each block's residuals."""


class VarianceComponents:
    def __init__(
        self,
        sums: Sequence[NormalSums],
        prior: Density,
        sds: Sequence[str],
        effects: Mapping[str, str],
    ) -> None:
        """`prior` is on β. `effects` gives the sd of each coefficient that is a sampled effect."""
        self.sds, self.names = tuple(sds), prior.space.names
        blocks = _merged(sums, self.names)
        alone = (x.loadings for x in blocks if not x.known and len(x.loadings) == 1)
        self.residual_sds = {name for loadings in alone for name in loadings}
        """Those that leave some residuals with no variance if they are zero."""
        blocks += _effect_priors(self.names, effects)
        self.counts = np.array([block.size for block in blocks] + [0.0])
        self.known = np.array([block.known for block in blocks] + [1.0])
        self.loadings = np.array(
            [[block.loadings.get(name, 0.0) for name in sds] for block in blocks]
            + [[0.0] * len(sds)]
        )
        self._factors = [*(block.factor for block in blocks), _prior_factor(prior)]
        centre = prior.quadratic.centre if prior.quadratic else np.zeros(len(self.names))
        residuals = self._factors[-1] @ np.append(centre, -1.0)
        self._prior_peak = float(prior.log_density(centre[None])[0] + residuals @ residuals / 2)
        self._is_effect = np.array([name in effects for name in self.names])
        self.typical = self._typical_variance()
        self.recentre(np.full(len(sds), self.typical))

    def recentre(self, variances: Vector) -> None:
        """Whiten at these variances, so that sums of products keep their digits."""
        p, fixed = len(self.names), np.flatnonzero(~self._is_effect)
        weights = (self.known + self.loadings @ variances) ** -0.5
        stacked = np.vstack([factor * w for factor, w in zip(self._factors, weights, strict=True)])
        rest = np.setdiff1d(np.arange(p + 1), fixed)
        upper = _triangular(np.vstack([stacked, np.zeros((p + 1, p + 1))])[:, [*fixed, *rest]])
        square = upper[: len(fixed), : len(fixed)]
        if (loose := np.abs(np.diag(square)) <= 1e-13 * np.linalg.norm(square, axis=0)).any():
            name = self.names[fixed[loose.argmax()]]
            raise Improper(f"cannot be normalised, since nothing determines {name}")
        # Effects keep their own axes, or a tiny sd would swamp the other directions.
        self.basis = np.eye(p + 1)
        self.basis[np.ix_(fixed, fixed)] = inverse = np.linalg.inv(square)
        self.basis[np.ix_(fixed, rest)] = -inverse @ upper[: len(fixed), len(fixed) :]
        self.grams = np.array([x.T @ x for x in (factor @ self.basis for factor in self._factors)])

    @property
    def log_constant(self) -> float:
        """What the sum of the `terms` lacks of being the log of the integral over β."""
        volume = float(np.linalg.slogdet(self.basis)[1])
        return self._prior_peak + volume + len(self.names) / 2 * math.log(2 * math.pi)

    @property
    def nanoseconds(self) -> float:
        """For each point."""
        p, blocks = len(self.basis), len(self.counts)
        work = Work(values=20 + 1.2 * p * p + blocks, products=p**3 + 2.5 * blocks * p * p)
        return work.nanoseconds

    def chunks(self, count: int) -> Iterator[slice]:
        return chunks(count, max(self.grams[0].size, len(self.counts)), _VALUES_AT_ONCE)

    def terms(self, variances: Matrix) -> Terms:
        """At variances of shape (n, sds)."""
        totals = self.known + np.maximum(variances, _TINY * self.typical) @ self.loadings.T
        size = len(self.basis)
        sums = (1 / totals) @ self.grams.reshape(-1, size * size)
        sums[:, :: size + 1] *= 1 + _JITTER * size
        sums[:, -1] += 1e-300  # The outcome may be fitted exactly.
        try:
            root = np.linalg.cholesky(sums.reshape(-1, size, size))
        except np.linalg.LinAlgError:
            raise Unsuitable("is too ill-conditioned for an envelope") from None
        convex = -np.log(totals) @ self.counts / 2 - batched.half_log_determinant(root[:, :-1, :-1])
        return Terms(convex, -(root[:, -1, -1] ** 2) / 2, root, totals)

    def slopes(self, terms: Terms) -> Matrix:
        """The gradient of the concave term in the variances: shape (n, sds)."""
        best = self._solved(terms.root, np.zeros((len(terms.root), len(self.names))))
        squares = (best[:, :, None] * best[:, None]).reshape(len(best), -1)
        squares = squares @ self.grams.reshape(len(self.grams), -1).T
        slopes: Matrix = (squares / terms.variances**2) @ self.loadings / 2
        return slopes

    def draw_coefficients(self, root: Cube, generator: np.random.Generator) -> Matrix:
        """One exact draw of β for each factor in `root`."""
        noise = generator.standard_normal((len(root), len(self.names)))
        return (self._solved(root, noise) @ self.basis.T)[:, :-1]

    def _solved(self, root: Cube, noise: Matrix) -> Matrix:
        """(β, −1) in the working coordinates, at the conditional mean plus this whitened noise."""
        solved = batched.solve_transposed(root[:, :-1, :-1], root[:, -1, :-1] + noise)
        return np.column_stack([solved, -np.ones(len(root))])

    def _typical_variance(self) -> float:
        """Of the outcome about its least-squares fit, or failing that of the outcome itself."""
        loads = self.loadings.sum(1)
        data = [x / math.sqrt(load) for x, load in zip(self._factors, loads, strict=True) if load]
        table = np.vstack(data)
        design = table[:, :-1] / (np.linalg.norm(table[:, :-1], axis=0) + 1e-150)
        residuals = table[:, -1] - design @ np.linalg.lstsq(design, table[:, -1])[0]
        total = max(residuals @ residuals, 1e-20 * (table[:, -1] @ table[:, -1]))
        return float(total / self.counts.sum()) or 1.0


def _merged(sums: Sequence[NormalSums], names: Sequence[str]) -> list[NormalBlock]:
    """One block for each variance, with a column for each of `names` and then the outcome."""
    alike = defaultdict(list)
    for share in sums:
        columns = [*map(names.index, share.coefficients), len(names)]
        for block in share.blocks:
            factor = np.zeros((len(block.factor), len(names) + 1))
            factor[:, columns] = block.factor
            if block.size or len(factor):
                alike[block.known, *sorted(block.loadings.items())].append(
                    block._replace(factor=factor)
                )
    return [
        blocks[0]._replace(
            factor=_triangular(np.vstack([block.factor for block in blocks])),
            size=sum(block.size for block in blocks),
        )
        for blocks in alike.values()
    ]


def _effect_priors(names: Sequence[str], effects: Mapping[str, str]) -> Iterator[NormalBlock]:
    for sd in dict.fromkeys(effects.values()):
        columns = [j for j, name in enumerate(names) if effects.get(name) == sd]
        yield NormalBlock(np.eye(len(names) + 1)[columns], len(columns), {sd: 1.0})


def _prior_factor(prior: Density) -> Matrix:
    """The prior on β as residuals of variance 1."""
    if (quadratic := prior.quadratic) is None:
        return np.zeros((0, prior.space.dimension + 1))
    unit = np.sqrt(np.diag(quadratic.precision).clip(0))
    unit[unit == 0] = 1.0
    values, axes = np.linalg.eigh(quadratic.precision / np.outer(unit, unit))
    pull, kept = (quadratic.slope / unit) @ axes, values > 1e-15 * len(values)
    if np.abs(pull[~kept]).max(initial=0) > 1e-6 * (1 + np.abs(pull).max()):
        raise Unsuitable("has a prior that rises without limit in some direction")
    roots = np.sqrt(values[kept])
    factor = roots[:, None] * axes[:, kept].T * unit
    return np.column_stack([factor, factor @ quadratic.centre + pull[kept] / roots])


def _triangular(table: Matrix) -> Matrix:
    return np.asarray(np.linalg.qr(table, mode="r"))
