"""Signs that a site's draws are not one settled run of its parameters alone."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtri, logsumexp
from scipy.stats import skew

from mcfusion_core.checks import Check
from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.text import counted, listed, quoted
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.kinds.draws.chains import ChainSet
from mcfusion_workers.kinds.draws.convergence import Convergence, normal_scores
from mcfusion_workers.kinds.draws.derived import find_dependence, rounding_errors

_LARGE_R_HAT = 1.05
_FALSE_ALARMS = 1e-4
# Standard errors between two groups of draws.
_CLEAR = 6.0
_LEAST_GROUP = 50
_MOST_GROUPS = 200
_SITES_CURE = "set `files: sites`, or give each an entry of its own"
Trouble = tuple[str, Check | None]
"""The rest of a sentence that starts with the entry's name, and the check if it is a suspicion."""
_WORD = r"(importance|imp|is|psis|sample|particle|norm|normali[sz]ed)?(weights?|wts?|wgts?|w)"
_WEIGHT = re.compile(rf"{_WORD}|iw|mult|multiplicity")
_LOG_WEIGHT = re.compile(rf"(log|ln){_WORD}|lw")
_LEAST_DRAWS = 50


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


def unnamed_weights(chains: ChainSet, listed_by_user: bool) -> Iterator[Trouble]:
    """A column that the user listed as a parameter is taken at their word."""
    parameters = {} if listed_by_user else dict(zip(chains.names, chains.values.T, strict=True))
    for name, column in {**chains.spare, **parameters}.items():
        if key := weights_key(name, column):
            fate = "fused as a parameter" if name in parameters else "ignored"
            trouble = f"has a column {quoted(name)} that looks like weights, and it was {fate}"
            yield f"{trouble}. If so, name it under `{key}`", Check.UNNAMED_WEIGHTS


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


def computed_column(chains: ChainSet, whole: Source) -> Iterator[Trouble]:
    """Refuses one that certainly is computed from others, and describes one that may be."""
    if not (found := find_dependence(chains.values)):
        return
    cure = "leave it out with `columns`, or name it under `weights` if it weighs the draws"
    tied = listed(chains.names[j] for j in found.columns)
    if found.certain:
        raise whole.fault(f"one of {tied} is a function of the others; {cure}")
    trouble = (
        f"has columns {tied} of which one is very nearly a function of the others. If it was "
        f"computed from them, the answer is wrong: {cure}. If not, save more digits"
    )
    yield trouble, Check.COMPUTED_COLUMN
