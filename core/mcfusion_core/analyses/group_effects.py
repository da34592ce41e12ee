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
from mcfusion_core.groups.rows import EffectLabel, HasGroups
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.requests import DensityRequest
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.results.document import GroupEffect
from mcfusion_core.results.summary import PROBABILITIES
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import natural_order, quoted

# Draws for the summaries: as many as this much time and memory allow, between these limits.
_SECONDS, _VALUES, _FEWEST, _MOST = 0.05, 20_000_000, 1_000, 10_000


def analyse(fit: Fit) -> Additions:
    problem, names, total = fit.problem, fit.problem.space.names, fit.problem.job.draws
    if not (owners := _owners(problem)):
        return {}
    points, stream = fit.first_draws[: draws_wanted(problem)], problem.stream.at("group effects")
    predictors = _Predictors.of(points[:, problem.space.columns(fit.columns.shared)])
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


class _Predictors(NamedTuple):
    """For least squares. Both have a row for each predictor, and a column for each draw."""

    centred: Matrix
    inverse: Matrix

    @staticmethod
    def of(columns: Matrix) -> _Predictors:
        centred = columns - columns.mean(0)
        unit = np.linalg.norm(centred, axis=0) + 1e-150
        return _Predictors(centred.T.copy(), np.linalg.pinv(centred / unit) / unit[:, None])

    def fit(self, rows: Matrix) -> tuple[Matrix, Matrix]:
        """The slopes and the residuals of each centred row."""
        slopes = rows @ self.inverse.T
        return slopes, rows - slopes @ self.centred


@dataclass(frozen=True)
class SummariseEffects(DensityRequest[HasGroups, list[tuple[int, GroupEffect]]]):
    """Unless `group_effects` is `none`: each group's label, size and posterior summary, with its
    regression on the shared parameters. These say much about a small group."""

    points: Matrix
    stream: Stream
    predictors: _Predictors

    def answer(self, owner: HasGroups) -> list[tuple[int, GroupEffect]]:
        """Each comes with the rank of its factor."""
        labels = owner.effect_labels()
        draws = DrawEffects(self.parameters, self.points, self.stream).answer(owner).draws
        summaries = _summarise(labels, np.ascontiguousarray(draws.T), self.predictors)
        return list(zip((_factor_rank(x, self.parameters) for x in labels), summaries, strict=True))


def _summarise(
    labels: Sequence[EffectLabel], effects: Matrix, predictors: _Predictors
) -> list[GroupEffect]:
    """`effects` has a row for each label, and is overwritten."""
    count, means = effects.shape[1], effects.mean(1)
    # Sorting first is several times quicker than the selection that `quantile` makes.
    quantiles = np.quantile(np.sort(effects), PROBABILITIES, 1, overwrite_input=True).T.tolist()
    effects -= means[:, None]
    sds = np.sqrt(np.einsum("ij,ij->i", effects, effects) / max(1, count - 1))
    slopes, residuals = predictors.fit(effects)
    summaries = []
    for j, label in enumerate(labels):
        on_terms, residual = np.empty(0), residuals[j]
        if earlier := label.factor.terms.index(label.term):
            on_terms, residual = _Predictors.of(residuals[j - earlier : j].T).fit(residual)
        left = count - 1 - slopes.shape[1] - earlier
        summaries.append(
            GroupEffect(
                factor=label.factor.name,
                level=label.level,
                term=label.term,
                size=label.size,
                mean=means[j],
                sd=sds[j],
                mcse=sds[j] / math.sqrt(count),
                quantiles=dict(zip(map(str, PROBABILITIES), quantiles[j], strict=True)),
                slopes=[*(slopes[j] - on_terms @ slopes[j - earlier : j]), *on_terms],
                residual_sd=math.sqrt(residual @ residual / left) if left > 0 else None,
            )
        )
    return summaries
