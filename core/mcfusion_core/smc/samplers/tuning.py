"""The search for a good importance proposal. It stops when more tuning would not repay itself."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from mcfusion_core import costs
from mcfusion_core.costs import Work
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.numerics.mixture import Component, Mixture
from mcfusion_core.numerics.mixture_fitting import Fitter
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.smc.proposals.axes import EVALUATIONS_AN_AXIS, AxisProposal
from mcfusion_core.smc.proposals.importance import Fitted, Proposal, Trial
from mcfusion_core.smc.proposals.ridge import RidgeProposal
from mcfusion_core.smc.samplers.particles import next_temperature
from mcfusion_core.smc.search.start import Start
from mcfusion_core.smc.target import Target

# A trial takes about this nominal time, within these limits on its size.
_TRIAL_SECONDS, _MIN_TRIAL, _MAX_TRIAL = 0.02, 800, 12_000
_MAX_REFITS = 3
# The work of one refit, and of tracing a ridge, apart from their evaluations.
_REFIT, _RIDGE = Work(calls=1_000), Work(rounds=500)
# So many parameters are tried as a ridge's pivot; and in up to so many, ridges are traced at all.
_FEW_PIVOTS, _MAX_RIDGE_DIMENSION = 4, 120
# At this many evaluations for each draw, a proposal has the wrong shape, whatever its weights show.
_POOR_COST = 2.0
# Trials with a smaller effective size than this are ranked by chance.
_RANKABLE_SIZE = 50


class Tuned(NamedTuple):
    best: Trial | None
    """None if no trial has weight."""
    mixture: Mixture
    axes: AxisProposal | None = None
    """Unless another shape was shown to fit better."""


@np.errstate(all="ignore")
def tune(target: Target, start: Start, stream: Stream) -> Tuned:
    search = _ProposalSearch(target, start, stream.generator())
    if np.isfinite(search.best.log_weights).sum() < 20:
        return Tuned(None, start.modes)
    first = search.best
    if ridge_first := search.suggests_a_funnel:
        search.follow_ridge()
    # If fitting the axes costs more than a trial, a refit is tried first, since it often suffices.
    sections = EVALUATIONS_AN_AXIS * search.d
    early = search.refit_mixture(first) if sections > search.count else None
    if len(start.modes.components) == 1 and (search.fits_poorly or search.repays(sections)):
        search.follow_axes()
    mixture = early or search.refit_mixture(first)
    if not ridge_first and search.repays(search.ridge_evaluations, _RIDGE):
        search.follow_ridge()
    return Tuned(search.best, mixture, search.unbeaten_axes)


class _ProposalSearch:
    def __init__(self, target: Target, start: Start, generator: np.random.Generator) -> None:
        self.target, self.start, self.generator = target, start, generator
        self.d, self.draws = len(target.names), target.problem.job.draws
        self.mode = max(start.modes.components, key=lambda one: one.weight).frame
        size = costs.affordable(_TRIAL_SECONDS, target.work.nanoseconds, _MIN_TRIAL, _MAX_TRIAL)
        self.count = self.least = max(5 * self.d, size)
        self.best = self._trial(start.modes)
        self.axes: AxisProposal | None = None

    def _trial(self, fitted: Fitted) -> Trial:
        proposal = Proposal(self.target, fitted, self.start)
        return Trial(proposal, *proposal.weigh(self.count, self.generator))

    def _try(self, fitted: Fitted) -> Trial:
        wanted = min(self.best.cost, 10) * self.draws / 15
        self.count = max(self.least, min(int(wanted), _MAX_TRIAL))
        trial = self._trial(fitted)
        self.best = min(self.best, trial, key=lambda one: one.rank)
        return trial

    def repays(self, evaluations: float = 0, work: Work = _REFIT) -> bool:
        """Whether that work and a trial cost under half of what a perfect fit would save."""
        price = self.count + evaluations + work.nanoseconds / self.best.proposal.nanoseconds
        return not self.best.is_sound or 2 * price < (self.best.cost - 1.1) * self.draws

    @property
    def ridge_evaluations(self) -> int:
        return 100 * self.d * (self.d + 6)

    @property
    def fits_poorly(self) -> bool:
        return self.best.cost > _POOR_COST

    @property
    def suggests_a_funnel(self) -> bool:
        """A ridge is then tried first, since other proposals can miss a funnel's neck unnoticed."""
        target, cost = self.target, self.best.cost
        if target.funnel_scales is None:
            return self.fits_poorly
        budget = max(self.draws * min(cost, 10), _RIDGE.seconds / target.work.seconds)
        poor = self.fits_poorly or not self.best.is_sound
        return poor and bool(target.funnel_scales) and self.ridge_evaluations < budget

    @property
    def unbeaten_axes(self) -> AxisProposal | None:
        fitted = self.best.proposal.fitted
        if isinstance(fitted, AxisProposal):
            return fitted
        by_chance = isinstance(fitted, Mixture) and self.best.effective_size < _RANKABLE_SIZE
        return self.axes if by_chance else None

    def follow_axes(self) -> None:
        self.axes = AxisProposal.fit(self.target, self.mode)
        self._try(self.axes)

    def follow_ridge(self) -> None:
        pivots = self._pivots() if self.d <= _MAX_RIDGE_DIMENSION else []
        if pivots and (ridge := RidgeProposal.fit(self.target, self.mode, pivots, self.generator)):
            self._try(ridge)

    def refit_mixture(self, trial: Trial) -> Mixture:
        best = mixture = self.start.modes
        least = trial.rank
        for _ in range(_MAX_REFITS):
            if not self.repays():
                break
            before, trial = trial, self._try(mixture := refitted(mixture, trial))
            if trial.rank < least:
                best, least = mixture, trial.rank
            if trial.effective_size / len(trial.z) < 1.1 * before.effective_size / len(before.z):
                break
        return best

    def _pivots(self) -> list[int]:
        """Bounded parameters, or else those whose extremes have the most to do with the misfit."""
        target, trial = self.target, self.best
        if target.funnel_scales is not None or (self.d > _FEW_PIVOTS and target.bounded.any()):
            return list(map(int, np.flatnonzero(target.bounded)[-_FEW_PIVOTS:]))
        ranks = trial.z.argsort(0).argsort(0) / len(trial.z) - 0.5
        misfit = np.abs(trial.log_weights.argsort().argsort() / len(trial.z) - 0.5) - 0.25
        scores = np.abs(misfit @ ranks) + np.abs(misfit @ np.abs(ranks))
        count = self.d if self.d <= 3 * _FEW_PIVOTS else _FEW_PIVOTS
        return list(map(int, np.argsort(-scores)[:count]))


