"""Whether the product has a finite integral, means and variances. Draws cannot show any of these.

`study_tails` serves every method. It follows each parameter outwards on both sides, in a straight
line and along the ridge. Mass is counted for each unit of log distance on the user's scale, so a
tail is finite if that mass keeps falling, and has a moment if it falls faster than that power of
the parameter grows. `smc` adds `check_rays` at each mode and `check_ridges` on its draws.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mcfusion_core.errors import Improper
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.optimiser import local_scales
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.smc.search.modes import Mode, improper_along
from mcfusion_core.smc.search.ridge import Ridge
from mcfusion_core.smc.target import Target
from mcfusion_core.text import listed

# The distances, in standard deviations, at which each ray is evaluated.
_RADII = 4.0 ** np.arange(1, 17)
# Values of z at which a bounded parameter is tried. Beyond the first, eᶻ overflows.
_EDGES = np.array([690.0, 300.0, 100.0, 30.0])
# A tail has died out once its log mass is this far below the mode's log density.
_DIED_OUT = 40.0
# The mass is estimated along at most this many of the rays that never die out.
_MAX_RAYS = 6
# A curved ridge costs a search for a mode at each doubling of the distance, so few are traced.
_MAX_RIDGES = 2
_MAX_TRACED_DIMENSION = 30
_DOUBLINGS = 16
# The furthest particle's distance over the median distance. A normal gives about 5.
_LONG_TAIL_RATIO = 7.0
# How far a straight line goes: in standard deviations, or in z for a bounded parameter.
_FREE_LINE: Vector = 4.0 ** np.array([4, 7, 10, 13, 16])
_BOUNDED_LINE: Vector = np.array([10.0, 20.0, 30.0, 60.0, 120.0])
# A ridge is followed in steps that grow from this many standard deviations.
_FIRST_STEP, _FREE_STEPS = 8.0, 9
_LONGEST_BOUNDED_STEP, _FURTHEST_BOUNDED = 6.0, 30.0
# A ridge is left once its share of every variance has fallen by this much, in logs. Where a second
# mode is unlikely, any fall will do.
_NEGLIGIBLE_FALL = 12.0
# With more than this many parameters, only so many of the heaviest tails are checked.
_FEW_PARAMETERS, _MAX_TAILS = 4, 8
# Mass at distance r must fall as r to minus this power. Towards a bound, a vague prior is slower.
_MIN_DECAY, _MIN_BOUNDED_DECAY = 0.02, 1e-4
# A standard deviation of fewer steps of floating point than this has collapsed.
_COLLAPSED = 256.0
# Distances in z by which a scale is raised, to see whether it is the cause.
_WAY_BACK: Vector = np.arange(10.0, 720.0, 20.0)


@dataclass
class Tails:
    """What is infinite, by parameter."""

    mass: dict[str, str] = field(default_factory=dict)
    """With where it is, such as "0" or "∞"."""
    mean: set[str] = field(default_factory=set)
    variance: set[str] = field(default_factory=set)

    @property
    def warnings(self) -> list[str]:
        if self.mass:
            ends = " or ".join(f"{listed([name])} goes to {end}" for name, end in self.mass.items())
            return [
                f"The product cannot be normalised: it holds infinite mass as {ends}. The draws "
                "describe only the region around its mode; use a proper prior."
            ]
        warnings = []
        if self.mean:
            warnings.append(
                f"The tails of {listed(sorted(self.mean))} are too heavy for a mean to exist, so "
                "the mean, sd and mcse are meaningless; use the quantiles."
            )
        if rest := self.variance - self.mean:
            warnings.append(
                f"The tails of {listed(sorted(rest))} are too heavy for a variance to exist, so "
                "the sd and mcse are meaningless; use the quantiles."
            )
        return warnings


class _Place(NamedTuple):
    """A point in a tail."""

    log_distance: float
    log_mass: float
    log_sizes: Vector
    """How far each parameter is from its mode there, on the user's scale."""


