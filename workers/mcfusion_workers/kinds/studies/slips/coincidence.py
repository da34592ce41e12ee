"""How likely it is that a study's figures match those of other studies by accident.

Honest tables have coincidences too, above all among small trials of round sizes. So a match is
weighed by a rough chance of one as close, and it counts only if that is small for the number of
places where one was sought.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_workers.kinds.studies.estimates import Estimates, counts_of
from mcfusion_workers.kinds.studies.sheet import Sheet

RARE = 0.004
"""A table gets a warning if fewer than this share of honest ones would have such a match."""
# Beyond its rounding, how far a pooled row may be from ours: in standard errors, and in log se.
# A common effect has more room, since it may be Mantel and Haenszel's.
_COMMON_SLACK, _SLACK = (0.25, 0.06), (0.03, 0.02)


def jointly(chances: Iterable[float]) -> float:
    """Weak matches are to be expected in any table, and add nothing to the best."""
    best, *others = sorted([*chances, 1.0])
    return best * math.prod(min(1.0, 10 * chance) for chance in others)


class Figures(ABC):
    relation: str
    """What a summary is to its parts."""

    @abstractmethod
    def chance(self, row: int, parts: Sequence[int]) -> float:
        """That a study would be so like the summary of these parts. It is 1 if it is unlike it."""


@dataclass
class Counts(Figures):
    counts: Matrix
    """Events and size in the treated arm, and then in the control arm."""
    relation = "the sum"

    def chance(self, row: int, parts: Sequence[int]) -> float:
        if self.counts[row, 1] < len(parts):
            return 1.0
        own, others = self.counts[row], self.counts[list(parts)]
        if (own != others.sum(axis=0)).any():
            return 1.0
        return chance_of_sizes(own[1::2], others[:, 1::2]) * math.prod(
            chance_of_events(*arm) for arm in (own[:2], own[2:])
        )


def chance_of_events(events: float, size: float) -> float:
    """That two binomial counts like this one are equal."""
    return 1 / math.sqrt(1 + 4 * math.pi * events * (1 - events / size))


def chance_of_size(size: float, parts: Vector) -> float:
    """Round sizes are common."""
    step = max(step for step in (1, 2, 5, 10, 20, 25, 50, 100) if not (parts % step).any())
    return min(1.0, step / size) if len(parts) > 1 else min(1.0, 1.5 * step / size)


def chance_of_sizes(sizes: Vector, parts: Matrix) -> float:
    """The arms of a trial are often nearly equal, so the second says less than the first."""
    first, second = (chance_of_size(sizes[arm], parts[:, arm]) for arm in (0, 1))
    imbalance = float(np.abs(parts[:, 0] - parts[:, 1]).sum())
    return first * max(second, 1 / (1 + 2 * imbalance))


@dataclass
class Pooled(Figures):
    estimates: Estimates
    relation = "the pooled value"

    def __post_init__(self) -> None:
        y, se = self.estimates.values, self.estimates.se
        self.rounding = [np.broadcast_to(part, y.shape) for part in self.estimates.rounding]
        self.scatter = float(np.median(np.abs(y - np.median(y)))) / 0.675
        self.widest = math.sqrt(y.var() + np.mean(se**2))

    def chance(self, row: int, parts: Sequence[int]) -> float:
        values, errors = self.estimates.values, self.estimates.se
        if errors[row] * math.sqrt(len(parts)) > 5 * self.widest:
            return 1.0
        y, se, own, own_se = values[list(parts)], errors[list(parts)], values[row], errors[row]
        moved, moved_se = self.rounding[0][row], self.rounding[1][row] / own_se
        if not y.min() - 2 * moved <= own <= y.max() + 2 * moved:
            return 1.0
        if len(parts) == 1 and (own != y[0] or own_se != se[0]):
            return 1.0
        best = 1.0
        for tried, (mean, error) in enumerate(_poolings(y, se), 1):
            off, off_se = abs(own - mean), abs(math.log(own_se / error))
            slack, slack_se = _COMMON_SLACK if tried == 1 else _SLACK
            if off <= 2 * moved + slack * own_se and off_se <= 2 * moved_se + slack_se:
                spread = max(math.hypot(own_se, error), self.scatter)
                of_estimate = 0.8 * max(off, moved, 1e-4 * own_se) / spread
                of_error = 2 * max(off_se, moved_se, 1e-4) * self._density_of_log_se(row)
                chance = min(of_estimate, 1.0) * min(of_error, 1.0)
                # The product of two chances is small more often than either.
                best = min(best, tried * chance * (1 - math.log(chance)) / 2)
        return best

    def _density_of_log_se(self, row: int) -> float:
        """Student's, from the other rows: a pooled row is more precise than studies tend to be."""
        logs = np.log(self.estimates.se)
        others = np.delete(logs, row)
        variance = (others.var() * len(others) + 0.2) / (len(others) + 1)
        distance = (logs[row] - others.mean()) ** 2 / variance
        # The floor is for tables that are sorted by weight.
        return max(0.1, float(0.37 / math.sqrt(variance) / (1 + distance / 3) ** 2))


