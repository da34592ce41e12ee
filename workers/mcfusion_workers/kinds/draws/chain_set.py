"""One sub-posterior's chains as a checked whole, and their effective sample size."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.text import counted, listed, shown
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.kinds.draws.chains import Chain

_LEAST_DRAWS = 10
_MOST_RANKED = 20_000
_LARGE_R_HAT = 1.05


@dataclass(frozen=True)
class ChainSet:
    names: tuple[str, ...]
    chains: Sequence[Matrix]
    weights: Vector
    """Of all the chains, one after another. The largest is 1."""

    @staticmethod
    def of(chains: Sequence[Chain], whole: Source) -> ChainSet:
        chains = [chain for chain in chains if len(next(iter(chain.columns.values())))]
        if not chains:
            raise whole.fault("holds no draws; check that the sampler finished")
        names, seen = tuple(chains[0].columns), set()
        values, log_weights = [], []
        for chain in chains:
            if odd := sorted(set(names) ^ set(chain.columns)):
                raise chain.source.fault(
                    f"differs from {shown(chains[0].source.name)} in {listed(odd)}; a list holds "
                    "one sub-posterior's chains, so give each site an entry of its own"
                )
            if (chain.log_weights is None) != (chains[0].log_weights is None):
                raise chain.source.fault("only some chains have weights; give all or none")
            values.append(chain.values(names))
            if (key := _digest(values[-1])) in seen:
                raise chain.source.fault("repeats an earlier chain; give each chain once")
            seen.add(key)
            own = chain.log_weights
            log_weights.append(np.zeros(len(values[-1])) if own is None else own)
        logs = np.concatenate(log_weights)
        stock = ChainSet(names, values, np.exp(logs - max(logs.max(), -1e300)))
        stock._check(whole)
        return stock

    @cached_property
    def values(self) -> Matrix:
        return np.concatenate(self.chains)

    @property
    def digest(self) -> str:
        return _digest(np.column_stack([self.values, self.weights]))

    @cached_property
    def spacing(self) -> float:
        """The longest integrated autocorrelation time, of any parameter or of its spread."""
        times = [_autocorrelation_time(chain) for chain in self.chains]
        longest = float(np.average(times, axis=0, weights=list(map(len, self.chains))).max())
        # The largest of several noisy estimates is above 1 for independent draws too.
        return longest if longest > 1 + 10 / np.sqrt(len(self.values)) else 1.0

    @property
    def effective_size(self) -> float:
        return float(self.weights.sum() ** 2 / (self.weights @ self.weights) / self.spacing)

    def supply(self, generator: np.random.Generator) -> Matrix:
        """Thinned and shuffled. Weights are honoured by rejection, so no draw is used twice."""
        kept = np.arange(0, len(self.values) - 0.5, self.spacing).astype(int)
        kept = kept[generator.random(len(kept)) < self.weights[kept] / self.weights[kept].max()]
        return self.values.take(generator.permutation(kept), axis=0)

    def unmixed(self) -> list[str]:
        """The parameters on which the halves of the chains disagree, by rank-normalised R̂."""
        ends = np.cumsum([len(chain) for chain in self.chains])[:-1]
        chains = [x for x in np.split(_normal_scores(self.values), ends) if len(x) >= 100]
        halves = [half for chain in chains for half in np.array_split(chain, 2)]
        if not halves:
            return []
        between = np.var([half.mean(0) for half in halves], axis=0, ddof=1)
        within = np.mean([half.var(0) for half in halves], axis=0)
        apart = between > (_LARGE_R_HAT**2 - 1) * within
        return [name for name, flagged in zip(self.names, apart, strict=True) if flagged]

    def _check(self, whole: Source) -> None:
        least = max(_LEAST_DRAWS, len(self.names) + 3)
        if len(self.values) >= _LEAST_DRAWS:
            for name, column in zip(self.names, self.values.T, strict=True):
                if fault := _not_continuous(column):
                    cure = "keep only continuous parameters, with `columns`"
                    raise whole.fault(f"{fault}; {cure}", column=name)
        effective = self.weights.sum() ** 2 / max(self.weights @ self.weights, 1e-300)
        if effective < least:
            raise whole.fault(
                f"has an effective sample size of only {counted(round(effective), 'draw')} for "
                f"{counted(len(self.names), 'parameter')}; supply at least {least}"
            )

    def refuse_functions(self, whole: Source) -> None:
        """A column that is computed from others leaves the draws with no joint density."""
        some = self.values[:: 1 + len(self.values) // _MOST_RANKED]
        scaled = (some - some[0]) / np.maximum(np.ptp(some, axis=0), 1e-300)
        # Ranks show a monotone function, and the values a sum that was rounded to six digits.
        for table in (scaled, _normal_scores(some)):
            sizes, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(table.T)))
            if sizes[0] < 1e-9:
                tied = np.array(self.names)[np.abs(directions[:, 0]) > 1e-3].tolist()
                raise whole.fault(
                    f"one of {listed(tied)} is a function of the others; leave it out with "
                    "`columns`"
                )


def _digest(values: Matrix) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()


def _not_continuous(column: Vector) -> str | None:
    distinct = np.unique(column)
    if len(distinct) <= 2:
        return "is constant" if len(distinct) == 1 else "takes only two values"
    if np.abs(distinct).max() > 1e150:
        return "has draws too large to compute with"
    whole = (distinct == np.round(distinct)).all()
    if whole and np.median(np.diff(distinct)) == 1 and len(distinct) < 1000:
        return "takes only whole numbers"
    return "counts the rows" if (np.diff(column) == 1).mean() > 0.9 else None


def _normal_scores(values: Matrix) -> Matrix:
    scores: Matrix = ndtri((pd.DataFrame(values).rank().to_numpy() - 0.5) / len(values))
    return scores


def _autocorrelation_time(chain: Matrix) -> Vector:
    """By Geyer's (1992) initial monotone sequence, for each column's ranks and their sizes."""
    count = min(len(chain), 10 * _MOST_RANKED) // 2 * 2
    if count < 4:
        return np.ones(2 * chain.shape[1])
    scores, times = _normal_scores(chain[:count]), []
    for column in (*scores.T, *np.abs(scores.T)):
        power = np.abs(np.fft.rfft(column - column.mean(), 2 * count)) ** 2
        covariances = np.fft.irfft(power)[:count]
        if covariances[0] <= 1e-12:
            times.append(float(count))  # The chain never moved.
            continue
        pairs = np.minimum.accumulate(covariances.reshape(-1, 2).sum(1) / covariances[0])
        times.append(2 * pairs[pairs > 0].sum() - 1)
    return np.array(times)