@np.errstate(all="ignore")
def study_tails(target: Target, frame: Frame) -> Tails:
    """`frame` is at a mode. Raises `Improper` if a tail outweighs it, and so leaves no answer."""
    tails, study = Tails(), _TailSearch(target, frame)
    study.check_collapse()
    sides = [(j, 2 * upper - 1) for j, upper in np.argwhere(~target.normal_tails.T).tolist()]
    if not sides:
        return tails
    for side, near, far in study.lines(sides):
        study.judge(tails, *side, near, far)
    # Under a proper prior no ridge holds infinite mass, and the draws show a heavy tail.
    supports = target.problem.specification.held_priors
    if not target.may_cancel and all(supports.get(name) for name in target.names):
        return tails
    for side in study.heaviest(sides):
        if ends := study.ridge(*side):
            study.judge(tails, *side, *ends)
    return tails


class _TailSearch:
    def __init__(self, target: Target, frame: Frame) -> None:
        self.target, self.frame, self.space = target, frame, target.problem.space
        self.bounded = target.bounded
        self.sds = np.linalg.norm(frame.basis, axis=1)
        self.conditional_sds = 1 / np.linalg.norm(frame.inverse, axis=0)
        self.centre = self.space.constrain(frame.origin[None])[0]
        self.units = self.sds * np.abs(self.space.slopes(frame.origin[None])[0][0])
        self.negligible_fall = 0.0 if target.is_likely_unimodal else _NEGLIGIBLE_FALL
        self.height = float(target.log_density(frame.origin[None])[0])

    def lines(
        self, sides: list[tuple[int, int]]
    ) -> Iterator[tuple[tuple[int, int], _Place, _Place]]:
        """The two furthest places on each straight line that falls no faster than a low power."""
        d, rows = len(self.sds), np.arange(len(sides))
        columns, signs = np.transpose(sides)
        bounded = self.bounded[columns, None]
        offsets = np.where(bounded, _BOUNDED_LINE, _FREE_LINE * self.sds[columns, None])
        points = np.tile(self.frame.origin, (len(sides), offsets.shape[1], 1))
        points[rows, :, columns] += signs[:, None] * offsets
        values, distances = self.target.log_density_or_nan(points), np.log(offsets)
        distances, suspects = np.where(bounded, offsets, distances), []
        for row in rows:
            pair = np.flatnonzero(~np.isnan(values[row]))[-2:]
            if len(pair) == 2 and np.isfinite(values[row, pair]).all():
                slope = np.diff(values[row, pair])[0] / np.diff(distances[row, pair])[0]
                suspects += [(-slope, row, pair)] if slope > -d - 3 else []
        for _, row, pair in sorted(suspects, key=lambda suspect: suspect[:2])[:_MAX_TAILS]:
            near, far = (self._on_line(columns[row], points[row, k], values[row, k]) for k in pair)
            yield sides[row], near, far

    def _on_line(self, column: int, point: Vector, height: float) -> _Place:
        axes = np.delete(np.diag(self.conditional_sds), column, axis=0)
        scales = local_scales(self.target, point, height, axes)[0] if len(axes) else np.empty(0)
        sds = scales * np.delete(self.conditional_sds, column)
        return self._place(column, point, height + np.log(sds).sum(), sds)

    def heaviest(self, sides: list[tuple[int, int]]) -> list[tuple[int, int]]:
        """The sides whose ridges are worth following. A bounded parameter's tend to bend."""
        if len(self.sds) == 1:
            return sides if self.bounded[0] else []
        if len(self.sds) <= _FEW_PARAMETERS:
            return sides
        columns, signs = np.transpose(sides)
        steps = self.frame.basis[columns] @ self.frame.basis.T / self.sds[columns, None]
        points = self.frame.origin + _FIRST_STEP * signs[:, None] * steps
        falls = self.height - self.target.log_density(points)
        heavy = np.flatnonzero((falls < _FIRST_STEP**2 / 4) | self.bounded[columns])
        return [sides[k] for k in heavy[np.argsort(falls[heavy], kind="stable")][:_MAX_TAILS]]

    def ridge(self, column: int, sign: int) -> tuple[_Place, _Place] | None:
        """Two far places on it, unless its mass becomes negligible or its mode is lost first."""
        ridge, places = Ridge(self.target, self.frame, column), list[_Place]()
        peak = self.height + self.frame.log_volume
        for offset in self._offsets(column):
            value = self.frame.origin[column] + sign * offset
            if (mode := ridge.at(value)) is None or mode.flat:
                break
            sds = np.linalg.norm(mode.frame.basis, axis=1)
            point = np.insert(mode.frame.origin, column, value)
            if (sds < _COLLAPSED * np.spacing(np.abs(mode.frame.origin))).any():
                break
            places.append(place := self._place(column, point, mode.log_mass, sds))
            if place.log_mass + 2 * place.log_sizes.max() < peak - self.negligible_fall:
                return None
        # A ridge that was lost early may have been cut off by the density itself.
        if len(places) < 3 or places[-1].log_distance - places[0].log_distance < 12:
            return None
        near, far = places[-3], places[-1]
        if far.log_mass > max(peak, places[-2].log_mass) and places[-2].log_mass > near.log_mass:
            raise self._improper(column, sign)
        return near, far

    def _offsets(self, column: int) -> Iterator[float]:
        offset = _FIRST_STEP * self.sds[column]
        if not self.bounded[column]:
            yield from offset * 6.0 ** np.arange(_FREE_STEPS)
            return
        offset = min(offset, _LONGEST_BOUNDED_STEP)
        while offset <= _FURTHEST_BOUNDED:
            yield offset
            offset += min(2 * offset, _LONGEST_BOUNDED_STEP)

    def _place(self, column: int, point: Vector, log_mass: float, sds: Vector) -> _Place:
        """`log_mass` is for each unit of z, and `sds` are those of the other parameters."""
        offset = abs(point[column] - self.frame.origin[column])
        if not self.bounded[column]:
            offset = math.log(offset)
            log_mass += offset
        sizes = np.abs(self.space.constrain(point[None])[0] - self.centre)
        sizes += np.where(self.bounded, 0.0, np.insert(sds, column, 0.0))
        return _Place(offset, log_mass, np.log1p(sizes / self.units))

    def judge(self, tails: Tails, column: int, sign: int, near: _Place, far: _Place) -> None:
        span, decay = far.log_distance - near.log_distance, near.log_mass - far.log_mass
        names, growth = np.array(self.space.names), far.log_sizes - near.log_sizes
        if decay < span * (_MIN_BOUNDED_DECAY if self.bounded[column] else _MIN_DECAY):
            tails.mass[self.space.names[column]] = self._end(column, sign)
        for power, found in ((1, tails.mean), (2, tails.variance)):
            infinite = (growth > 0.1 * span) & (decay < (power + _MIN_DECAY) * growth)
            found.update(names[infinite].tolist())

    def check_collapse(self) -> None:
        """A search for the mode follows a scale towards its bound until floating point stops it."""
        point, d = self.frame.origin, len(self.sds)
        collapsed = self.conditional_sds < _COLLAPSED * np.spacing(np.abs(point))
        collapsed |= self.conditional_sds < 1e-100
        if not collapsed.any():
            return
        axes = np.diag(self.conditional_sds)[collapsed]
        for column in np.flatnonzero(self.bounded & ~collapsed).tolist():
            for back in point + np.outer(_WAY_BACK, np.eye(d)[column]):
                height = float(self.target.log_density(back[None])[0])
                if (
                    height > -np.inf
                    and local_scales(self.target, back, height, axes)[0].max() > 100
                ):
                    raise self._improper(column, -1)

    def _end(self, column: int, sign: int) -> str:
        far = np.full((1, len(self.sds)), sign * np.inf)
        return f"{self.space.constrain(far)[0, column]:g}".replace("inf", "∞")

    def _improper(self, column: int, sign: int) -> Improper:
        name = self.space.names[column]
        if column not in (self.target.funnel_scales or ()) or self._end(column, sign) != "0":
            return _improper_in(self.target, [column])
        error = Improper(f"cannot be normalised, since it grows without limit as {name} falls")
        error.cure = (
            "the model fits many outcomes exactly, as when they are tied, so use another "
            f"family, or give {name} a lower bound under `parameters`"
        )
        return error