@dataclass
class Means(Figures):
    sizes: Matrix
    pooled: Pooled
    relation = "the total"

    def chance(self, row: int, parts: Sequence[int]) -> float:
        if self.sizes[row, 0] < len(parts):
            return 1.0
        own, others = self.sizes[row], self.sizes[list(parts)]
        if (own != others.sum(axis=0)).any():
            return 1.0
        return chance_of_sizes(own, others) * self.pooled.chance(row, parts)


def figures_of(sheet: Sheet, estimates: Estimates) -> Figures:
    if "events_treated" in sheet.columns:
        return Counts(counts_of(sheet))
    return (
        Means(sheet.sizes, Pooled(estimates)) if "n_treated" in sheet.columns else Pooled(estimates)
    )


def _poolings(y: Vector, se: Vector) -> Iterator[tuple[float, float]]:
    """The mean and its error as the usual programs give them, the commonest first."""
    unit, df = float(se.min()), len(y) - 1
    z, v = (y - y.mean()) / unit, (se / unit) ** 2
    fits = [_fit(z, v + tau2) for tau2 in _between_variances(z, v)]
    for mean, error, _ in fits:
        yield y.mean() + unit * mean, unit * error
    # Hartung and Knapp's error, as it is given and as it appears from an interval.
    for mean, error, q in fits:
        for widening in (1.0, stdtrit(df, 0.975) / ndtri(0.975)) if q > 0 and df > 1 else ():
            yield y.mean() + unit * mean, unit * error * math.sqrt(q / df) * widening


def _fit(y: Vector, variance: Vector) -> tuple[float, float, float]:
    """The weighted mean, its error and Cochran's Q."""
    weight = 1 / variance
    mean = weight @ y / weight.sum()
    return mean, weight.sum() ** -0.5, weight @ (y - mean) ** 2


def _between_variances(y: Vector, v: Vector) -> list[float]:
    """Zero, and the estimates of DerSimonian and Laird, of REML, and of Paule and Mandel."""
    w, df = 1 / v, len(y) - 1
    if (divisor := w.sum() - w @ w / w.sum()) <= 0:
        return [0.0]
    moments = reml = paule = max(0.0, (_fit(y, v)[2] - df) / divisor)
    for _ in range(12):
        w = 1 / (v + reml)
        squares = (y - w @ y / w.sum()) ** 2
        previous, reml = reml, max(0.0, w**2 @ (squares - v) / (w @ w) + 1 / w.sum())
        if abs(reml - previous) <= 1e-3 * reml:
            break
    for _ in range(6 if moments else 0):
        mean, _, q = _fit(y, v + paule)
        paule = max(0.0, paule + (q - df) * q / df / np.sum(((y - mean) / (v + paule)) ** 2))
    return list(dict.fromkeys([0.0, moments, reml, paule]))
