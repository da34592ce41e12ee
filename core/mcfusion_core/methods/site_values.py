"""`smc` for a job with sites: adaptive importance sampling on their rounded log likelihoods.

The search for a mode sees only quadratics that stand in for the sites. From there, each trial of a
proposal costs the sites one round, and so as a rule do all the draws.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit, logsumexp, softmax

from mcfusion_core.coins.stand_ins import UnconstrainedQuadratic, fitted_quadratic, terms_fitted
from mcfusion_core.coins.values import STEP, FitRoughly, RoundedValues, RoundValues, space_of
from mcfusion_core.errors import InvalidInput, Unsuitable
from mcfusion_core.groups.integrated import RuleCheck
from mcfusion_core.methods.quadrature import calibrated_start, findings_of_all
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.mixture import Component, Mixture
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.sampler import Findings, Sampler, enough_for
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.smc.proposals.importance import Proposal, Trial
from mcfusion_core.smc.samplers.particles import next_temperature
from mcfusion_core.smc.samplers.resampling import Resampling
from mcfusion_core.smc.samplers.sampler import naming
from mcfusion_core.smc.samplers.tuning import refitted
from mcfusion_core.smc.search.start import Start
from mcfusion_core.smc.search.tails import Tails
from mcfusion_core.smc.target import Target
from mcfusion_core.text import counted, listed, quoted

_TRIAL_POINTS, _MAX_TRIALS, _TRIALS_POOLED = 3_000, 24, 3
# Points for each draw at which a proposal is not worth another round, and the gain that is.
_GOOD_COST, _WORTHWHILE = 3.0, 0.75
# A loose fit after so many trials can miss a tail without its weights showing it.
_MANY_TRIALS = 10
# With fewer groups, the default prior leaves their sd a tail that importance sampling misses.
_ENOUGH_GROUPS = 5
# With a smaller effective size, the weights say too little and the values are regressed.
_LEAST_SIZE = 150
# In sds: the first Newton step's greatest length, and how much wider one step can make an axis.
_FIRST_REACH, _MOST_WIDENING = 8.0, 3.0
# So many times, a start at which too little was answered is made so much wider.
_MAX_RESTARTS, _RESTART_WIDENING = 3, 4.0
# Extra points, since a second batch would cost a round; and the most for a long tail of weights.
_MARGIN, _MOST_RESERVE = 1.05, 1.5
# Points times parameters in one request.
_VALUES_A_ROUND = 2**21
# The share of the mass that withheld points may hold: with no warning, and with any answer.
_HARMLESS, _TOO_MUCH = 1e-3, 0.05


def plan(problem: Problem) -> Sampler:
    stream, sites = problem.stream.at("smc"), problem.specification.sites
    _hold_rough_fits(problem)
    # A stand-in gives values alone, whatever its site could do.
    descriptions = [
        replace(one, capabilities=frozenset()) if owner in sites else one
        for owner, one in enumerate(problem.descriptions)
    ]
    rough = Target(replace(problem, descriptions=descriptions), subject="the product")
    target = _SiteTarget(problem, subject="the product")
    with naming(target):
        start, quadrature = calibrated_start(rough, stream.at("start"))
        trial, answers = _adapt(target, start.modes, stream.at("tuning").generator())
        _hold_fitted_values(problem, trial, answers)
        sampler = _SiteResampling(target, trial, stream)
    sampler.findings.diagnostics |= quadrature.diagnostics
    sampler.findings.assumptions += quadrature.assumptions
    sampler.findings.warnings += [*quadrature.warnings, *_funnels(problem)]
    return sampler


def _funnels(problem: Problem) -> Iterator[str]:
    """Warnings from the model alone, since no weight shows a tail that was never proposed."""
    latents = {x for one in problem.descriptions for x in one.roles if one.roles[x] == "latent"}
    groups = Counter(name.partition("[")[0] for name in latents)
    priors = (prior for some in problem.specification.priors.values() for prior in some)
    for sd in sorted({prior.parameter for prior in priors if prior.default}):
        if 0 < (count := groups[sd.removesuffix("_sigma")]) < _ENOUGH_GROUPS:
            yield (
                f"With {counted(count, 'group')}, {quoted(sd)} has a long tail that sampling from "
                "sites can miss, so its sd and those of the coefficients may be far too small. In "
                "a new study, give the factor fixed effects or set `prior.group_scale`."
            )


def _hold_rough_fits(problem: Problem) -> None:
    sites = problem.specification.sites
    for owner, fit in zip(sites, problem.executor.ask(sites, FitRoughly()), strict=True):
        one, d = problem.descriptions[owner], len(problem.descriptions[owner].parameters)
        shapes = fit.point.shape, fit.gradient.shape, fit.hessian.shape
        if shapes != ((d,), (d,), (d, d)):
            raise _malformed(one.name)
        local = Expansion(0.0, fit.gradient, fit.hessian)
        problem.executor.hold(owner, UnconstrainedQuadratic(one, space_of(one), fit.point, local))


def _hold_fitted_values(problem: Problem, trial: Trial, answers: _Answers) -> None:
    """For the analyses, which so need no further values."""
    kept = trial.weights > 1e-3
    x, weights = problem.space.constrain(trial.z[kept]), np.minimum(trial.weights[kept], 1)
    for owner, values in zip(problem.specification.sites, answers.values, strict=True):
        first = problem.executor.owned(owner, UnconstrainedQuadratic)
        problem.executor.hold(owner, first.refitted(problem.space, x, values[kept], weights))


def _malformed(site: str) -> InvalidInput:
    words = f"the reply of {quoted(site)} does not fit its request; have it answer again"
    return InvalidInput(words, "sub_posteriors")


@dataclass
class _Answers:
    """To one round's points."""

    values: Matrix
    """A row for each site. Where it withheld one, this has its upper bound."""
    withheld: Mask
    """Of the same shape."""
    sent: int
    quadratures: list[RuleCheck]
    log_masses: tuple[float, float] = (-math.inf, -math.inf)
    """The total weight of the points that all answered, and the most that the others can have."""