@np.errstate(all="ignore")
def check_rays(target: Target, mode: Mode) -> None:
    """Follow each parameter and each axis outwards, and weigh the tails that never die out."""
    frame, d = mode.frame, len(target.names)
    if target.held_by_priors.all():
        return
    if target.problem.product.remote_factors:
        _check_edges(target, mode)
    coordinates, held = np.diag(1 / np.linalg.norm(frame.inverse, axis=0)), target.held_by_priors
    searched = [(coordinates, coordinates[~held])]
    if not (held.any() and (held | target.bounded).all()):
        searched.append((frame.basis.T, frame.basis.T))
    for axes, followed in searched:
        rays = np.vstack([followed, -followed])
        log_densities, last = _follow(target, mode, rays)
        suspects = np.flatnonzero(last >= 1)
        ranked = suspects[np.argsort(-log_densities[suspects, last[suspects]], kind="stable")]
        endless = np.zeros(d)
        for ray in ranked[:_MAX_RAYS]:
            pair = [max(last[ray] - 3, 0), last[ray]]
            near, far = (
                _log_mass(target, frame.origin + _RADII[k] * rays[ray], log_densities[ray, k], axes)
                for k in pair
            )
            decay = (near - far) / math.log(_RADII[pair[1]] / _RADII[pair[0]])
            if decay < _MIN_DECAY and far > mode.log_density - _DIED_OUT:
                endless += np.abs(rays[ray])
        if endless.any():
            target.check_defined_around(frame.origin)
            raise improper_along(target, endless, frame.basis)


