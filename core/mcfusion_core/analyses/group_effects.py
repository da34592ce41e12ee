"""Each group's own effect, drawn by its owner given draws of the shared parameters."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcfusion_core.costs import Work, affordable
from mcfusion_core.errors import FusionError
from mcfusion_core.fit import Additions, Fit
from mcfusion_core.groups.effect_summaries import Predictors, summarise_effects
from mcfusion_core.groups.rows import EffectLabel, HasGroups
from mcfusion_core.groups.sampled_effects import SampledEffectsLikelihood
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.requests import DensityRequest
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.results.document import GroupEffect
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import natural_order, quoted

# Draws for the summaries: as many as this much time and memory allow, between these limits.
_SECONDS, _VALUES, _FEWEST, _MOST = 0.05, 20_000_000, 1_000, 10_000


def analyse(fit: Fit) -> Additions:
    problem, names, total = fit.problem, fit.problem.space.names, fit.problem.job.draws
    if not (owners := _owners(problem)):
        return {}
    points, stream = fit.first_draws[: draws_wanted(problem)], problem.stream.at("group effects")
    predictors = Predictors.of(points[:, problem.space.columns(fit.columns.shared)])
    parts = problem.executor.exchange(
        [(x, SummariseEffects(names, points, stream.at(x), predictors)) for x in owners]
    )
    # A stable sort, so that a group's terms stay in their order.
    ranked = sorted(
        (pair for part in parts for pair in part), key=lambda x: (x[0], natural_order(x[1].level))
    )
    for _, effect in ranked:
        effect.mcse *= math.sqrt(total / min(fit.plan.ess.values(), default=total))
    return {"groups": [effect for _, effect in ranked]}


def draws_wanted(problem: Problem) -> int:
    if not (owners := _owners(problem)):
        return 0
    most = min(max(_VALUES // _effect_count(problem), _FEWEST), _MOST)
    return affordable(_SECONDS, problem.work(owners).nanoseconds, _FEWEST, most)


def work(problem: Problem) -> Work:
    owners, draws = _owners(problem), min(draws_wanted(problem), problem.job.draws)
    each = problem.work(owners) + Work(values=6 * _effect_count(problem))
    return each * draws + Work(calls=16 * len(owners))


def _effect_count(problem: Problem) -> int:
    return sum(one.effects for one in problem.descriptions)


def _owners(problem: Problem) -> list[int]:
    if problem.specification.group_effects == "none":
        return []
    return [owner for owner, one in enumerate(problem.descriptions) if one.effects]


class EffectColumns:
    """Every effect as a column of the draws, for a job that has `group_effects: draws`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, parameters = problem, problem.space.names
        replies = self._ask(np.empty((0, len(parameters))), problem.stream)
        labels = [label for reply in replies for label in reply.labels]
        ranks = [(_factor_rank(x, parameters), natural_order(x.level)) for x in labels]
        self._order = sorted(range(len(labels)), key=ranks.__getitem__)
        self.names = [labels[j].name for j in self._order]

    def draw(self, points: Matrix) -> Matrix:
        if not len(points):
            return np.empty((0, len(self.names)))
        # Keyed by the points, so that each batch has a stream of its own.
        digest = hashlib.blake2b(points.tobytes(), digest_size=8).digest()
        replies = self._ask(points, self._problem.stream.at("group draws", int.from_bytes(digest)))
        return np.hstack([reply.draws for reply in replies])[:, self._order]

    def _ask(self, points: Matrix, stream: Stream) -> list[Effects]:
        problem, names = self._problem, self._problem.space.names
        questions = [(x, DrawEffects(names, points, stream.at(x))) for x in _owners(problem)]
        return problem.executor.exchange(questions)


def _factor_rank(label: EffectLabel, parameters: Sequence[str]) -> int:
    return parameters.index(label.factor.sds[0])


class Effects(NamedTuple):
    draws: Matrix
    labels: Sequence[EffectLabel] = ()


@dataclass(frozen=True)
class DrawEffects(DensityRequest[HasGroups, Effects]):
    """Only under `group_effects: draws`, or of a study: a draw of each group's effects at each
    point. Given no point, each group's label and size. These say much about a small group."""

    points: Matrix
    stream: Stream

    def answer(self, owner: HasGroups) -> Effects:
        if not len(self.points):
            return Effects(self.points, owner.effect_labels())
        points = self.points.take(self.columns(owner), axis=1)
        effects = owner.draw_effects(points, self.stream.generator())
        if not np.isfinite(effects).all():
            name = owner.effect_labels()[np.isfinite(effects).all(0).argmin()].name
            raise FusionError(
                f"the effect {quoted(name)} is beyond floating point; lower `prior.group_scale`"
            )
        return Effects(effects)


@dataclass(frozen=True)
class SummariseEffects(DensityRequest[HasGroups, list[tuple[int, GroupEffect]]]):
    """Unless `group_effects` is `none`: each group's label, size and posterior summary, with its
    regression on the parameters and sampled effects. These say much about a small group."""

    points: Matrix
    stream: Stream
    predictors: Predictors

    def answer(self, owner: HasGroups) -> list[tuple[int, GroupEffect]]:
        """Each comes with the rank of its factor."""
        labels = owner.effect_labels()
        draws = DrawEffects(self.parameters, self.points, self.stream).answer(owner).draws
        sampled: dict[str, Vector] = {}
        for one in owner.factors if isinstance(owner, SampledEffectsLikelihood) else ():
            latents, spread = (
                [*map(self.parameters.index, x)] for x in (one.names, one.factor.parameters)
            )
            effects = one.effects(self.points[:, latents], self.points[:, spread])[0]
            sampled.update(zip(one.names, effects.T, strict=True))
        summaries = summarise_effects(labels, draws.T.copy(), self.predictors, sampled)
        return list(zip((_factor_rank(x, self.parameters) for x in labels), summaries, strict=True))