@dataclass(frozen=True)
class _SiteTarget(Target):
    """Where a site withholds its value, this gives an upper bound."""

    answers: list[_Answers] = field(default_factory=list, kw_only=True)

    @property
    def evaluated_owners(self) -> list[int]:
        sites = self.problem.specification.sites
        return [owner for owner in self.problem.product.remote_factors if owner not in sites]

    @property
    def is_likely_unimodal(self) -> bool:
        """No site would answer a search for further modes."""
        return True

    @property
    def points_left(self) -> int:
        return self.problem.job.site_points - sum(one.sent for one in self.answers)

    def log_density_or_nan(self, z: Matrix) -> Vector:
        problem, sites = self.problem, self.problem.specification.sites
        if len(z) > self.points_left:
            raise _over_budget(problem)
        rest = super().log_density_or_nan(z)
        rows = np.flatnonzero(np.isfinite(rest))
        x, space = problem.space.constrain(z[rows]), problem.space
        names = [problem.descriptions[owner].parameters for owner in sites]
        requests = {some: RoundValues(x[:, space.columns(some)]) for some in names}
        replies: list[RoundedValues] = problem.executor.exchange(
            [(owner, requests[some]) for owner, some in zip(sites, names, strict=True)]
        )
        values, withheld = np.zeros((len(sites), len(z))), np.zeros((len(sites), len(z)), bool)
        for k, reply in enumerate(replies):
            positions = np.append(reply.withheld, reply.undefined)
            if len(reply.tenths) != len(rows) or ((positions < 0) | (positions >= len(rows))).any():
                raise _malformed(problem.descriptions[sites[k]].name)
            values[k, rows] = STEP * reply.tenths
            values[k, rows[reply.undefined]] = np.nan
            withheld[k, rows[reply.withheld]] = True
        checks = [reply.quadrature for reply in replies if reply.quadrature]
        self.answers.append(_Answers(values, withheld, len(rows), checks))
        total: Vector = rest + values.sum(0)
        return total

    def refuse(self, z: Matrix) -> None:
        raise InvalidInput(
            f"the log density is undefined at {self.problem.space.show(z)}; in a new study, give "
            "the parameters' bounds under `parameters`",
            "sub_posteriors",
        )

    def withholders(self, answers: _Answers) -> str:
        """Those that withheld the most."""
        counts, problem = answers.withheld.sum(1), self.problem
        pairs = zip(problem.specification.sites, counts, strict=True)
        return listed(problem.descriptions[x].name for x, n in pairs if 2 * n >= counts.max())