def _check_edges(target: Target, mode: Mode) -> None:
    """Owners work on the user's scale, where floating point cuts off a tail towards a bound."""
    bounded = np.flatnonzero(target.bounded)
    if not len(bounded):
        return
    points = np.tile(mode.frame.origin, (len(bounded), 2, len(_EDGES), 1))
    points[np.arange(len(bounded)), :, :, bounded] = np.outer([-1, 1], _EDGES)
    values = target.log_density_or_nan(points)
    outermost = np.take_along_axis(values, (~np.isnan(values)).argmax(2)[..., None], 2)
    if len(cut := bounded[(outermost > mode.log_density - 5).any((1, 2))]):
        raise _improper_in(target, cut)


def check_ridges(target: Target, z: Matrix) -> None:
    """A tail may curve away from every ray, so trace those that the particles have run along."""
    middle = np.median(z, axis=0)
    if not 1 < len(middle) <= _MAX_TRACED_DIMENSION:
        return
    reaches = np.abs(z - middle).max(0) / (np.median(np.abs(z - middle), axis=0) + 1e-300)
    suspects = [j for j in np.argsort(-reaches)[:_MAX_RIDGES] if reaches[j] > _LONG_TAIL_RATIO]
    if endless := [j for j in suspects if _endless(target, z, middle, j)]:
        raise _improper_in(target, endless)


def _endless(target: Target, z: Matrix, middle: Vector, column: int) -> bool:
    """Double the parameter's distance again and again, and find the ridge each time."""
    furthest = z[np.abs(z[:, column] - middle[column]).argmax()]
    reach, masses = furthest[column] - middle[column], list[float]()
    ridge = Ridge(target, Frame(furthest, np.eye(len(middle))), column)
    for doubling in range(_DOUBLINGS):
        if (mode := ridge.at(middle[column] + reach * 2**doubling)) is None:
            return False
        masses.append(mode.log_mass + doubling * math.log(2))
        if masses[-1] < masses[0] - 3 - len(middle) / 2:
            return False
    first, second = np.array_split(masses, 2)
    return bool(first.mean() - second.mean() < _MIN_DECAY * math.log(2) * len(first))


def _follow(target: Target, mode: Mode, rays: Matrix) -> tuple[Matrix, Indices]:
    """Log densities along each ray, and the last radius that gave a number; −1 if it died out."""
    log_densities = np.full((len(rays), len(_RADII)), np.nan)
    last, alive = np.full(len(rays), -1), np.arange(len(rays))
    for k, radius in enumerate(_RADII):
        values = target.log_density_or_nan(mode.frame.origin + radius * rays[alive])
        floor = mode.log_density - _DIED_OUT - rays.shape[1] * math.log(radius)
        log_densities[alive, k] = values
        last[alive[values < floor]] = -1
        alive = alive[np.isfinite(values) & (values >= floor)]
        last[alive] = k
        if not len(alive):
            break
    return log_densities, last


def _log_mass(target: Target, point: Vector, log_density: float, axes: Matrix) -> float:
    return log_density + float(np.log(local_scales(target, point, log_density, axes)[0]).sum())


def _improper_in(target: Target, columns: Indices | list[int]) -> Improper:
    identity = np.eye(len(target.names))
    return improper_along(target, identity[columns].sum(0), identity)
