"""Columns that look like importance weights which the entry does not name."""

from __future__ import annotations

import re

import numpy as np
from scipy.special import logsumexp
from scipy.stats import skew

from mcfusion_core.numerics.arrays import Vector
from mcfusion_workers.kinds.draws.rounding import rounding_errors

_WORD = r"(importance|imp|is|psis|sample|particle|norm|normali[sz]ed)?(weights?|wts?|wgts?|w)"
_WEIGHT = re.compile(rf"{_WORD}|iw|mult|multiplicity")
_LOG_WEIGHT = re.compile(rf"(log|ln){_WORD}|lw")
_LEAST_DRAWS = 50


@np.errstate(all="ignore")
def weights_key(name: str, column: Vector) -> str | None:
    """The job's key for this column, if it seems to hold weights.

    A total of exactly 1 is enough. A name is not, since `weight` may well be a coefficient: the
    values must also be uneven.
    """
    if len(column) < _LEAST_DRAWS or not (column < np.inf).all() or not np.ptp(column) > 0:
        return None
    word, errors = re.sub(r"[\s._-]", "", name.lower()), rounding_errors(column)
    shares = np.exp(column - column.max())
    slack = 5 * np.sqrt(np.nansum((shares * errors) ** 2)) / shares.sum()
    named = _LOG_WEIGHT.fullmatch(word) and (np.ptp(column) > 10 or abs(skew(column)) > 1.5)
    if named or _is_normalised(logsumexp(column), slack, shares):
        return "log_weights"
    if column.min() < 0:
        return None
    low, high = np.quantile(column, [0.05, 0.95])
    whole = (column == np.round(column)).all()
    uneven = whole or high > 100 * low or (len(word) > 1 and abs(skew(column)) > 1.5)
    slack = (5 * np.linalg.norm(errors) + errors.sum() / 5) / column.sum()
    normalised = _is_normalised(np.log(column.sum()), slack, column)
    return "weights" if normalised or (uneven and _WEIGHT.fullmatch(word)) else None


def _is_normalised(log_total: float, slack: float, shares: Vector) -> bool:
    """Whether they sum or average to 1 but for rounding, far more closely than by chance."""
    count, slack = len(shares), slack + 1e-10
    chance = shares.std() / shares.mean() / np.sqrt(count)
    averages = abs(log_total - np.log(count)) < slack < 0.01 * chance
    return bool(averages or abs(log_total) < slack < chance / 2)