@dataclass(frozen=True)
class _SiteProposal(Proposal):
    target: _SiteTarget

    @staticmethod
    def of(target: _SiteTarget, mixture: Mixture) -> _SiteProposal:
        return _SiteProposal(target, mixture, Start(mixture, exhaustive=True, tails=Tails()))

    def weigh(self, count: int, generator: np.random.Generator) -> tuple[Matrix, Vector, int]:
        """A withheld point has no weight, and what it could have had is recorded."""
        z, log_weights, undefined = super().weigh(count, generator)
        answers = self.target.answers[-1]
        withheld = answers.withheld.any(0)
        given, hidden = (np.where(x, -np.inf, log_weights) for x in (withheld, ~withheld))
        answers.log_masses = float(logsumexp(given)), float(logsumexp(hidden))
        return z, given, undefined


def _hidden_share(target: _SiteTarget, rounds: list[_Answers]) -> float:
    """The most of the mass that their withheld points can hold. Too much is an error."""
    given, hidden = logsumexp([one.log_masses for one in rounds], axis=0)
    if not (share := float(expit(hidden - given))) < _TOO_MUCH:
        raise _too_far(target, rounds[-1])
    return share


def _too_far(target: _SiteTarget, answers: _Answers) -> Unsuitable:
    if not answers.withheld.any():
        return Unsuitable(
            "the product is zero nearly everywhere about the sites' own fits; check that the "
            "prior and the bounds under `parameters` allow those",
            "sub_posteriors",
        )
    return Unsuitable(
        f"{target.withholders(answers)} withheld the log likelihood where the answer may lie, "
        "since a site answers only near its own fit. Check that the sites' columns have the same "
        "units and codes, that the prior suits them, and that no end of the outcome's range is a "
        "parameter; if the sites do differ so much, give the model a term for the site",
        "sub_posteriors",
    )


def _over_budget(problem: Problem) -> Unsuitable:
    return Unsuitable(
        f"the sites would have to give values at more than the study's {problem.job.site_points:,} "
        "points; in a new study, raise this or simplify the model",
        "site_budget.points",
    )


