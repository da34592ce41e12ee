"""Times to an event under proportional hazards, by Cox's partial likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.bounds.capabilities import ConvexLoss
from mcfusion_core.glm.bounds.curvature import Curvature
from mcfusion_core.glm.bounds.log_sum_exp import LogSumExp
from mcfusion_core.glm.bounds.set_sums import SetSums
from mcfusion_core.glm.design_matrix import dense
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.links import LOG_HAZARD
from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import StratifiedSurvival, Survival
from mcfusion_core.glm.risk_sets import Spans, risk_sets
from mcfusion_core.model.capabilities import HasGradient
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame

# Partial sums times points that are held at once.
_VALUES_AT_ONCE = 2**18
# Within this size of η, sums of exp(η) neither overflow nor vanish.
_SAFE_EXPONENT = 600.0
# Efron's rule has a term for each event, which weights can make far more than the rows.
_MAX_EXTRA_TERMS = 10**7


@dataclass(frozen=True)
class Cox(Family):
    ties: Literal["efron", "breslow"] = "efron"

    links = (LOG_HAZARD,)
    outcome = Survival
    is_partial = True
    has_intercept = False
    row_cost = 3.0

    @property
    def assumptions(self) -> tuple[str, ...]:
        return (
            "This is the posterior under Cox's partial likelihood, which leaves out the baseline "
            f"hazard, with {self.ties.capitalize()}'s rule for tied times.",
        )

    def summarise(self, names: tuple[str, ...], rows: Observations) -> Moments:
        moments = super().summarise(names, rows)
        at_risk = _AtRisk.of(rows, efron=False)
        _, means = at_risk.sets.tilted(np.zeros(len(at_risk.design)))
        return replace(moments, within=LogSumExp(at_risk.design, means, at_risk.power).hessian)

    def log_probability(self, y: Survival, eta: Matrix, extras: Matrix) -> None:
        return None

    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        assert isinstance(rows.outcome, Survival)
        efron = self.ties == "efron"
        if efron and (rows.weight - 1) @ rows.outcome.event > _MAX_EXTRA_TERMS:
            raise InvalidInput(
                f"the weights stand for over {_MAX_EXTRA_TERMS:,} tied events, which is too many "
                "for Efron's rule; set `ties: breslow`",
                f"{description.path}.weights",
            )
        return PartialLikelihood(description, _AtRisk.of(rows, efron))


@dataclass(frozen=True)
class _AtRisk:
    """The rows that are in some risk set, centred within their strata, which changes nothing."""

    design: Matrix
    offset: Vector
    """With the log of the row's weight."""
    events: Vector
    sets: SetSums
    power: Vector

    @classmethod
    def of(cls, rows: Observations, efron: bool) -> _AtRisk:
        assert isinstance(rows.outcome, StratifiedSurvival)
        spans = Spans.of(rows.outcome)
        kept = np.flatnonzero(spans.first < spans.last)
        kept = kept[np.argsort(spans.last[kept], kind="stable")]
        spans, weight = spans.only(kept), rows.weight[kept]
        columns = np.column_stack([dense(rows.design[kept]), rows.offset[kept]])
        _, starts, stratum = np.unique(
            rows.outcome.stratum[kept], return_index=True, return_inverse=True
        )
        columns -= columns[starts][stratum]  # A constant is then exactly zero.
        totals = np.add.reduceat(columns * weight[:, None], starts)
        columns -= (totals / np.add.reduceat(weight, starts)[:, None])[stratum]
        design, offset = np.ascontiguousarray(columns[:, :-1]), columns[:, -1] + np.log(weight)
        return cls(design, offset, weight * spans.event, *risk_sets(spans, weight, efron))


@dataclass
class PartialLikelihood(ConvexLoss, HasGradient):
    description: Description
    rows: _AtRisk

    @cached_property
    def _score(self) -> Vector:
        return self.rows.events @ self.rows.design

    def log_density(self, points: Matrix) -> Vector:
        rows, values = self.rows, points @ self._score
        for chunk, eta, safe in self._predictors(points):
            if safe:
                totals = rows.sets.of(np.exp(eta, out=eta))
                logs = np.log(totals, out=totals)
            else:
                logs = np.column_stack([rows.sets.tilted(column)[0] for column in eta.T])
            values[chunk] -= rows.power @ logs
        return values

    def gradient(self, points: Matrix) -> Matrix:
        rows, gradient = self.rows, np.tile(self._score, (len(points), 1))
        for chunk, eta, safe in self._predictors(points):
            if safe:
                risks = np.exp(eta, out=eta)
                expected = risks * rows.sets.transposed(rows.power[:, None] / rows.sets.of(risks))
            else:
                graphs = (rows.sets.tilted(column)[1] for column in eta.T)
                expected = np.column_stack([one.transposed(rows.power) for one in graphs])
            gradient[chunk] -= expected.T @ rows.design
        return gradient

    def _predictors(self, points: Matrix) -> Iterator[tuple[slice, Matrix, bool]]:
        """η of shape (rows, points) for some of the points, and whether exp(η) stays in range."""
        step = max(4, _VALUES_AT_ONCE // max(self.rows.sets.nodes, 1))
        for chunk in (slice(start, start + step) for start in range(0, len(points), step)):
            eta = self.rows.design @ points[chunk].T
            eta += self.rows.offset[:, None]
            yield chunk, eta, max(eta.max(initial=0), -eta.min(initial=0)) < _SAFE_EXPONENT

    def expand(self, point: Vector) -> Expansion:
        rows = self.rows
        logs, means = rows.sets.tilted(rows.design @ point + rows.offset)
        loss = LogSumExp(rows.design, means, rows.power)
        value = float(point @ self._score - rows.power @ logs)
        return Expansion(value, self._score - loss.gradient, -loss.hessian)

    def curvature(self, frame: Frame, radii: Vector, with_cubic: bool) -> Curvature:
        rows = self.rows
        _, means = rows.sets.tilted(rows.design @ frame.origin + rows.offset)
        nanoseconds = 3.0 * len(rows.sets.factors) + rows.design.size / 20
        loss = LogSumExp(rows.design @ frame.basis, means, rows.power)
        return loss.curvature(radii, with_cubic, nanoseconds)
