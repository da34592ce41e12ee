"""Where the particles start: a heavy-tailed mixture over every mode that can be found."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from mcfusion_core import costs
from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.expression import jacobian
from mcfusion_core.glm.bounds.capabilities import SinglePeaked
from mcfusion_core.model.capabilities import FittedToDraws, Samplable, SuppliesDraws
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.subposterior import BaseSubPosterior, Description, has
from mcfusion_core.numerics.arrays import Cube, Mask, Matrix, Vector
from mcfusion_core.numerics.mixture import Component, Mixture
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.smc.search.held_scales import climb_with_scales_held
from mcfusion_core.smc.search.modes import Mode, find_mode, nearest_mode
from mcfusion_core.smc.search.tails import Tails, check_rays, study_tails
from mcfusion_core.smc.target import Target

MAX_MODES = 64
# Rounds of the search for the rest of the modes, where there are several.
_MAX_ROUNDS = 5
# The search ends once this many candidates have led to a known or negligible mode.
_MAX_REPEATS = 6
# Pilot draws come from at most this many entries, so many from each.
_MAX_PILOT_ENTRIES = 16
_PILOT_DRAWS = 128
# Above this, an exact sampler of one closed form takes too long to build.
_MAX_SAMPLED_DIMENSION = 3
# A mode is dropped if its log mass is this far below the best.
_NEGLIGIBLE = 30.0
# New modes that hold less than this share of the mass are no reason to search on.
_APPRECIABLE = 1e-3
# Added to each mode's weight, in case its mass was underestimated.
_EXTRA_WEIGHT = 0.02
# Nominal time for random candidates, and where a second mode is unlikely; and limits on how many.
_SEARCH_SECONDS, _BRIEF_SEARCH_SECONDS, _MIN_CANDIDATES, _MAX_CANDIDATES = 0.1, 1e-3, 24, 384
# Where the line from a candidate to a mode is checked for a valley.
_PATH = np.linspace(0, 1, 13)[:-1]
# A round's climbing takes about this nominal time, within the limits on the number of climbers.
_ROUND_SECONDS, _CLIMBER_LIMITS = 0.3, (32, 512)
_MAX_CLIMBING_STEPS = 250
# A step that succeeds grows by this factor. One in five must succeed to keep its size.
_GROWTH = 1.8
_MAX_EXCHANGED_DIMENSION = 24


@dataclass(frozen=True)
class Start:
    modes: Mixture
    """One component for each."""
    exhaustive: bool
    """The search ended because no more modes turned up."""
    tails: Tails

    @property
    def wide(self) -> Mixture:
        """With Cauchy tails, and a fair share for a mode whose mass was misjudged."""
        return Mixture.of([Component(1.0, one.frame, 1.0) for one in self.modes.components])


@np.errstate(all="ignore")
def find_start(target: Target, stream: Stream, first: Mode | None = None) -> Start:
    """Raises `Improper` if the product cannot be normalised. `first` is from `first_mode`."""
    pilot = _pilot_draws(target.problem, stream)
    modes = [first or _first_mode(target, pilot)]
    check_rays(target, modes[0])
    # A density that was fitted to draws has tails that the fit chose, so they are not studied.
    fitted = target.problem.any_can(FittedToDraws)
    tails = Tails() if fitted else study_tails(target, modes[0].frame)
    candidates = _candidates(target, modes[0].frame, pilot, stream.generator())
    _add_modes(target, modes, candidates[_beyond_a_valley(target, candidates, modes[0])])
    growing = sum(one.is_peak for one in modes) > 1
    for number in range(_MAX_ROUNDS):
        if growing and len(modes) < MAX_MODES:
            points = _climbed_points(target, modes, stream.at("climb", number).generator())
            growing = _add_modes(target, modes, points)
    shares = softmax([one.log_mass for one in modes])
    components = [
        component_at(one, share + _EXTRA_WEIGHT)
        for one, share in zip(modes, shares, strict=True)
        if share > math.exp(-_NEGLIGIBLE)
    ]
    return Start(Mixture.of(components), not growing, tails)


def component_at(mode: Mode, weight: float) -> Component:
    return Component(weight, mode.frame, 4.0 + 2 * len(mode.frame.origin))


def first_mode(target: Target, stream: Stream) -> Mode:
    """The one that is nearest to the best of some draws of the sub-posteriors."""
    return _first_mode(target, _pilot_draws(target.problem, stream))


def _first_mode(target: Target, pilot: Matrix) -> Mode:
    search = nearest_mode if target.is_smooth else find_mode
    return search(target, _first_frame(target, pilot))


def _add_modes(target: Target, modes: list[Mode], candidates: Matrix) -> bool:
    """Climb from each candidate in turn. True if that found a mode of appreciable mass."""
    # In a funnel every climb is long, and ends at a different place.
    repeats, before = 0 if modes[0].is_peak else _MAX_REPEATS // 2, len(modes)
    while len(candidates) and repeats < _MAX_REPEATS and len(modes) < MAX_MODES:
        floor = max(one.log_mass for one in modes) - _NEGLIGIBLE
        found = nearest_mode(target, Frame(candidates[0], modes[0].frame.basis), floor)
        candidates = candidates[1:]
        if found.log_density > -np.inf:
            candidates = candidates[_beyond_a_valley(target, candidates, found)]
        if found.log_mass < floor or any(_same(found, known) for known in modes):
            repeats += 1
            # Skip ahead, since similar candidates would end at the same place.
            candidates = np.roll(candidates, len(candidates) // 3, axis=0)
            continue
        check_rays(target, found)
        modes.append(found)
        repeats += not found.is_peak
    shares = softmax([one.log_mass for one in modes])
    return bool(shares[before:] @ [one.is_peak for one in modes[before:]] > _APPRECIABLE)


def _quick_sampler(problem: Problem, one: Description) -> BoxSampler | None:
    """Of an expression by itself, if it is proper and that is quick."""
    if one.closed_form is None or one.is_estimate or len(one.parameters) > _MAX_SAMPLED_DIMENSION:
        return None
    space = problem.space.only(one.parameters)
    try:
        return BoxSampler.if_quick(Density.sum([one.closed_form.on(space), jacobian(space)]))
    except InvalidInput:
        return None


def _pilot_draws(problem: Problem, stream: Stream) -> Matrix:
    """Draws of the sub-posteriors, with NaN for the parameters that one does not have."""
    space, blocks = problem.space, [np.empty((0, problem.space.dimension))]
    entries = list({one.entry: index for index, one in enumerate(problem.descriptions)}.values())
    for index in entries[:: math.ceil(len(entries) / _MAX_PILOT_ENTRIES)]:
        one, substream = problem.descriptions[index], stream.at(index)
        if one.can(SuppliesDraws, Samplable):
            z = space.only(one.parameters).unconstrain(
                problem.executor.run([Task(index, _draws, index, substream)])[0]
            )
        elif sampler := _quick_sampler(problem, one):
            z = sampler.draw(_PILOT_DRAWS, substream.generator())
        else:
            continue
        blocks.append(np.full((len(z), space.dimension), np.nan))
        blocks[-1][:, space.columns(one.parameters)] = z
    return np.concatenate(blocks)


def _draws(executor: Executor, owner: int, stream: Stream) -> Matrix:
    held = executor.owned(owner, BaseSubPosterior)
    if has(held, SuppliesDraws):
        return held.supply[:_PILOT_DRAWS]
    assert has(held, Samplable)
    return held.sample(_PILOT_DRAWS, stream.generator())


def _first_frame(target: Target, pilot: Matrix) -> Frame:
    d, quadratic = len(target.names), target.problem.product.closed_form.quadratic
    centre = target.problem.product.start(None if quadratic is None else quadratic.centre)
    for j, column in enumerate(pilot.T):
        if np.isfinite(column).any():
            centre[j] = np.median(column[np.isfinite(column)])
    points = np.vstack([centre, np.where(np.isfinite(pilot), pilot, centre)])
    log_densities = target.log_density(points)
    if log_densities.max() == -np.inf:
        steps = np.outer(2.0 ** np.arange(-40, 41), [1, -1]).reshape(-1, 1, 1)
        points = (centre + steps * np.vstack([np.ones(d), np.eye(d)])).reshape(-1, d)
        log_densities = target.log_density(points)
    if log_densities.max() == -np.inf:
        target.refuse(centre[None])
    best = points[log_densities.argmax()]
    if target.problem.specification.held_priors:
        best = climb_with_scales_held(target, best)
    return Frame(best, np.eye(d))


def _candidates(
    target: Target, frame: Frame, pilot: Matrix, generator: np.random.Generator
) -> Matrix:
    """Points that may belong to other modes, the highest first."""
    d = len(frame.origin)
    if target.is_log_concave:
        return pilot[:0]
    budget = _BRIEF_SEARCH_SECONDS if target.is_likely_unimodal else _SEARCH_SECONDS
    count = costs.affordable(budget, target.work.nanoseconds, _MIN_CANDIDATES, _MAX_CANDIDATES)
    radii = np.exp(generator.exponential(3.0, (2, count, 1)) + 1)
    scattered = frame.to_z(generator.standard_normal((count, d)) * radii[0] / math.sqrt(d))
    alone = np.eye(d)[generator.integers(d, size=count)]
    sideways = alone * generator.standard_normal((count, 1)) * radii[1]
    points = np.vstack(
        [
            np.where(np.isfinite(pilot), pilot, frame.origin),
            scattered,
            frame.origin + sideways / np.linalg.norm(frame.inverse, axis=0),
            # Symmetries: of all signs, and of each.
            -frame.origin,
            frame.origin - 2 * np.diag(frame.origin),
        ]
    )
    log_densities = target.log_density(points)
    return points[np.argsort(-log_densities, kind="stable")[: np.isfinite(log_densities).sum()]]


def _beyond_a_valley(target: Target, points: Matrix, mode: Mode) -> Mask:
    """Whether the density dips on the line from each point to the mode."""
    beyond = _dips(target, points, mode, _PATH[:, None, None])
    owners = target.problem.descriptions
    if beyond.any() and target.is_smooth and all(one.can(SinglePeaked) for one in owners):
        # Such a likelihood dips only because the scale shrinks before the coefficients fit.
        scale_last = np.append(_PATH, 1 + _PATH)[:, None, None] - target.bounded
        beyond[beyond] = _dips(target, points[beyond], mode, scale_last.clip(0, 1))
    return beyond


def _dips(target: Target, points: Matrix, mode: Mode, path: Cube) -> Mask:
    """`path` has each parameter's share of the way to the mode: shape (steps, 1, d or 1)."""
    log_densities = target.log_density(points + path * (mode.frame.origin - points))
    log_densities = np.minimum(log_densities, np.maximum(mode.log_density, log_densities[0]))
    falls: Vector = (np.maximum.accumulate(log_densities) - log_densities).max(0)
    beyond: Mask = _away_from(points, [mode]) & (falls > 0.5 + 1e-9 * np.abs(log_densities[0]))
    return beyond


