"""From files or objects in any format to chains, in the order in which they were drawn."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft

from mcfusion_core.checks import Check
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_workers.io.tables.formats import unpacked
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.io.tables.zarr_store import is_zarr
from mcfusion_workers.kinds.draws.chains import Chain
from mcfusion_workers.kinds.draws.columns import Selection
from mcfusion_workers.kinds.draws.convergence import normal_scores
from mcfusion_workers.kinds.draws.formats import arrays, coda, labelled, plain

_COLUMNS_TESTED = 5
_MOST_WALKERS = 1024
_LEAST_STEPS = 20


def read_chains(sources: Sequence[Source], selection: Selection) -> list[Chain]:
    sources = [unpacked(source) for source in sources]
    # CODA alone spreads one set of draws over files of two sorts.
    if any(map(coda.is_index, sources)):
        return coda.read(sources, selection)
    chains: list[Chain] = []
    for source in sources:
        with source.reading():
            chains += _in_drawn_order(_read(source, selection), selection)
    return chains


def _read(source: Source, selection: Selection) -> list[Chain]:
    """Formats are told by their contents, since an extension may lie."""
    if is_zarr(source):
        return labelled.read_zarr(source, selection)
    reader = next((x for x in (labelled, arrays) if x.recognises(source)), plain)
    chains: list[Chain] = reader.read(source, selection)
    return chains


def _in_drawn_order(chains: list[Chain], selection: Selection) -> list[Chain]:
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
        selection.notes.append(whole.source.about(sentence))
    elif length > 1 and _runs_across(scores.reshape(len(chains), length, -1)):
        walkers = length
        suspicion = (
            "the draws seem to run along the first axis, as in emcee's (step, walker), so they "
            f"were read as {walkers:,} chains of {len(chains):,} steps. If so, swap the first two "
            "axes to give (chain, draw)."
        )
        selection.warnings.append(Check.SWAPPED_AXES.finding(whole.source.about(suspicion)))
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
