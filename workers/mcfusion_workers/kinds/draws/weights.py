"""Columns that look like importance weights which the entry does not name."""

from __future__ import annotations

import re

import numpy as np
from scipy.special import logsumexp
from scipy.stats import skew

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_workers.kinds.draws.convergence import normal_scores
from mcfusion_workers.kinds.draws.rounding import rounding_errors

_WORD = r"(importance|imp|is|psis|sample|particle|norm|normali[sz]ed)?(weights?|wts?|wgts?|w)"
_WEIGHT = re.compile(rf"{_WORD}|iw|mult|multiplicity")
_LOG_WEIGHT = re.compile(rf"(log|ln){_WORD}|lw")
_LEAST_DRAWS = 50
_MOST_ROWS = 3_000


@np.errstate(all="ignore")
def weights_key(
    name: str, column: Vector, parameters: Matrix, own: int | None = None
) -> str | None:
    """The job's key for this column, if it seems to hold weights of the draws of `parameters`.

    A total of exactly 1 is enough. Short of that, a second sign is needed, since `weight` may well
    be a coefficient. `own` is the column's place among `parameters`, if it has one.
    """
    if len(column) < _LEAST_DRAWS or not (column < np.inf).all() or not np.ptp(column) > 0:
        return None
    parameters = parameters if own is None else np.delete(parameters, own, axis=1)
    word, errors = re.sub(r"[\s._-]", "", name.lower()), rounding_errors(column)
    shares = np.exp(column - column.max())
    slack = 5 * np.sqrt(np.nansum((shares * errors) ** 2)) / shares.sum()
    if _is_normalised(logsumexp(column), slack, shares):
        return "log_weights"
    if _LOG_WEIGHT.fullmatch(word) and (np.ptp(column) > 10 or _follows(column, parameters)):
        return "log_weights"
    if column.min() < 0:
        return None
    slack = (5 * np.linalg.norm(errors) + errors.sum() / 5) / column.sum()
    if _is_normalised(np.log(column.sum()), slack, column):
        return "weights"
    low, high = np.quantile(column, [0.05, 0.95])
    whole = (column == np.round(column)).all()
    if _WEIGHT.fullmatch(word):
        uneven = whole or high > 100 * low or (len(word) > 1 and skew(column) > 1.5)
        return "weights" if uneven or _follows(np.log(column), parameters) else None
    return "weights" if high > 1e3 * low and _peaks(np.log(column), parameters) else None


def _is_normalised(log_total: float, slack: float, shares: Vector) -> bool:
    """Whether they sum or average to 1 but for rounding, far more closely than by chance."""
    count, slack = len(shares), slack + 1e-10
    chance = shares.std() / shares.mean() / np.sqrt(count)
    averages = abs(log_total - np.log(count)) < slack < 0.01 * chance
    return bool(averages or abs(log_total) < slack < chance / 2)


def _parabolas(logs: Vector, parameters: Matrix) -> tuple[float, bool]:
    """The share of the logs that a sum of parabolas explains, and whether they have a peak.

    Weights fall away on both sides of some parameter. A ratio or a probability rises to one side.
    """
    rows = np.flatnonzero(np.isfinite(logs))
    rows, d = rows[:: 1 + len(rows) // _MOST_ROWS], parameters.shape[1]
    if len(rows) < 10 * d + 40 or not d:
        return 0.0, False
    u, logs = normal_scores(parameters[rows]), logs[rows]
    design = np.column_stack([u, u**2, np.ones(len(u))])
    slopes = np.linalg.lstsq(design, logs)[0]
    ordered = logs[np.argsort(u[:, slopes[d:-1].argmin()])]
    stretches = [np.median(part) for part in np.array_split(ordered, 30)]
    peaked = max(stretches[0], stretches[-1]) < max(stretches) - 1
    return float(1 - np.var(logs - design @ slopes) / np.var(logs)), bool(peaked)


def _follows(logs: Vector, parameters: Matrix) -> bool:
    return _parabolas(logs, parameters)[0] > 0.95


def _peaks(logs: Vector, parameters: Matrix) -> bool:
    explained, peaked = _parabolas(logs, parameters)
    return explained > 0.8 and peaked
