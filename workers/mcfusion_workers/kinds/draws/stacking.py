"""Signs that one entry's draws are not from one settled run: several sites, or a warm-up."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtri

from mcfusion_core.checks import Check
from mcfusion_core.numerics.arrays import Mask, Matrix
from mcfusion_core.text import counted, listed, quoted
from mcfusion_workers.kinds.draws.chain_set import ChainSet
from mcfusion_workers.kinds.draws.convergence import Convergence, normal_scores

_LARGE_R_HAT = 1.05
_FALSE_ALARMS = 1e-4
# Standard errors between two groups of draws.
_CLEAR = 6.0
_LEAST_GROUP = 50
_MOST_GROUPS = 200
_SITES_CURE = "set `files: sites`, or give each an entry of its own"
Trouble = tuple[str, Check | None]
"""The rest of a sentence that starts with the entry's name, and the check if it is a suspicion."""


def stacking_troubles(chains: ChainSet, files_stated: bool) -> Iterator[Trouble]:
    names, several = np.array(chains.names), len(set(chains.files)) > 1 and not files_stated
    if count := _warm_up(chains.chains):
        trouble = f"starts with about {counted(count, 'draw')} far from the rest, as warm-up does"
        yield f"{trouble}; if so, remove them from each chain", Check.WARM_UP
    for label, column in chains.spare.items():
        if (apart := _groups_differ(chains.values, _labelled_groups(column))).any():
            trouble = (
                f"has groups of rows, marked by {quoted(label)}, that disagree on "
                f"{listed(names[apart])}. If they are sites, give each a file of its own; if one "
                "is warm-up, remove it"
            )
            yield trouble, Check.STACKED_SITES
    r_hat = chains.convergence.r_hat
    # Short chains that agree can pass the usual limit by chance.
    halves = 2 * len(chains.chains)
    chance = chdtri(halves - 1, _FALSE_ALARMS) / (halves - 1) * halves / len(chains.values)
    unmixed = r_hat > max(_LARGE_R_HAT, np.sqrt(1 + chance))
    if unmixed.any():
        cure = _SITES_CURE if several else "give each an entry of its own"
        trouble = (
            f"has chains that disagree on {listed(names[unmixed])} (R-hat is up to "
            f"{min(r_hat.max(), 99):.2f}); run them for longer or, if they are different sites, "
            f"{cure}"
        )
        yield trouble, None
    elif several:
        files = np.repeat(chains.files, [len(chain) for chain in chains.chains])
        groups = [files == file for file in np.unique(files)]
        if (apart := _groups_differ(chains.values, groups)).any():
            trouble = f"has files that disagree on {listed(names[apart])}, yet were read as chains"
            yield f"{trouble}; if they are different sites, {_SITES_CURE}", Check.STACKED_SITES


def _labelled_groups(column: Matrix) -> list[Mask]:
    """A label comes in blocks or in strict turn, where a discrete parameter comes at random."""
    labels = np.unique(column)
    count = len(labels)
    if not 1 < count <= _MOST_GROUPS:
        return []
    runs = np.diff([0, *(np.flatnonzero(np.diff(column)) + 1), len(column)])
    regular = len(runs) == count or len(set(runs.tolist())) <= count
    return [column == label for label in labels] if regular else []


def _groups_differ(values: Matrix, groups: Sequence[Mask]) -> Mask:
    """The parameters whose place or spread differs by more than each group's own mixing allows."""
    groups = [group for group in groups[:_MOST_GROUPS] if group.sum() >= _LEAST_GROUP]
    if len(groups) < 2:
        return np.zeros(values.shape[1], bool)
    scores = normal_scores(values)
    scores = np.column_stack([scores, np.abs(scores)])
    means, variances = [], []
    for group in groups:
        mixing = Convergence.of([values[group]])
        sizes = np.minimum(np.concatenate([mixing.bulk_ess, mixing.folded_ess]), group.sum())
        means.append(scores[group].mean(0))
        variances.append(scores.var(0) / sizes)
    gaps = np.abs(np.array(means)[:, None] - means) / np.sqrt(
        np.array(variances)[:, None] + variances
    )
    apart: Mask = (gaps > _CLEAR).any((0, 1)).reshape(2, -1).any(0)
    return apart


def _warm_up(chains: Sequence[Matrix]) -> int:
    """The most draws with which a chain opens far outside the range of all the later halves."""
    late = np.concatenate([chain[len(chain) // 2 :] for chain in chains])
    if len(late) < 2 * _LEAST_GROUP:
        return 0
    low, high = late.min(0), late.max(0)
    counts = [0]
    for chain in chains:
        beyond = np.maximum(low - chain, chain - high) / np.maximum(high - low, 1e-300)
        opening = int((beyond > 0).any(1).argmin())
        if opening >= 3 and beyond[0].max() > 0.5:
            counts.append(opening)
    return max(counts)
