"""Rank-normalised R̂ and effective sample size, as defined by Vehtari et al. (2021)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import ndtri
from scipy.stats import rankdata

from mcfusion_core.numerics.arrays import Matrix, Vector

_SHORTEST_HALF = 4


@dataclass(frozen=True)
class Convergence:
    """One value for each parameter."""

    r_hat: Vector
    """The larger of those for location and for spread."""
    bulk_ess: Vector
    folded_ess: Vector
    """Of the distance from the median, which mixes slowly where the spread does."""

    @staticmethod
    def of(chains: Sequence[Matrix]) -> Convergence:
        halves, total = _halves(chains), sum(map(len, chains))
        figures = []
        for j in range(chains[0].shape[1]):
            column = np.array([half[:, j] for half in halves])
            bulk = normal_scores(column, axis=None)
            folded = normal_scores(np.abs(column - np.median(column)), axis=None)
            r_hat = max(_r_hat(bulk), _r_hat(folded))
            figures.append((r_hat, total / _time(bulk), total / _time(folded)))
        return Convergence(*np.transpose(figures))


def normal_scores(values: Matrix, axis: int | None = 0) -> Matrix:
    """Of each column, or with `axis=None` of all the values together."""
    count = values.size if axis is None else len(values)
    ranks = rankdata(values, axis=axis).reshape(values.shape)
    scores: Matrix = ndtri((ranks - 3 / 8) / (count + 1 / 4))
    return scores


def _halves(chains: Sequence[Matrix]) -> list[Matrix]:
    """Pieces of one length. Where chains differ in length, a long one gives more than two."""
    length = int(np.median([len(chain) for chain in chains])) // 2
    if length < _SHORTEST_HALF:
        chains = [np.concatenate(chains)]
        length = len(chains[0]) // 2
    return [
        chain[start : start + length]
        for chain in chains
        for start in np.linspace(0, len(chain) - length, len(chain) // length).astype(int)
    ]


def _variances(halves: Matrix) -> tuple[float, float]:
    """Within the halves, and over all of them."""
    within = max(float(halves.var(1, ddof=1).mean()), 1e-12)
    return within, within * (1 - 1 / halves.shape[1]) + float(halves.mean(1).var(ddof=1))


def _r_hat(halves: Matrix) -> float:
    within, pooled = _variances(halves)
    return float(np.sqrt(pooled / within))


def _time(halves: Matrix) -> float:
    """The integrated autocorrelation time, by Geyer's (1992) initial monotone sequence."""
    length, (within, pooled) = halves.shape[1], _variances(halves)
    padded = fft.next_fast_len(2 * length, real=True)
    power = np.abs(fft.rfft(halves - halves.mean(1, keepdims=True), padded)) ** 2
    correlations = 1 - (within - fft.irfft(power.mean(0), padded)[:length] / length) / pooled
    correlations[0] = 1
    pairs = correlations[: (length - 1) // 2 * 2].reshape(-1, 2).sum(1)
    end = int(np.append(pairs[:-1] <= 0, True).argmax())
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() + max(correlations[2 * end], 0) - 1
    return float(max(time, 1 / np.log10(halves.size)))
