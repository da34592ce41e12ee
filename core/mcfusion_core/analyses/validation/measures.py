"""How well some draws predict an owner's rows. Every group counts as a new one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from mcfusion_core.glm.disclosure import Disclosure
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.outcomes import Censored, CensoredTimes, Counts, Levels, Successes, Survival
from mcfusion_core.glm.row_blocks import ReadsRows, RowBlock, SiteRequest
from mcfusion_core.job.analyses import Analyses
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.concordance import concordant_pairs

_BINS, _STEPS = 10, 50
_WITHHELD = "withheld, since it rests on few rows"
Figures = dict[str, int | float | None]


class Measures(NamedTuple):
    figures: Figures
    bins: Sequence[Figures]
    """Of rows with like predictions, for the calibration plot."""
    note: str | None = None


@dataclass(frozen=True)
class MeasurePredictions(SiteRequest[Measures]):
    """How well the other sites' answer predicts its rows: a few measures over all of them, such as
    the area under the curve, and the mean prediction and outcome in up to ten bins. No bin has
    fewer than `min_cell` rows, nor as few with or without the event."""

    title = "Validation"

    @classmethod
    def allowance(cls, analyses: Analyses, family: Family) -> int:
        return int(analyses.validation)

    @np.errstate(all="ignore")
    def answer(self, owner: ReadsRows) -> Measures:
        parts, weights, predictions, strata = [], [], [], []
        for block in owner.blocks(self.draws):
            parts.append(block.outcome)
            weights.append(block.weights)
            predictions.append(_predict(block))
            strata.append(block.strata() if block.family.is_partial else np.zeros(len(parts[-1])))
        y = type(parts[0])(*map(np.concatenate, zip(*(x.vectors for x in parts), strict=True)))
        w, predicted = np.concatenate(weights), np.concatenate(predictions)
        if isinstance(y, Survival | Censored):
            codes = pd.factorize(np.concatenate(strata))[0]
            found = _of_times(y, w, predicted, codes.astype(float), owner.disclosure)
        elif isinstance(y, Levels):
            found = _of_levels(y, w, predicted, owner.disclosure)
        elif isinstance(y, Successes):
            found = _of_events(y, w, predicted, owner.disclosure)
        else:
            found = _of_numbers(y.values, w, predicted, isinstance(y, Counts), owner.disclosure)
        figures = {name: _shown(x, owner.disclosure) for name, x in found.figures.items()}
        return found._replace(figures={"n": _count(w.sum()), **figures})


def _predict(block: RowBlock) -> Matrix:
    """The expected outcome of one trial; for censored outcomes, a score that rises with risk."""
    if isinstance(block.outcome, Survival | Censored):
        eta: Matrix = block.fixed_predictors({}).mean(axis=0)
        return eta if block.family.is_partial else -eta
    nodes = block.predictors_over_groups({})
    return np.asarray(sum(w * block.family.expected(x, block.extras).mean(0) for w, x in nodes))


def _of_events(y: Successes, w: Vector, chances: Vector, disclosure: Disclosure) -> Measures:
    classes = np.array([y.values > 0, y.values < y.trials], dtype=float)
    if any(map(disclosure.hides, classes.sum(axis=1))):
        return Measures({}, [], _WITHHELD)
    trials, events = w * y.trials, w * y.values
    others, ranks = trials - events, _ranks(chances)
    tied = np.bincount(ranks, others)
    shares = y.values / np.maximum(y.trials, 1)
    figures: Figures = {
        "auc": float(events @ (tied.cumsum() - tied / 2)[ranks]) / (events.sum() * others.sum()),
        "brier": (events @ (1 - chances) ** 2 + others @ chances**2) / trials.sum(),
        "observed_over_expected": events.sum() / (trials @ chances),
        "calibration_slope": _slope(shares, trials, logit(chances), logistic=True),
    }
    return Measures(figures, _bins(shares, trials, chances, classes, disclosure))


def _of_numbers(
    y: Vector, w: Vector, means: Vector, counts: bool, disclosure: Disclosure
) -> Measures:
    squares = w * (y - means) ** 2
    classes = np.array([y > 0 if counts else np.ones(len(y))], dtype=float)
    if disclosure.hides(classes.sum()) or squares.max() > disclosure.max_share * squares.sum():
        return Measures({}, [], _WITHHELD)
    spread = np.cov(means, y, aweights=w, ddof=0)
    linear = spread[0, 1] / spread[0, 0] if _ranks(means).any() else None
    figures: Figures = {
        "observed_over_expected": float(w @ y / (w @ means)) if means.min() > 0 else None,
        "calibration_slope": _slope(y, w, np.log(means), logistic=False) if counts else linear,
        "mean_error": w @ (y - means) / w.sum(),
        "rmse": np.sqrt(squares.sum() / w.sum()),
        "r_squared": 1 - squares.sum() / w.sum() / spread[1, 1],
    }
    return Measures(figures, _bins(y, w, means, classes, disclosure))


def _of_levels(y: Levels, w: Vector, chances: Matrix, disclosure: Disclosure) -> Measures:
    observed = np.eye(chances.shape[1])[y.values.astype(int)]
    if any(map(disclosure.hides, observed.sum(axis=0))):
        return Measures({}, [], _WITHHELD)
    figures: Figures = {
        "brier": w @ ((observed - chances) ** 2).sum(axis=1) / w.sum(),
        "log_score": w @ np.log((observed * chances).sum(axis=1)) / w.sum(),
    }
    # The plot is of each row's likeliest level.
    right = observed[np.arange(len(w)), chances.argmax(axis=1)]
    classes = np.array([right, 1 - right])
    return Measures(figures, _bins(right, w, chances.max(axis=1), classes, disclosure))


def _of_times(
    y: Survival | Censored, w: Vector, risks: Matrix, strata: Vector, disclosure: Disclosure
) -> Measures:
    """Harrell's C, over the pairs of a stratum whose order is known; with causes, of them all."""
    start = y.start if isinstance(y, Survival | CensoredTimes) else np.full(len(y), -np.inf)
    pairs, events = np.zeros(2), 0
    for cause, risk in enumerate(risks.reshape(len(y), -1).T, 1):
        if isinstance(y, Survival):
            lower, upper = y.values, np.where(y.event == cause, y.values, np.inf)
        else:
            lower, upper = y.lower, y.upper
        pairs += concordant_pairs(start, lower, upper, strata, _ranks(risk), w)
        events += int(np.isfinite(upper).sum())
    if disclosure.hides(events):
        return Measures({}, [], _WITHHELD)
    return Measures({"c_index": pairs[0] / pairs[1]}, [])


