"""An envelope that follows each level of a factor through its own skew.

A Gaussian hat loses a share of its proposals to every sparse level, and the losses multiply. Here
the other parameters γ are drawn from a `Hat`, and then each level's t from a table of its own.
docs/mathematics.md has the derivation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from mcfusion_core.envelopes.hat import Hat, Integrated, Proposals
from mcfusion_core.envelopes.level_tables import LevelTables
from mcfusion_core.errors import Unsuitable
from mcfusion_core.glm.bounds.capabilities import HasLevels
from mcfusion_core.glm.bounds.curvature import lengths
from mcfusion_core.glm.bounds.level_sums import LevelGrid, LevelSums
from mcfusion_core.model.problem import Product
from mcfusion_core.model.requests import DensityRequest
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame, whitening
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.runtime.streams import Stream

# Where each level's drop is first looked at, in its standard deviations.
_PROBES: Vector = 2.0 ** np.array([-6, -4, -3, -2, -1, 0, 1, 2, 4, 7])
# Knots on each side, by the root of twice the drop. For a normal the inner spacing loses the
# least. The outer ones serve large radii.
_ROOTS: Vector = np.append(math.sqrt(3) * ndtri(0.5 + np.arange(1, 17) / 33), [5, 7, 10, 16, 40])
# Rows are held to their least curvature out to this knot, at about one standard deviation.
_TYPICAL = 7
# Radii of γ, as multiples of √k.
_RADII: Vector = 2.0 ** (np.arange(-2, 24) / 4)
_PILOT = 2_000

KNOTS = 2 * (len(_PROBES) + len(_ROOTS))
"""At so many points an owner evaluates each row while the hat is fitted."""


@dataclass(frozen=True)
class LevelHat:
    """It has the methods of a `Hat`, in the same whitened coordinates u."""

    marginal: Hat
    """Of γ."""
    tables: LevelTables
    """The density of t in each of the marginal's shells."""
    to_u: Matrix
    """u = (γ, t) · to_u."""
    kept: float
    """About this share of the marginal's proposals land in their shells. The rest cost little, so
    they are not counted as proposals."""
    log_target: float
    """Roughly the mass that lies under it, for tuning."""

    @property
    def log_mass(self) -> float:
        volume = float(np.linalg.slogdet(self.to_u)[1])
        return self.marginal.log_mass + volume + math.log(self.kept)

    @property
    def levels(self) -> int:
        return len(self.tables.anchors)

    def depth(self, u: Matrix) -> Vector:
        gamma, t = np.split(np.linalg.solve(self.to_u.T, u.T).T, [-self.levels], axis=1)
        tables, stretch = self._shells(gamma)
        of_levels = self.tables.depth(tables, t / stretch[:, None])
        depth: Vector = self.marginal.depth(gamma) + of_levels + self.levels * np.log(stretch)
        return depth

    def draw(self, count: int, generator: np.random.Generator) -> Proposals:
        gamma, depth, _ = self.marginal.draw(math.ceil(count / self.kept), generator)
        tables, stretch = self._shells(gamma)
        t, of_levels = self.tables.draw(tables, generator)
        u = np.vstack([gamma.T, t.T * stretch]).T @ self.to_u
        return Proposals(u, depth + of_levels + self.levels * np.log(stretch), len(u))

    def _shells(self, gamma: Matrix) -> tuple[Indices, Vector]:
        """Beyond the last shell, its table serves, stretched in proportion to ‖γ‖."""
        radii, outer = lengths(gamma), np.array([shell.outer for shell in self.marginal.shells])
        return outer[:-1].searchsorted(radii), np.maximum(radii / outer[-1], 1.0)


