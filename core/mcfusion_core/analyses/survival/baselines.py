"""Draws of a Cox model's baseline hazards, at the owner of each stratum."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mcfusion_core.errors import Unsuitable
from mcfusion_core.glm.risks import Baseline, TimeGrid
from mcfusion_core.glm.row_blocks import Draws, ReadsRows
from mcfusion_core.groups.risk_sets import partial_likelihood
from mcfusion_core.runtime.requests import Request

MOST_STRATA = 200
_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True)
class DrawBaselines(Request[ReadsRows, dict[str, Baseline]]):
    """For each stratum, its label and draws of its baseline hazard in some intervals of time. It
    is asked only if rows were moved between owners."""

    draws: Draws
    times: tuple[float, ...]

    def answer(self, owner: ReadsRows) -> dict[str, Baseline]:
        return draw_baselines(owner, self.draws, TimeGrid.through(self.times))


def draw_baselines(owner: ReadsRows, draws: Draws, grid: TimeGrid) -> dict[str, Baseline]:
    """Given β, the jump at a time with d events is Gamma(d, rate = the risk set's Σ exp η)."""
    likelihood, points = partial_likelihood(owner, draws)
    rows, y, causes = likelihood.rows, likelihood.rows.outcome, likelihood.hazards
    if len(likelihood.strata) > MOST_STRATA:
        raise Unsuitable(f"each stratum has its own curve, and there are over {MOST_STRATA}")
    shape = len(likelihood.strata), causes, len(grid.ends)

    whole = np.flatnonzero(np.diff(rows.endings, prepend=-1))
    events = np.add.reduceat(rows.power, whole)
    needed = y.values[rows.endings[whole]] <= grid.ends[-1]
    whole, events = whole[needed], events[needed]
    times, strata = y.values[rows.endings[whole]], y.stratum[rows.endings[whole]].astype(np.int64)
    cells = strata * len(grid.ends) + grid.ends.searchsorted(times)
    into_cells = sparse.csr_array(
        (np.ones(len(cells)), (cells, np.arange(len(cells)))), (np.prod(shape), len(cells))
    )

    # Keyed by the rows, since whoever knew these variates could solve for each risk set.
    key = textwrap.wrap(likelihood.description.digest, 8)
    generator = draws.stream.at("baselines", *key).generator()
    hazards = np.empty((len(points), *shape))
    step = max(1, _VALUES_AT_ONCE // max(len(rows.design), 1))
    for chunk in (slice(start, start + step) for start in range(0, len(points), step)):
        eta = rows.design @ points[chunk].T + rows.offset[:, None]
        rates = rows.sets.of(np.exp(eta, out=eta))[whole]
        jumps = generator.standard_gamma(events[:, None], rates.shape) / rates
        hazards[chunk] = (into_cells @ jumps).T.reshape(len(eta.T), *shape)

    centres = np.zeros((len(points), shape[0] * causes))
    centres[:, rows.strata.astype(np.int64)] = points @ rows.centres[:, :-1].T + rows.centres[:, -1]
    counts, sums = ((into_cells @ x).reshape(shape).sum(1) for x in (events, events * times))
    event_times = np.where(counts > 0, sums / np.maximum(counts, 1), grid.middles)
    last = np.zeros(shape[0])
    np.maximum.at(last, y.stratum.astype(np.int64) // causes, y.values)
    return {
        label: Baseline(
            hazards[:, k].copy(),
            centres[:, k * causes : (k + 1) * causes].copy(),
            event_times[k],
            known=grid.times <= last[k],
        )
        for k, label in enumerate(likelihood.strata)
    }