def _slope(y: Vector, w: Vector, score: Vector, logistic: bool) -> float | None:
    """Of a logistic or Poisson regression on the score, with an intercept. None if it has none."""
    if not (np.isfinite(score).all() and _ranks(score).any()):
        return None
    design = np.column_stack([np.ones(len(y)), score - score.mean()])
    level = w @ y / w.sum()
    point = np.array([logit(level) if logistic else np.log(level), 0.0])
    for _ in range(_STEPS):
        mean = expit(design @ point) if logistic else np.exp(design @ point)
        information = design.T * (w * mean * (1 - mean * logistic)) @ design
        if not np.linalg.det(information) > 0:
            break
        step = np.linalg.solve(information, w * (y - mean) @ design)
        reach = np.abs(design @ step).max()
        point += step / max(1.0, reach / 5)
        if reach < 1e-6:
            return float(point[1])
    return None


def _bins(
    y: Vector, w: Vector, predicted: Vector, classes: Matrix, disclosure: Disclosure
) -> list[Figures]:
    """Tenths by weight, merged until none has few rows of any class."""
    if any(map(disclosure.hides, classes.sum(axis=1))):
        return []
    ranks = _ranks(predicted)
    tied = np.bincount(ranks, w)
    bins = (_BINS * (tied.cumsum() - tied / 2) / tied.sum()).astype(int)[ranks]
    if disclosure.min_cell > 1:
        bins = disclosure.merged(np.array([np.bincount(bins, x) for x in classes]))[bins]
    sums = np.array([np.bincount(bins, w * x) for x in (1.0, predicted, y)])
    return [
        {
            "n": _count(size),
            "predicted": _shown(expected / size, disclosure),
            "observed": _shown(observed / size, disclosure),
        }
        for size, expected, observed in sums.T
        if size
    ]


def _ranks(values: Vector) -> Indices:
    """Equal rows can differ by rounding, according to their place in a block."""
    order = values.argsort()
    ordered, ranks = values[order], np.zeros(len(values), np.int64)
    ranks[order[1:]] = (np.diff(ordered) > 1e-12 * np.abs(ordered[1:])).cumsum()
    return ranks


def _shown(value: float | None, disclosure: Disclosure) -> float | None:
    if value is None or not np.isfinite(value):
        return None
    return float(f"{value:.{disclosure.digits or 17}g}")


def _count(weight: float) -> int | float:
    return int(weight) if float(weight).is_integer() else float(weight)
