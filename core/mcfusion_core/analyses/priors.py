"""The estimates under other priors: from the same draws if that is safe, or else from new ones."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from mcfusion_core.coins.other_priors import weigh_by_coins
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.fit import Additions, Fit
from mcfusion_core.methods import envelope
from mcfusion_core.methods.choice import choose
from mcfusion_core.model.assembly import assemble
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.subposterior import NormalPrior
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.results.document import Guarantee, Table
from mcfusion_core.runtime.events import Position
from mcfusion_core.runtime.rounds import add_rounds, counted
from mcfusion_core.runtime.sampler import weakest
from mcfusion_core.smc.diagnostics import pareto_k
from mcfusion_core.text import quoted, shown

_DRAWS = 4_000
# Weights are even if their effective size is this share of the draws. Where no new draws can be
# had, they will do with this effective size. Above this k they have no variance.
_EVEN, _FEWEST_EFFECTIVE, _HIGHEST_K = 0.9, 200, 0.5
_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_FIGURES = ("mean", "sd", *(f"{100 * level:g}%" for level in _LEVELS), "mcse")


@dataclass(frozen=True)
class _Sample:
    points: Matrix
    """On the user's scale."""
    weights: Vector
    """They sum to one."""
    method: str
    guarantee: Guarantee
    efficiency: float = 1.0
    """Below one, if the points are not independent."""
    note: str | None = None

    @property
    def size(self) -> float:
        return float(self.efficiency / (self.weights @ self.weights))

    @property
    def is_even(self) -> bool:
        return self.size > _EVEN * self.efficiency * len(self.weights) and self.has_light_tail

    @property
    def is_sound(self) -> bool:
        return self.size > _FEWEST_EFFECTIVE and self.has_light_tail

    @property
    def has_light_tail(self) -> bool:
        # The estimate of k takes no account of how small the weights' differences are.
        return bool(self.weights.max() * len(self.weights) < 2) or (
            pareto_k(self.weights) < _HIGHEST_K
        )


def check(problem: Problem) -> None:
    specification = problem.specification
    for name, choice in problem.job.analyses.priors.items():
        field = f"analyses.priors.{name}"
        if name not in specification.other_priors:
            raise InvalidInput("needs a `regression` entry; run the job with each prior", field)
        if getattr(choice, "group_scale", None) and not _group_sds(problem, name):
            raise InvalidInput("the formula has no group term; remove `group_scale`", field)
        try:
            _under(problem, name)
        except InvalidInput as error:
            raise InvalidInput(error.message, field) from None


def draws_wanted(problem: Problem) -> int:
    return _DRAWS if problem.job.analyses.priors else 0


def analyse(fit: Fit) -> Additions:
    others = {name: _under(fit.problem, name) for name in fit.problem.job.analyses.priors}
    if not others:
        return {}
    found: dict[str, _Sample | str] = {}
    reweighted = {name: _reweighted(fit, other) for name, other in others.items()}
    for name, sample in reweighted.items():
        # A wider prior can admit a mode or a plateau that no draw came near, unless the
        # likelihood has an envelope.
        safe = fit.plan.method == "envelope" or not _is_wider(others[name], fit.problem)
        if sample.is_even and safe:
            found[name] = sample
    left = {name: other for name, other in others.items() if name not in found}
    if left and _needs_sites(fit.problem):
        found |= _at_sites(fit, left, reweighted)
    elif left:
        # A sampler may retune the owners' quadrature, so the other analyses ask them first.
        fit.problem.executor.skip_round()
        for name, other in left.items():
            found[name], rounds = counted(_sampled, other)
            add_rounds(rounds)
    warnings = [
        f"There are no estimates under the prior {quoted(name)}: {cause}."
        for name, cause in found.items()
        if isinstance(cause, str)
    ]
    warnings += [
        f"Under the prior {quoted(name)}: {one.note}"
        for name, one in found.items()
        if isinstance(one, _Sample) and one.note
    ]
    rows = [row for name in others for row in _rows(fit, name, found[name])]
    return {"tables": {"priors": rows}, "warnings": warnings}


def _under(problem: Problem, name: str) -> Problem:
    """The same likelihoods, with that prior."""
    job, specification = problem.job, problem.specification
    replaced = dict(specification.other_priors[name])
    if scale := getattr(job.analyses.priors[name], "group_scale", None):
        replaced |= {sd: NormalPrior(sd, 0.0, scale) for sd in _group_sds(problem, name)}
        specification = replace(specification, centrings={})
    priors = dict(specification.priors)
    for entry in (k for k in priors if job.sub_posteriors[k].kind == "regression"):
        kept = [one for one in priors[entry] if one.parameter not in replaced]
        priors[entry] = [*filter(None, replaced.values()), *kept]
    job = job.model_copy(update={"draws": min(job.draws, _DRAWS)})
    other = assemble(job, problem.executor, replace(specification, priors=priors))
    return replace(other, stream=problem.stream.at("priors", name))


