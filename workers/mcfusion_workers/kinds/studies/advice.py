"""Warnings that the model does not suit the studies."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from mcfusion_core.job.entries import StudiesEntry
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_workers.kinds.studies.estimates import Estimates, counts_of
from mcfusion_workers.kinds.studies.sheet import Sheet
from mcfusion_workers.kinds.studies.study import Study

_SMALL_CELL = 5


def sparse_cells(sheet: Sheet, estimates: Estimates) -> Iterator[str]:
    if "events_treated" not in sheet.columns or sheet.entry.likelihood == "conditional":
        return
    counts = counts_of(sheet)
    events, others = counts[:, ::2], counts[:, 1::2] - counts[:, ::2]
    odds = estimates.measure == "log_odds_ratio"
    least = (np.minimum(events, others) if odds else events).min(axis=1)
    small = least < _SMALL_CELL
    if max(np.average(small, weights=estimates.se**-2), np.mean(least == 0)) > 1 / 3:
        instead = "" if odds else " in place of `measure`; it gives odds ratios"
        yield sheet.source.about(
            f"{small.sum():,} of {len(small):,} studies have a cell below {_SMALL_CELL}, where the "
            "normal approximation is poor and tends to understate an effect. Consider "
            f"`likelihood: conditional`{instead}."
        )


def unsuited_effect(entry: StudiesEntry, studies: Sequence[Study], design: Matrix) -> Iterator[str]:
    informative = [study.informative for study in studies]
    estimate, se = np.array([(study.estimate, study.se) for study in studies])[informative].T
    weighted = design[informative] / se[:, None]
    weighted /= np.abs(weighted).max(axis=0) + 1e-300
    scores = (estimate - np.average(estimate, weights=se**-2)) / se
    fit, _, rank, _ = np.linalg.lstsq(weighted, scores)
    q, df = float(np.sum((scores - weighted @ fit) ** 2)), len(se) - int(rank)
    beyond = " beyond one for each moderator" if rank > 1 else ""
    if entry.effect == "random" and entry.prior.tau is None and df < 4:
        yield f"With fewer than five studies{beyond} tau depends on its prior; set `prior.tau`."
    if entry.effect == "common" and df > 0 and chdtrc(df, q) < 0.01:
        yield (
            f"The studies differ by more than chance (Cochran's Q is {q:.1f} on {df} degrees of "
            "freedom), so a common effect overstates the precision; consider `effect: random`."
        )
