"""Chains that were stored in another order than the one they were read in."""

from __future__ import annotations

import numpy as np
from scipy import fft

from mcfusion_core.checks import Check
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_workers.kinds.draws.chains import Chain, Request
from mcfusion_workers.kinds.draws.convergence import normal_scores

_COLUMNS_TESTED = 5
_MOST_WALKERS = 1024
_LEAST_STEPS = 20


def in_drawn_order(chains: list[Chain], request: Request) -> list[Chain]:
    """The chains of one file. Neighbours in a chain are alike, which shows how they really run."""
    lengths = {len(chain) for chain in chains}
    if len(lengths) != 1 or (length := lengths.pop()) * len(chains) < 2 * _LEAST_STEPS:
        return chains
    whole, names = Chain.joined(chains), list(chains[0].columns)[:_COLUMNS_TESTED]
    scores = normal_scores(np.nan_to_num(np.column_stack([whole.columns[x] for x in names])))
    if len(chains) == 1:
        if (walkers := _period(scores)) == 1:
            return chains
        sentence = f"the rows take turns among {walkers} chains, which were separated."
        request.notes.append(whole.source.about(sentence))
    elif length > 1 and _runs_across(scores.reshape(len(chains), length, -1)):
        walkers = length
        suspicion = (
            "the draws seem to run along the first axis, as in emcee's (step, walker), so they "
            f"were read as {walkers:,} chains of {len(chains):,} steps. If so, swap the first two "
            "axes to give (chain, draw)."
        )
        request.warnings.append(Check.SWAPPED_AXES.finding(whole.source.about(suspicion)))
    else:
        return chains
    return [whole.taken(slice(first, None, walkers)) for first in range(walkers)]


def _runs_across(scores: Matrix) -> bool:
    """Whether steps from chain to chain are clearly shorter than those from draw to draw."""
    count, length = scores.shape[:2]
    across, along = ((np.diff(scores, axis=axis) ** 2).mean() for axis in (0, 1))
    margin = 0.1 + 8 / np.sqrt(count * length)
    return bool(count >= min(_LEAST_STEPS, length + 1) and across < (1 - margin) * along)


def _period(scores: Matrix) -> int:
    """The first lag at which rows are far more alike than at any shorter one, or else 1."""
    count, most = len(scores), min(_MOST_WALKERS, len(scores) // _LEAST_STEPS)
    padded = fft.next_fast_len(count + most, real=True)
    power = (np.abs(fft.rfft(scores, padded, axis=0)) ** 2).mean(1)
    correlations = fft.irfft(power, padded)[1 : most + 1] / count
    shorter = np.maximum.accumulate(np.abs(correlations))[:-1]
    jumps = correlations[1:] > np.maximum(1.5 * shorter, 0.1 + 6 / np.sqrt(count))
    return int(jumps.argmax()) + 2 if jumps.any() else 1