@np.errstate(all="ignore")
def _adapt(
    target: _SiteTarget, mixture: Mixture, generator: np.random.Generator
) -> tuple[Trial, _Answers]:
    """The best trial, once another would not repay its round."""
    job, d = target.problem.job, len(target.names)
    count = max(min(_TRIAL_POINTS, job.site_points // 10), 3 * terms_fitted(d), 40 * d, 500)
    climb, recent, usable = _Climb(), list[Trial](), list[tuple[Trial, _Answers]]()
    for _ in range(_MAX_TRIALS):
        proposal = _SiteProposal.of(target, mixture)
        trial = Trial(proposal, *proposal.weigh(count, generator))
        answered = np.isfinite(trial.log_weights).sum() > max(count / 20, terms_fitted(d))
        if answered and trial.is_usable:
            least = min((one.cost for one, _ in usable), default=math.inf)
            usable.append((trial, target.answers[-1]))
            if trial.cost < _GOOD_COST or trial.cost > _WORTHWHILE * least:
                break
        if answered and trial.effective_size > max(_LEAST_SIZE, d * d):
            recent = [*recent, trial][-_TRIALS_POOLED:]
            mixture, climb = refitted(mixture, _pooled(recent)), _Climb()
            count = max(count, min(int(1.5 * count), 4 * _TRIAL_POINTS, job.site_points // 10))
        elif answered or climb.local:
            mixture = climb.after(mixture, trial)
        elif len(target.answers) <= _MAX_RESTARTS:
            # Sites that differ much agree only on a wider scale than any of their own.
            frame = mixture.components[0].frame
            wider = Frame(frame.origin, _RESTART_WIDENING * frame.basis)
            mixture = Mixture((Component(1.0, wider, 4.0 + 2 * d),))
        else:
            raise _too_far(target, target.answers[-1])
        if target.points_left < count + 2 * job.draws:
            break
    best = min(usable, key=lambda pair: pair[0].cost, default=(trial, target.answers[-1]))
    _hidden_share(target, [best[1]])
    if usable:
        return best
    if len(target.answers) < 4:
        raise _over_budget(target.problem)
    raise Unsuitable(
        f"no proposal fitted the product in {counted(len(target.answers), 'round')}, and sites "
        "allow only importance sampling. It may have several modes, a funnel or a tail that does "
        "not fall away; use a tighter prior or fewer parameters",
        "sub_posteriors",
    )


def _pooled(trials: list[Trial]) -> Trial:
    """A refit then keeps a tail that only one of them met."""
    z, log_weights = zip(*((one.z, one.log_weights) for one in trials), strict=True)
    return replace(trials[-1], z=np.concatenate(z), log_weights=np.concatenate(log_weights))


@dataclass
class _Climb:
    """Newton's method within a trust region, on quadratics that are fitted to the trials."""

    reach: float = _FIRST_REACH
    local: tuple[Frame, Expansion] | None = None
    """The last trial that was no step down, with the quadratic in its frame."""
    height: float = -math.inf

    def after(self, mixture: Mixture, trial: Trial) -> Mixture:
        frame, d = max(mixture.components, key=lambda one: one.weight).frame, trial.z.shape[1]
        u, log_weights = frame.to_u(trial.z), trial.log_weights
        kept = np.isfinite(log_weights) & ((u**2).sum(1) < 4 * d + 20)
        heights = log_weights[kept] + mixture.log_density(trial.z[kept])
        height = float(np.quantile(heights, 0.9)) if kept.sum() > terms_fitted(d) else -math.inf
        if self.local and height < self.height - d:
            self.reach /= 4
        else:
            weights = softmax(next_temperature(log_weights[kept], 0.0) * log_weights[kept])
            beyond_normal = heights + (u[kept] ** 2).sum(1) / 2
            value, slopes, bends = fitted_quadratic(u[kept], beyond_normal, weights)
            self.reach *= 2 if self.local else 1
            self.local, self.height = (frame, Expansion(value, slopes, bends - np.eye(d))), height
        frame, (_, gradient, hessian) = self.local
        curvatures, axes = np.linalg.eigh(-hessian)
        curvatures = np.maximum(np.abs(curvatures), _MOST_WIDENING**-2)
        step = axes @ (gradient @ axes / curvatures)
        self.reach = min(self.reach, max(length := float(np.linalg.norm(step)), _FIRST_REACH))
        origin = frame.to_z(step[None] * min(1, self.reach / length))[0]
        basis = frame.basis @ axes / np.sqrt(curvatures)
        return Mixture((Component(1.0, Frame(origin, basis), 4.0 + 2 * d),))


class _SiteResampling(Resampling):
    def __init__(self, target: _SiteTarget, trial: Trial, stream: Stream) -> None:
        super().__init__(trial, stream)
        self._site_target, self._trials = target, len(target.answers)
        # A lower level than is wanted gives repeats, which the effective sizes show.
        affordable = target.points_left / (1.3 * enough_for(self.problem.job.draws))
        if affordable < 1:
            raise _over_budget(self.problem)
        self.cost = min(self.cost, _MOST_RESERVE * trial.cost, affordable)
        self.log_level = trial.log_mean_weight + math.log(self.cost)
        if self._trials >= _MANY_TRIALS and trial.cost > _GOOD_COST:
            self.findings.warnings.append(
                f"After {self._trials} rounds the proposal still fitted only loosely, as in a "
                "funnel, so the sds may be too small; give a factor with few groups fixed effects, "
                "or use a tighter prior."
            )
        self.findings.diagnostics |= {"modes": 1, "particles": self._points_for(0)}
        self.findings.assumptions = [
            "The mode that is nearest to the sites' own fits holds all the mass. Sites do not "
            "answer a search for other modes, or for tails that do not fall away."
        ]

    def _points_for(self, made: int) -> int:
        wanted = math.ceil(_MARGIN * self.cost * enough_for(self.problem.job.draws - made))
        most = min(_VALUES_A_ROUND // len(self.target.names), self._site_target.points_left)
        return max(1, min(wanted, most))

    def batches(self, position: Position) -> Iterator[Batch]:
        """Each is as large as the draws that are missing need."""
        self.size = self._points_for(made := position.draws)
        for batch in super().batches(position):
            _hidden_share(self._site_target, self._rounds)
            yield batch
            self.size = self._points_for(made := made + len(batch.draws))

    @property
    def _rounds(self) -> list[_Answers]:
        return self._site_target.answers[self._trials :]

    def diagnose(self, position: Position) -> Findings:
        target, rounds = self._site_target, self._rounds
        quadrature = findings_of_all(rounds[0].quadratures)
        self.findings.diagnostics |= quadrature.diagnostics
        findings, share = super().diagnose(position), _hidden_share(target, rounds)
        findings.assumptions += quadrature.assumptions
        findings.warnings += quadrature.warnings
        findings.diagnostics |= quadrature.diagnostics | {
            "site_points": sum(one.sent for one in target.answers),
            "withheld_points": sum(int(one.withheld.any(0).sum()) for one in rounds),
            "withheld_mass": share,
        }
        if share > _HARMLESS:
            findings.warnings.append(
                f"{target.withholders(rounds[0])} withheld the log likelihood at points that may "
                f"hold up to {share:.1%} of the mass, so a tail may be missing."
            )
        return findings
