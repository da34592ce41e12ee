"""Where the particles start: a heavy-tailed mixture over every mode that can be found."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.expression import jacobian
from mcfusion_core.glm.capabilities import ConvexLoss
from mcfusion_core.model.capabilities import Samplable, SuppliesDraws
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.subposterior import BaseSubPosterior, Description, has
from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.numerics.mixture import Component, Mixture
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.smc.modes import Mode, climb
from mcfusion_core.smc.tails import check_tails
from mcfusion_core.smc.target import Target

MOST_MODES = 32
_MOST_REPEATS = 6
_MOST_ASKED = 16
_HINTS = 128
_MAX_SAMPLED_DIMENSION = 3
_NEGLIGIBLE = 30.0
_PATH = np.linspace(0, 1, 13)[:-1]


@dataclass(frozen=True)
class Start:
    modes: Mixture
    """One component for each."""
    exhaustive: bool
    """The search ran out of leads before it ran out of room."""

    @property
    def mixture(self) -> Mixture:
        """With Cauchy tails, and a fair share for a mode whose mass was misjudged."""
        wide = [Component(1.0, one.frame, 1.0) for one in self.modes.components]
        return self.modes.blended(Mixture.of(wide), 0.25)


@np.errstate(all="ignore")
def find_start(target: Target, stream: Stream) -> Start:
    """Raises `Improper` if the product cannot be normalised."""
    hints = _hints(target.problem, stream)
    summits = [climb(target, _first_frame(target, hints))]
    check_tails(target, summits[0])
    leads, repeats = _leads(target, summits[0].frame, hints, stream.generator()), 0
    leads = leads[_beyond_a_valley(target, leads, summits[0])]
    while len(leads) and repeats < _MOST_REPEATS and len(summits) < MOST_MODES:
        floor = max(one.log_mass for one in summits) - _NEGLIGIBLE
        found, leads = climb(target, Frame(leads[0], summits[0].frame.basis), floor), leads[1:]
        leads = leads[_beyond_a_valley(target, leads, found)]
        if found.log_mass < floor or any(_same(found, known) for known in summits):
            repeats += 1
            leads = np.roll(leads, len(leads) // 3, axis=0)  # Its neighbours would do the same.
            continue
        check_tails(target, found)
        summits.append(found)
    shares = softmax([one.log_mass for one in summits])
    modes = [
        Component(share + 0.02, one.frame, 4.0 + 2 * len(target.names))
        for one, share in zip(summits, shares, strict=True)
        if share > math.exp(-_NEGLIGIBLE)
    ]
    return Start(Mixture.of(modes), len(modes) < MOST_MODES)


def own_sampler(problem: Problem, one: Description) -> BoxSampler | None:
    """Of a formula by itself, if it is proper and that is quick."""
    if one.closed_form is None or one.is_estimate or len(one.parameters) > _MAX_SAMPLED_DIMENSION:
        return None
    own = problem.space.only(one.parameters)
    try:
        return BoxSampler.of(Density.sum([one.closed_form.on(own), jacobian(own)]))
    except InvalidInput:
        return None


def _hints(problem: Problem, stream: Stream) -> Matrix:
    """Draws of the sub-posteriors, with NaN for the parameters that one does not have."""
    space, blocks = problem.space, [np.empty((0, problem.space.dimension))]
    entries = list({one.entry: index for index, one in enumerate(problem.descriptions)}.values())
    for index in entries[:: math.ceil(len(entries) / _MOST_ASKED)]:
        one, own = problem.descriptions[index], stream.at(index)
        if one.can(SuppliesDraws, Samplable):
            z = space.only(one.parameters).unconstrain(
                problem.executor.ask([index], BaseSubPosterior, _draws, own)[0]
            )
        elif sampler := own_sampler(problem, one):
            z = sampler.draw(_HINTS, own.generator())
        else:
            continue
        blocks.append(np.full((len(z), space.dimension), np.nan))
        blocks[-1][:, space.columns(one.parameters)] = z
    return np.concatenate(blocks)


def _draws(held: BaseSubPosterior, stream: Stream) -> Matrix:
    if has(held, SuppliesDraws):
        return held.supply[:_HINTS]
    assert has(held, Samplable)
    return held.sample(_HINTS, stream.generator())


def _first_frame(target: Target, hints: Matrix) -> Frame:
    d, quadratic = len(target.names), target.problem.product.closed_form.quadratic
    centre = np.zeros(d) if quadratic is None else quadratic.centre.copy()
    for j, column in enumerate(hints.T):
        if np.isfinite(column).any():
            centre[j] = np.median(column[np.isfinite(column)])
    points = np.vstack([centre, np.where(np.isfinite(hints), hints, centre)])
    heights = target.heights(points)
    if heights.max() == -np.inf:
        steps = np.outer(2.0 ** np.arange(-40, 41), [1, -1]).reshape(-1, 1, 1)
        points = (centre + steps * np.vstack([np.ones(d), np.eye(d)])).reshape(-1, d)
        heights = target.heights(points)
    if heights.max() == -np.inf:
        target.refuse(centre[None])
    return Frame(points[heights.argmax()], np.eye(d))


def _leads(target: Target, frame: Frame, hints: Matrix, generator: np.random.Generator) -> Matrix:
    """Points that may belong to other modes, the highest first."""
    problem, d = target.problem, len(frame.origin)
    owners = (problem.descriptions[owner] for owner in problem.product.remote_factors)
    if problem.normal_besides_rows and all(x.can(ConvexLoss) for x in owners):
        return hints[:0]  # The product is log-concave.
    count = int(np.clip(1e8 / target.nanoseconds, 24, 384))
    radii = np.exp(generator.exponential(3.0, (2, count, 1)) + 1)
    scattered = frame.to_z(generator.standard_normal((count, d)) * radii[0] / math.sqrt(d))
    alone = np.eye(d)[generator.integers(d, size=count)]
    sideways = alone * generator.standard_normal((count, 1)) * radii[1]
    points = np.vstack(
        [
            np.where(np.isfinite(hints), hints, frame.origin),
            scattered,
            frame.origin + sideways / np.linalg.norm(frame.inverse, axis=0),
            # Symmetries: of all signs, and of each.
            -frame.origin,
            frame.origin - 2 * np.diag(frame.origin),
        ]
    )
    heights = target.heights(points)
    return points[np.argsort(-heights, kind="stable")[: np.isfinite(heights).sum()]]


def _beyond_a_valley(target: Target, points: Matrix, summit: Mode) -> Mask:
    """Whether the straight way to the summit ever leads down."""
    heights = target.heights(points + _PATH[:, None, None] * (summit.frame.origin - points))
    heights = np.minimum(heights, np.maximum(summit.height, heights[0]))
    falls: Vector = (np.maximum.accumulate(heights) - heights).max(0)
    outside = (summit.frame.to_u(points) ** 2).sum(1) > 4
    beyond: Mask = outside & (falls > 0.5 + 1e-9 * np.abs(heights[0]))
    return beyond


def _same(a: Mode, b: Mode) -> bool:
    gaps = (x.frame.to_u(y.frame.origin[None]) for x, y in ((a, b), (b, a)))
    return all((gap**2).sum() < 2 + gap.size / 2 for gap in gaps)
