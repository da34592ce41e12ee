"""Sums over an owner's rows of each one's risks and restricted mean, at every draw."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcfusion_core.glm.censoring import TimeFamily
from mcfusion_core.glm.risks import Baseline, TimeGrid, falls_of
from mcfusion_core.glm.row_blocks import RowBlock, Settings
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector

_VALUES_AT_ONCE = 2**16
_FOLLOWED_IN_CELL = 50
_Terms = tuple[Cube, Vector]
"""η, of shape (draws, causes, n), and the weights with which its columns are summed."""


@dataclass
class Averager:
    """Its cells are sets of rows, each within one stratum.

    Of many rows, all count at the mean of the draws, and only some in how the draws vary about
    that. The error is then a few hundredths of the posterior's sd.
    """

    blocks: Sequence[RowBlock]
    weights: Vector
    cells: Indices
    """Of each row."""
    strata: Sequence[str]
    """Of each cell."""
    baselines: Mapping[str, Baseline]
    """Empty unless the model is Cox's."""
    grid: TimeGrid
    followed: int
    """About how many rows count at every draw."""

    def __post_init__(self) -> None:
        # Each row's share of those that are followed goes with its weight.
        self._stands_for = np.zeros(len(self.weights))
        generator, total = np.random.default_rng(0), self.weights.sum()
        self.cell_weights = np.bincount(self.cells, self.weights)
        for rows in members(self.cells, len(self.strata)):
            weights = self.weights[rows]
            count = max(_FOLLOWED_IN_CELL, self.followed * weights.sum() / total)
            chance = np.minimum(1, count * weights / weights.sum() + (len(rows) <= count))
            chosen = np.diff(np.floor(chance.cumsum() + generator.random()), prepend=0) > 0
            stands_for = np.where(chosen | (chance == 1), weights / chance, 0.0)
            self._stands_for[rows] = stands_for * (weights.sum() / stands_for.sum())

    def without_means(self) -> Averager:
        """For risks alone, which need no times between the stated ones if there is one cause."""
        if self.blocks[0].family.predictor_count > 1:
            return self
        stated, grid = self.grid.stated, TimeGrid(self.grid.times, np.arange(len(self.grid.stated)))
        baselines = {
            label: replace(one, hazards=one.hazards_up_to(stated), event_times=grid.middles)
            for label, one in self.baselines.items()
        }
        return replace(self, grid=grid, baselines=baselines)

    def sums(self, settings: Callable[[RowBlock], Settings]) -> Matrix:
        """Of shape (cells, draws, causes + 1, times): each cause's risk, then the mean time."""
        followed, others = self._by_cell(settings)
        sums = []
        for stratum, weight, each, at_mean in zip(
            self.strata, self.cell_weights, followed, others, strict=True
        ):
            baseline = self.baselines.get(stratum)
            chances = self._chances(baseline, *each) + self._chances(baseline, *at_mean, True)
            sums.append(self._figures(baseline, chances, weight))
        return np.array(sums)

    def sizes(self, settings: Settings) -> Matrix:
        """Each cell's sum of risks and its greatest term: shape (cells, 2, causes, times)."""
        parts = (
            (block.predictors if self.baselines else block.fixed_predictors)(settings)
            for block in self.blocks
        )
        eta = np.hstack([np.atleast_3d(part).mean(0).T for part in parts])
        sigma, sizes = self.blocks[0].extras.mean(0, keepdims=True), []
        for stratum, rows in zip(self.strata, members(self.cells, len(self.strata)), strict=True):
            baseline = self.baselines.get(stratum)
            (chances,) = self._of_each_row(baseline and baseline.mean(), eta[None, :, rows], sigma)
            terms = chances.cumsum(1)[:, self.grid.stated] * self.weights[rows]
            sizes.append([terms.sum(-1), terms.max(-1)])
        return np.array(sizes)

    def _by_cell(self, settings: Callable[[RowBlock], Settings]) -> tuple[list[_Terms], ...]:
        """The terms at every draw, and those at the mean that make up the rest of the rows."""
        followed, others, start = [], [], 0
        for block in self.blocks:
            span, given = slice(start, start := start + len(block.weights)), settings(block)
            stands_for, cells = self._stands_for[span], self.cells[span]
            some, rest = stands_for > 0, stands_for != block.weights
            # A Cox baseline goes with the groups' own effects.
            nodes = (
                [(1.0, block.predictors(given))]
                if self.baselines
                else block.predictors_over_groups(given)
            )
            for share, predictors in nodes:
                eta = np.atleast_3d(predictors).swapaxes(1, 2)
                mean, remainder = eta.mean(0, keepdims=True), block.weights - stands_for
                followed.append((eta[..., some], share * stands_for[some], cells[some]))
                others.append((mean[..., rest], share * remainder[rest], cells[rest]))
        return self._divided(followed), self._divided(others)

    def _divided(self, parts: Sequence[tuple[Cube, Vector, Indices]]) -> list[_Terms]:
        eta, weights, cells = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
        return [(eta[..., rows], weights[rows]) for rows in members(cells, len(self.strata))]

    def _chances(
        self, baseline: Baseline | None, eta: Cube, weights: Vector, at_mean: bool = False
    ) -> Cube:
        """Summed over the rows: shape (draws, causes, intervals)."""
        sigma, ends = self.blocks[0].extras, self.grid.ends
        if at_mean:
            baseline, sigma = baseline and baseline.mean(), sigma.mean(0, keepdims=True)
        sums = np.zeros((*eta.shape[:2], len(ends)))
        width = min(len(weights), _VALUES_AT_ONCE // len(ends)) + 1
        height = max(1, _VALUES_AT_ONCE // (width * len(ends)))
        for rows in (slice(start, start + width) for start in range(0, len(weights), width)):
            for draws in (slice(start, start + height) for start in range(0, len(eta), height)):
                part = baseline and baseline.at(draws), eta[draws, :, rows], sigma[draws]
                sums[draws] += self._of_each_row(*part) @ weights[rows]
        return sums

    def _of_each_row(self, baseline: Baseline | None, eta: Cube, sigma: Matrix) -> Matrix:
        if baseline:
            return baseline.chances(eta)
        family = self.blocks[0].family
        assert isinstance(family, TimeFamily)
        return falls_of(family.survival(self.grid.ends[:, None], eta, sigma[..., None]))

    def _figures(self, baseline: Baseline | None, chances: Cube, weight: float) -> Cube:
        grid = self.grid
        event_times = baseline.event_times if baseline else grid.middles
        risks = chances.cumsum(-1)[..., grid.stated]
        lived = (chances.sum(1) * event_times).cumsum(-1)[:, grid.stated]
        means = lived + (weight - risks.sum(1)) * grid.times
        return np.concatenate([risks, means[:, None]], axis=1)


def members(codes: Indices, count: int) -> list[Indices]:
    """The positions of each code."""
    ends = np.bincount(codes, minlength=count).cumsum()
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])