def _same(a: Mode, b: Mode) -> bool:
    gaps = (x.frame.to_u(y.frame.origin[None]) for x, y in ((a, b), (b, a)))
    return all((gap**2).sum() < 2 + gap.size / 2 for gap in gaps)


def _climbed_points(target: Target, modes: list[Mode], generator: np.random.Generator) -> Matrix:
    """Points near local maxima that are not the known ones, the highest first.

    Many points climb at once, from around the known modes and from their symmetric images.
    """
    d = len(target.names)
    steps = min(30 + 20 * d, _MAX_CLIMBING_STEPS)
    count = costs.affordable(_ROUND_SECONDS / steps, target.work.nanoseconds, *_CLIMBER_LIMITS)
    origins = np.array([one.frame.origin for one in modes])
    images = _images(origins, generator)
    images = images[_away_from(images, modes)]
    images = images[np.argsort(-target.log_density(images), kind="stable")[: count // 2]]
    points = np.vstack([images, _scattered(origins, count - len(images), generator)])
    units = np.median([np.linalg.norm(one.frame.basis, axis=1) for one in modes], axis=0)
    heights, sizes = target.log_density(points), np.ones(count)
    for _ in range(steps):
        moves = generator.standard_normal(points.shape) / math.sqrt(d)
        trial = points + sizes[:, None] * units * moves
        higher = (values := target.log_density(trial)) > heights
        points[higher], heights[higher] = trial[higher], values[higher]
        sizes *= np.where(higher, _GROWTH, _GROWTH**-0.25)
    kept = np.flatnonzero(np.isfinite(heights) & _away_from(points, modes))
    return points[kept[np.argsort(-heights[kept], kind="stable")]]


def _away_from(points: Matrix, modes: list[Mode]) -> Mask:
    squares: Vector = np.min([(one.frame.to_u(points) ** 2).sum(1) for one in modes], axis=0)
    return squares > 4


def _scattered(origins: Matrix, count: int, generator: np.random.Generator) -> Matrix:
    """Around the modes, with the spread that they have in each parameter, or in all together."""
    spreads = np.array([np.ptp(origins, axis=0), np.full(origins.shape[1], np.ptp(origins))])
    sizes = spreads[generator.integers(2, size=count)] * generator.lognormal(-0.7, 0.8, (count, 1))
    centres = origins[generator.integers(len(origins), size=count)]
    points: Matrix = centres + sizes * generator.standard_normal(centres.shape)
    return points


def _images(origins: Matrix, generator: np.random.Generator) -> Matrix:
    """Where a symmetry would put further modes: of signs, of labels, of blocks or of a period."""
    d = origins.shape[1]
    a, b, c = origins[generator.integers(len(origins), size=(3, 16 * len(origins)))]
    images = [-origins, a + b - c, np.where(generator.random(a.shape) < 0.5, a, b)]
    if d <= _MAX_EXCHANGED_DIMENSION:
        images += [origins * signs for signs in 1 - 2 * np.eye(d)]
        for i, j in itertools.combinations(range(d), 2):
            images.append(origins.copy())
            images[-1][:, [i, j]] = origins[:, [j, i]]
    return np.unique(np.concatenate(images), axis=0)
