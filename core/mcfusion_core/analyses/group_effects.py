"""Each group's own effect, drawn by its owner given draws of the shared parameters."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcfusion_core.errors import FusionError
from mcfusion_core.groups.rows import EffectLabel, HasGroups
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.requests import DensityRequest
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.results.document import GroupEffect
from mcfusion_core.results.summary import PROBABILITIES
from mcfusion_core.runtime.requests import Request
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import natural_order, quoted

# Draws for the summaries: as many as this much work and memory allow, between these limits.
_FEWEST, _MOST = 1_000, 10_000
_ROW_VISITS, _VALUES = 1e7, 2e7
# Nominal times: of visiting a row for one draw, of an effect's draw, and of an owner's summary.
_ROW_SECONDS, _VALUE_SECONDS, _OWNER_SECONDS = 4e-9, 6e-8, 5e-4
_BINS = 512


class GroupEffects:
    def __init__(self, problem: Problem) -> None:
        self.problem, descriptions = problem, problem.descriptions
        reporting = problem.specification.group_effects
        self.owners = [
            owner
            for owner, one in enumerate(descriptions)
            if one.can(HasGroups)
            and reporting != "none"
            and owner not in problem.specification.studies
        ]
        parts = problem.executor.ask(self.owners, ListEffects())
        labels = [label for part in parts for label in part]
        position = {name: j for j, name in enumerate(problem.space.names)}
        # A stable sort, so that a group's terms stay in their order.
        self._order = sorted(
            range(len(labels)),
            key=lambda j: (position[labels[j].factor.sds[0]], natural_order(labels[j].level)),
        )
        self.labels = [labels[j] for j in self._order]
        self.as_columns = bool(self.owners) and reporting == "draws"
        """The job asks for their draws."""

    @property
    def draws_wanted(self) -> int:
        """For `summaries`."""
        if not self.labels:
            return 0
        affordable = min(_ROW_VISITS / self.problem.rows(self.owners), _VALUES / len(self.labels))
        return int(np.clip(affordable, _FEWEST, _MOST))

    @property
    def seconds(self) -> float:
        """The nominal time of `summaries`."""
        each = _ROW_SECONDS * self.problem.rows(self.owners) + _VALUE_SECONDS * len(self.labels)
        draws = min(self.draws_wanted, self.problem.job.draws)
        return draws * each + _OWNER_SECONDS * len(self.owners)

    @property
    def names(self) -> list[str]:
        return [label.name for label in self.labels]

    def draw(self, points: Matrix) -> Matrix:
        """Shape (n, d) to (n, `labels`), on the user's scale."""
        if not len(points):
            return np.empty((0, len(self.labels)))
        # Keyed by the points, so that each batch has a stream of its own.
        digest = hashlib.blake2b(points.tobytes(), digest_size=8).digest()
        stream = self.problem.stream.at("group draws", int.from_bytes(digest))
        names = self.problem.space.names
        parts = self.problem.executor.exchange(
            [(owner, DrawEffects(names, points, stream.at(owner))) for owner in self.owners]
        )
        return np.hstack(parts)[:, self._order]

    def summaries(
        self, points: Matrix, shared: Sequence[str], ess: Mapping[str, float], draws: int
    ) -> list[GroupEffect]:
        """`shared` are the parameters that the result reports, and `ess` is of all its `draws`."""
        points, stream = points[: self.draws_wanted], self.problem.stream.at("group effects")
        if not self.labels:
            return []
        predictors = _Predictors.of(points[:, self.problem.space.columns(shared)])
        names = self.problem.space.names
        parts = self.problem.executor.exchange(
            [(x, SummariseEffects(names, points, stream.at(x), predictors)) for x in self.owners]
        )
        effects = [effect for part in parts for effect in part]
        for effect in effects:
            effect.mcse *= math.sqrt(draws / min(ess.values(), default=draws))
        return [effects[j] for j in self._order]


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
class ListEffects(Request[HasGroups, list[EffectLabel]]):
    """Each group's label and size. `group_effects: none` sends nothing about single groups."""

    def answer(self, owner: HasGroups) -> list[EffectLabel]:
        return owner.effect_labels()


@dataclass(frozen=True)
class DrawEffects(DensityRequest[HasGroups, Matrix]):
    """A draw of each group's effects at each point. These say much about a small group."""

    points: Matrix
    stream: Stream

    def answer(self, owner: HasGroups) -> Matrix:
        points = self.points.take(self.columns(owner), axis=1)
        effects = owner.draw_effects(points, self.stream.generator())
        if not np.isfinite(effects).all():
            name = owner.effect_labels()[np.isfinite(effects).all(0).argmin()].name
            raise FusionError(
                f"the effect {quoted(name)} is beyond floating point; lower `prior.group_scale`"
            )
        return effects


@dataclass(frozen=True)
class SummariseEffects(DensityRequest[HasGroups, list[GroupEffect]]):
    """Each group's posterior summary, with its regression on the shared parameters."""

    points: Matrix
    stream: Stream
    predictors: _Predictors

    def answer(self, owner: HasGroups) -> list[GroupEffect]:
        if not (labels := owner.effect_labels()):
            return []
        draws = DrawEffects(self.parameters, self.points, self.stream).answer(owner)
        return _summarise(labels, np.ascontiguousarray(draws.T), self.predictors)


def _summarise(
    labels: Sequence[EffectLabel], effects: Matrix, predictors: _Predictors
) -> list[GroupEffect]:
    """`effects` has a row for each label, and is overwritten."""
    count = effects.shape[1]
    means, quantiles = effects.mean(1), _quantiles(effects).tolist()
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


def _quantiles(rows: Matrix) -> Matrix:
    """As `np.quantile` gives along each row. It is several times quicker."""
    places = np.multiply(PROBABILITIES, rows.shape[1] - 1)
    ranks = np.concatenate([np.floor(places), np.ceil(places)]).astype(np.int64)
    below, above = np.split(np.array([_order_statistics(row, ranks) for row in rows]), 2, axis=1)
    quantiles: Matrix = below + (above - below) * (places % 1)
    return quantiles


def _order_statistics(values: Vector, ranks: Indices) -> Vector:
    """Only the bins of a histogram that hold these ranks are sorted."""
    low, high = values.min(), values.max()
    bins = ((values - low) / (high - low + 1e-300) * _BINS).astype(np.int64)
    counts, wanted = np.bincount(bins), np.zeros(_BINS + 1, bool)
    holders = counts.cumsum().searchsorted(ranks, "right")
    wanted[holders] = True
    skipped = np.where(wanted[: len(counts)], 0, counts).cumsum()
    found: Vector = np.sort(values[wanted[bins]])[ranks - skipped[holders]]
    return found