def refitted(mixture: Mixture, trial: Trial) -> Mixture:
    """With as much freedom as the trial's effective size can support."""
    d, size, (first, *others) = trial.z.shape[1], trial.effective_size, mixture.components
    if not others and size < 8 * d:
        origin = first.frame.to_z(_slopes(first.frame, trial)[None])[0]
        return Mixture((replace(first, frame=Frame(origin, first.frame.basis)),))
    if not others and size < d * d:
        return Mixture((_moment_matched(first, trial),))
    fitter = Fitter((4.0, 8.0, 16.0, 50.0), len(mixture.components) + 2, tolerance=0.02)
    kept = np.flatnonzero(trial.weights > 1e-9)
    if len(kept) < 8:
        return mixture
    return fitter.fit(mixture, trial.z[kept], trial.weights[kept], np.arange(len(kept)) % 4 == 0)[0]


def _slopes(frame: Frame, trial: Trial) -> Vector:
    """Of the log weights in u, by least squares, which needs no large effective size."""
    u, d = frame.to_u(trial.z), trial.z.shape[1]
    kept = np.isfinite(trial.log_weights) & ((u**2).sum(1) < 3 * d + 20)
    if kept.sum() < 2 * d + 10:
        return np.zeros(d)
    log_weights = trial.log_weights[kept] - trial.log_weights[kept].max()
    roots = np.sqrt(softmax(next_temperature(log_weights, 0.0) * log_weights))
    features = np.column_stack([u[kept], np.ones(kept.sum())]) * roots[:, None]
    slopes: Vector = np.linalg.lstsq(features, log_weights * roots)[0][:d].clip(-1, 1)
    return slopes


def _moment_matched(one: Component, trial: Trial) -> Component:
    """The weighted mean and scale on each axis, shrunk by as much as is likely to be noise."""
    u, weights = one.frame.to_u(trial.z), trial.weights / len(trial.z)
    mean = weights @ u
    log_scales = np.log(weights @ (u - mean) ** 2 * (1 - 2 / max(one.degrees, 4))) / 2

    def shrunk(values: Vector, variance: float) -> Vector:
        return values * max(0.0, 1 - variance / float(np.mean(values**2)))

    mean = shrunk(mean, 1 / trial.effective_size)
    scales = np.exp(shrunk(log_scales, 0.5 / trial.effective_size))
    return replace(one, frame=Frame(one.frame.to_z(mean[None])[0], one.frame.basis * scales))