def fit_level_hat(product: Product, executor: Executor, frame: Frame, mode: Expansion) -> LevelHat:
    """`mode` is the expansion at the frame's origin. Every remote factor must have `HasLevels`."""
    space, owners = product.space, product.remote_factors
    prior = -product.closed_form.expand(frame.origin).hessian
    likelihood = -mode.hessian - prior
    overlaps = np.any(executor.ask(owners, FindOverlaps(space.names)), axis=0)
    levels = _sparsest_levels(overlaps, np.diag(likelihood))
    rest = np.setdiff1d(np.arange(space.dimension), levels)
    precisions, rest_prior = _split_prior(prior, levels, rest)

    # Each level's coefficient is t_j + shifts[j] · γ, which leaves no curvature between t and γ.
    curvatures, cross = np.diag(likelihood)[levels] + precisions, likelihood[np.ix_(levels, rest)]
    if not (curvatures > 0).all():
        raise Unsuitable("has a level with neither rows nor a prior of its own")
    marginal = likelihood[np.ix_(rest, rest)] + rest_prior - cross.T @ (cross / curvatures[:, None])
    basis = np.zeros((space.dimension, len(rest)))
    basis[rest] = root = whitening(marginal, [space.names[j] for j in rest])
    basis[levels] = shifts = -cross @ root / curvatures[:, None]
    slope, radii = mode.gradient @ basis, math.sqrt(len(rest)) * _RADII

    def sums_at(knots: Matrix) -> LevelSums:
        typical = knots[:, knots.shape[1] // 2 + np.array([-_TYPICAL, _TYPICAL])]
        grid = LevelGrid(levels, knots, typical)
        request = SumLevels(space.names, Frame(frame.origin, basis), grid, radii)
        sums = LevelSums.sum(executor.ask(owners, request))
        return _with_priors(sums, knots, precisions, shifts, mode.gradient[levels])

    sums = sums_at(knots := _knots(sums_at, curvatures**-0.5))
    tables = LevelTables.under(knots, sums, radii)
    log_masses, lowest = tables.log_masses.sum(1), tables.lowest.sum(1)
    least = sums.least + root.T @ rest_prior @ root / 2
    balls = [
        Hat.at(radius, least[k], slope, Integrated(len(levels), log_masses[k], lowest[k]))
        for k, radius in enumerate(radii)
    ]
    if (hat := Hat.layered(balls)) is None:
        raise Unsuitable("is too flat in some direction for an envelope")
    kept = (len(hat.draw(_PILOT, Stream(0).generator())[0]) + 1) / (_PILOT + 1)
    to_u = (frame.inverse @ np.hstack([basis, np.eye(space.dimension)[:, levels]])).T
    log_target = LevelTables.under(knots, sums, np.zeros(1)).log_masses.sum()
    log_target += len(rest) / 2 * math.log(2 * math.pi) + np.linalg.slogdet(to_u)[1]
    return LevelHat(hat, tables.normalised(len(hat.shells)), to_u, kept, log_target)


def _sparsest_levels(overlaps: Matrix, information: Vector) -> Indices:
    """Columns of zeros and ones, of which no row has two. At least one column is left out."""
    chosen: list[int] = []
    for column in np.argsort(information, kind="stable")[:-1].tolist():
        if not overlaps[column, [column, *chosen]].any():
            chosen.append(column)
    if not chosen:
        raise Unsuitable("has no factor")
    return np.sort(chosen)


def _split_prior(prior: Matrix, levels: Indices, rest: Indices) -> tuple[Vector, Matrix]:
    """A precision for each level and one for the rest, whose sum is at most the prior's."""

    def marginal(precision: Matrix, kept: Indices, others: Indices) -> Matrix:
        units = np.sqrt(np.abs(np.diag(precision)[others])) + 1e-150
        cross = precision[np.ix_(kept, others)] / units
        inverse = np.linalg.pinv(precision[np.ix_(others, others)] / np.outer(units, units))
        left: Matrix = precision[np.ix_(kept, kept)] - cross @ inverse @ cross.T
        return left

    of_levels = marginal(prior, levels, rest)
    precisions = np.diag(of_levels) * (np.diag(of_levels) > 1e-9 * np.diag(prior)[levels])
    if len(held := np.flatnonzero(precisions)):
        scaled = of_levels[np.ix_(held, held)] / np.sqrt(np.outer(*[precisions[held]] * 2))
        # A little is left over, so that the second inverse is not one of rounding errors.
        precisions *= max(0.0, 0.999 * np.linalg.eigvalsh(scaled)[0])
    left = prior.copy()
    left[levels, levels] -= precisions
    return precisions, marginal(left, rest, levels)


def _with_priors(
    sums: LevelSums, knots: Matrix, precisions: Vector, shifts: Matrix, gradient: Vector
) -> LevelSums:
    """A level's prior is one more row, of constant curvature. `gradient` is left at the mode."""
    pulls = precisions[:, None] * knots
    return sums._replace(
        drops=sums.drops + (pulls / 2 - gradient[:, None]) * knots,
        slopes=sums.slopes + pulls - gradient[:, None],
        scores=sums.scores + pulls[..., None] * shifts[:, None],
        grams=sums.grams + precisions[:, None, None] * shifts[:, None] * shifts[..., None],
        least=sums.least + (shifts.T * precisions) @ shifts / 2,
    )


def _knots(sums_at: Callable[[Matrix], LevelSums], sds: Vector) -> Matrix:
    """Any would be valid. These follow each level's own shape."""
    drops = sums_at(np.outer(sds, np.concatenate([-_PROBES[::-1], _PROBES]))).drops
    log_roots = np.log(2 * np.nan_to_num(drops, nan=1e6).clip(1e-12, 1e6)) / 2
    sides = [
        [np.interp(np.log(_ROOTS), np.maximum.accumulate(row), np.log(_PROBES)) for row in side]
        for side in (log_roots[:, len(_PROBES) - 1 :: -1], log_roots[:, len(_PROBES) :])
    ]
    # Kept apart, where a slow tail has put several at the last probe.
    left, right = np.exp(np.array(sides) + 1e-3 * _ROOTS) * sds[:, None]
    return np.hstack([-left[:, ::-1], np.zeros((len(sds), 1)), right])


@dataclass(frozen=True)
class FindOverlaps(DensityRequest[HasLevels, Matrix]):
    """Which of its columns are all 0 and 1, and which share a row."""

    def answer(self, owner: HasLevels) -> Matrix:
        columns, overlaps = self.columns(owner), np.zeros((len(self.parameters),) * 2)
        overlaps[np.ix_(columns, columns)] = owner.overlaps()
        return overlaps


@dataclass(frozen=True)
class SumLevels(DensityRequest[HasLevels, LevelSums]):
    """For each level of a factor with many sparse ones: its loss, slopes and curvatures at many
    values of its coefficient, and the scatter of its design. These say much about a small level."""

    frame: Frame
    grid: LevelGrid
    radii: Vector

    def answer(self, owner: HasLevels) -> LevelSums:
        columns, position = self.columns(owner), np.full(len(self.parameters), -1)
        position[columns] = np.arange(len(columns))
        grid = self.grid._replace(columns=position[self.grid.columns])
        return owner.level_sums(self.frame.rows(columns), grid, self.radii)
