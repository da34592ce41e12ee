"""Summaries of a group's effect, from which it can be drawn again given the shared parameters.

The effect is a regression on those parameters and on some other effects, plus a residual. One that
is not normal keeps its quantiles, and its normal score has a regression of its own.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from mcfusion_core.groups.rows import EffectLabel
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.results.document import GroupEffect, ResidualShape
from mcfusion_core.results.summary import PROBABILITIES

# The normal scores at which a residual's quantiles are kept. Stored results depend on them.
_SCORES = np.linspace(-3.5, 3.5, 21)
_LEVELS = ndtr(_SCORES)
MIDDLE_KNOTS = [4, 10, 16]
"""About the median and a 95% interval."""
# Normal residuals exceed this value of Jarque and Bera's statistic about once in 400 times.
_NOT_NORMAL = 12.0
# A regression is clear if its chi-squared exceeds its degrees of freedom by this much.
_CLEAR_REGRESSION = 10.0
# An effect is regressed on at most so many sampled effects, with a correlation of so many errors.
_MOST_GIVEN, _CLEAR_CORRELATION = 8, 4.0
# How strongly the regression of a skewed effect favours its sharp side, given enough draws.
_TILT, _DRAWS_PER_SLOPE = 8.0, 10


class Predictors(NamedTuple):
    """For least squares. Both have a row for each predictor, and a column for each draw."""

    centred: Matrix
    inverse: Matrix

    @staticmethod
    def of(columns: Matrix) -> Predictors:
        centred = columns - columns.mean(0)
        unit = np.linalg.norm(centred, axis=0) + 1e-150
        return Predictors(centred.T.copy(), np.linalg.pinv(centred / unit) / unit[:, None])

    def fit(self, rows: Matrix) -> tuple[Matrix, Matrix]:
        """The slopes and the residuals of each row. Its mean stays in the residuals."""
        slopes = rows @ self.inverse.T
        return slopes, rows - slopes @ self.centred

    def joined(self, rows: Matrix) -> Predictors:
        """With further centred predictors."""
        slopes, residuals = self.fit(rows)
        added = Predictors.of(residuals.T).inverse
        inverse = np.vstack([self.inverse - slopes.T @ added, added])
        return Predictors(np.vstack([self.centred, rows]), inverse)


def summarise_effects(
    labels: Sequence[EffectLabel],
    effects: Matrix,
    shared: Predictors,
    sampled: Mapping[str, Vector],
) -> list[GroupEffect]:
    """`effects` has a row for each label, and is overwritten. `sampled` has those of all owners."""
    count, means = effects.shape[1], effects.mean(1)
    # Sorting first is several times quicker than the selection that `quantile` makes.
    quantiles = np.quantile(np.sort(effects), PROBABILITIES, 1, overwrite_input=True).T.tolist()
    effects -= means[:, None]
    sds = np.sqrt(np.einsum("ij,ij->i", effects, effects) / max(1, count - 1))
    all_slopes, residuals = shared.fit(effects)
    others = {name: values - values.mean() for name, values in sampled.items()}
    summaries = []
    for j, given in enumerate(_most_correlated(labels, residuals, shared, others)):
        label, predictors, slopes, residual = labels[j], shared, all_slopes[j], residuals[j]
        earlier = effects[j - label.factor.terms.index(label.term) : j]
        if more := [*earlier, *(others[name] for name in given)]:
            predictors = shared.joined(np.array(more))
            slopes, residual = predictors.fit(effects[j])
        left, shape = count - 1 - len(slopes), None
        if left > len(_SCORES) and _is_not_normal(residual):
            explained = count * (effects[j] @ effects[j] / (residual @ residual) - 1)
            if explained < _CLEAR_REGRESSION + len(slopes):
                # As among very many groups, which leave the shared parameters little doubt.
                marks = _quantiles(residual).tolist()
                shape = ResidualShape(quantiles=marks, slopes=[], residual_sd=1.0)
            else:
                slopes = slopes + _towards_sharp_side(residual, predictors)
                residual = effects[j] - slopes @ predictors.centred
                shape = _shape(residual, predictors, left)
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
                slopes=slopes.tolist(),
                residual_sd=math.sqrt(residual @ residual / left) if left > 0 else None,
                given=given,
                shape=shape,
            )
        )
    return summaries


def redraw_effect(effect: GroupEffect, predictors: Matrix, normals: Vector) -> Vector:
    """`predictors` has a centred column for each of its slopes."""
    fitted: Vector = effect.mean + predictors @ effect.slopes
    if effect.shape is None:
        return fitted + (effect.residual_sd or 0) * normals
    scores = effect.shape.residual_sd * normals
    if effect.shape.slopes:
        scores += predictors @ effect.shape.slopes
        # A skewed predictor would leave the scores skewed, and the quantiles wrong.
        scores[scores.argsort()] = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    return fitted + np.interp(scores, _SCORES, effect.shape.quantiles)


def _most_correlated(
    labels: Sequence[EffectLabel],
    residuals: Matrix,
    shared: Predictors,
    sampled: Mapping[str, Vector],
) -> list[list[str]]:
    """For each effect, those of other groups. A sampled one may use only those before it."""
    if not sampled:
        return [[] for _ in labels]
    names, others = list(sampled), shared.fit(np.array(list(sampled.values())))[1]
    norms = np.outer(np.linalg.norm(residuals, axis=1), np.linalg.norm(others, axis=1)) + 1e-150
    strengths = np.abs(residuals @ others.T) / norms * math.sqrt(residuals.shape[1])
    chosen = []
    for label, row in zip(labels, strengths, strict=True):
        first_term = label.factor.effect_name(label.factor.terms[0], label.level)
        allowed = row[: names.index(first_term)] if first_term in sampled else row
        best = np.argsort(-allowed)[:_MOST_GIVEN]
        chosen.append([names[k] for k in best if allowed[k] > _CLEAR_CORRELATION])
    return chosen


def _is_not_normal(residual: Vector) -> bool:
    squares, count = residual**2, len(residual)
    if not (variance := float(residual @ residual) / count) > 1e-100:
        return False
    skew = float(squares @ residual) / count / variance / math.sqrt(variance)
    kurtosis = float(squares @ squares) / count / variance / variance - 3
    return count * (skew**2 / 6 + kurtosis**2 / 24) > _NOT_NORMAL


def _quantiles(residual: Vector) -> Vector:
    found: Vector = np.sort(residual)[(_LEVELS * len(residual)).astype(int)]
    return found


def _towards_sharp_side(residual: Vector, predictors: Predictors) -> Vector:
    """What the slopes gain if the draws near the residual's sharper edge count for more.

    A group with no events has an edge that moves one for one with its fixed predictor. Least
    squares follows the long tail, which hardly moves, and so would blur that edge.
    """
    low, middle, high = _quantiles(residual)[MIDDLE_KNOTS]
    count = len(predictors.centred)
    if not low < middle < high:
        return np.zeros(count)
    skew = (high + low - 2 * middle) / (high - low)
    exponents = -_TILT * skew * (residual - middle) / min(high - middle, middle - low)
    weights = np.exp(
        np.minimum(exponents, 2 * _TILT * abs(skew))
    )  # Capped, so that no draw decides.
    weights /= weights.sum()
    if _DRAWS_PER_SLOPE * count * (weights @ weights) > 1:
        return np.zeros(count)
    centred = predictors.centred - (predictors.centred @ weights)[:, None]
    weighted = centred * weights
    gram = weighted @ centred.T
    gram += np.diag(1e-12 * np.diag(gram) + 1e-150)  # The predictors may be collinear.
    # The normal score's regression will take back this share, by which the edge is narrower.
    share = math.sqrt(weights @ (residual - weights @ residual) ** 2) / residual.std()
    gain: Vector = np.linalg.solve(gram, weighted @ residual) / max(1 - share, 0.5)
    return gain


def _shape(residual: Vector, predictors: Predictors, left: int) -> ResidualShape:
    quantiles = _quantiles(residual)
    slopes, rest = predictors.fit(np.interp(residual, quantiles, _SCORES))
    return ResidualShape(
        quantiles=quantiles.tolist(),
        slopes=slopes.tolist(),
        residual_sd=math.sqrt(rest @ rest / left),
    )