def _group_sds(problem: Problem, name: str) -> list[str]:
    """They alone have a regression's prior that `other_priors` leaves in place."""
    specification, entries = problem.specification, problem.job.sub_posteriors
    priors = (x for k, x in specification.priors.items() if entries[k].kind == "regression")
    return [
        x.parameter for x in next(priors) if x.parameter not in specification.other_priors[name]
    ]


def _is_wider(other: Problem, problem: Problem) -> bool:
    new = {one.parameter: one for one in other.priors}
    return any(x.parameter not in new or new[x.parameter].sd > x.sd for x in problem.priors)


def _reweighted(fit: Fit, other: Problem) -> _Sample:
    points, problem = fit.first_draws[:_DRAWS], fit.problem
    if other.space == problem.space:
        z = problem.space.unconstrain(points)
        weights = softmax(other.common.log_density(z) - problem.common.log_density(z))
    else:  # The priors hold on different scales, so this one has to be sampled.
        weights = np.full(len(points), np.nan)
    efficiency = min([1.0, *(size / problem.job.draws for size in fit.plan.ess.values())])
    guarantee = weakest(["consistent", fit.plan.guarantee])
    return _Sample(points, weights, "reweighting", guarantee, efficiency)


def _sampled(problem: Problem) -> _Sample | str:
    """Or else the reason why it could not be."""
    try:
        if problem.specification.sites:
            method, sampler = "envelope", envelope.plan(problem)
        else:
            choice = choose(problem)
            method, sampler = choice.method, choice.sampler
        position, parts = Position(), []
        with closing(sampler.batches(position)) as batches:  # type: ignore[type-var]
            while position.draws < problem.job.draws:
                batch = next(batches)
                batch = replace(batch, draws=batch.draws[: problem.job.draws - position.draws])
                position = position.after(batch)
                parts.append(batch.draws)
        both = sampler.findings, sampler.conclude(position)
    except FusionError as error:
        return shown(error, 400)
    points = problem.space.constrain(np.concatenate(parts))
    if not np.isfinite(points).all():
        return "some draws are beyond floating point; give a narrower prior"
    efficiency = min([1.0, *(size / len(points) for one in both for size in one.ess.values())])
    guarantee = weakest([sampler.guarantee, *(one.best_guarantee for one in problem.descriptions)])
    note = " ".join(dict.fromkeys(line for one in both for line in one.warnings))
    weights = np.full(len(points), 1 / len(points))
    return _Sample(points, weights, f"new draws by {method}", guarantee, efficiency, note or None)


def _needs_sites(problem: Problem) -> bool:
    """A normal model's sites have sent sums that serve under any prior."""
    specification = problem.specification
    return bool(specification.sites) and (
        specification.site_values or envelope.kind_of(problem) != "normal"
    )


def _at_sites(
    fit: Fit, others: dict[str, Problem], reweighted: dict[str, _Sample]
) -> dict[str, _Sample | str]:
    problem = fit.problem
    candidates = {name: [reweighted[name]] for name in others}
    cause = "it moves the answer too far from what the sites have published"
    if not problem.specification.site_values:
        spent = fit.plan.diagnostics["site_points"]
        assert isinstance(spent, int)
        try:
            weighed = weigh_by_coins(problem, fit.draws, others, problem.job.site_points - spent)
        except InvalidInput as refusal:
            weighed, cause = {}, shown(refusal.message, 300)
        for name, (points, weights) in weighed.items():
            candidates[name].append(_Sample(points, weights, "weighted coins", "consistent"))
    return {
        name: max(sound, key=lambda one: one.size)
        if (sound := [one for one in samples if one.is_sound])
        else f"{cause}; run a new study with it as the entry's `prior`"
        for name, samples in candidates.items()
    }


def _rows(fit: Fit, prior: str, sample: _Sample | str) -> Table:
    names = fit.columns.shared
    if isinstance(sample, str):
        empty = dict.fromkeys([*_FIGURES, "ess", "method", "guarantee"])
        return [{"prior": prior, "parameter": name, **empty, "note": sample} for name in names]
    rows: Table = []
    weights, columns = sample.weights, fit.problem.space.columns(names)
    for name, values in zip(names, sample.points[:, columns].T, strict=True):
        deviations = values - (mean := weights @ values)
        quantiles = np.quantile(values, _LEVELS, weights=weights, method="inverted_cdf")
        mcse = np.linalg.norm(weights * deviations) / math.sqrt(sample.efficiency)
        found = map(float, [mean, math.sqrt(weights @ deviations**2), *quantiles, mcse])
        how = {"method": sample.method, "guarantee": sample.guarantee, "note": sample.note}
        figures = dict(zip(_FIGURES, found, strict=True))
        rows.append(
            {"prior": prior, "parameter": name, **figures, "ess": round(sample.size), **how}
        )
    return rows
