"""What each sub-posterior says by itself, and how far that is from the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.expression import jacobian
from mcfusion_core.fit import Additions, Fit
from mcfusion_core.model.capabilities import Samplable, SuppliesDraws
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.subposterior import BaseSubPosterior, Description, has
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.numerics.whitening import loose_names, whitening
from mcfusion_core.results.document import Marginal
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.runtime.streams import Stream

_DRAWS = 20_000
_ONE_SD = [0.158655, 0.841345]
# Expressions are sampled only while that is quick. Beyond, they are expanded.
_MAX_SAMPLED_ENTRIES = 64
_MAX_SAMPLED_DIMENSION = 3


@dataclass(frozen=True)
class _NormalApproximation:
    """On the user's scale, and the marginals if draws gave them."""

    names: tuple[str, ...]
    mean: Vector
    precision: Matrix
    marginals: dict[str, Marginal] | None = None


def analyse(fit: Fit) -> Additions:
    problem, plan = fit.problem, fit.plan
    space, count = problem.space, len(problem.descriptions)
    points = 200 if count * space.dimension <= 256 else 40
    normals = _from_samples(problem, points)
    normals |= _from_expansions(fit, [x for x in range(count) if x not in normals], points)
    proper = {owner: normal for owner, normal in sorted(normals.items()) if normal}
    distances = _distances(space, fit.centre, proper)
    summaries = [summary.model_copy() for summary in plan.sub_posteriors]
    for owner, normal in proper.items():
        summaries[owner].marginals = normal.marginals or _normal_marginals(normal, points)
        summaries[owner].normal_approximation = not normal.marginals
        summaries[owner].distance = distances[owner][0] if owner in distances else None
    agreement = plan.agreement.model_copy()
    if distances:
        ranks = {owner: (round(far, 6), tie) for owner, (far, tie) in distances.items()}
        furthest = summaries[max(ranks, key=ranks.__getitem__)]
        agreement.furthest, agreement.furthest_distance = furthest.name, furthest.distance
    return {"sub_posteriors": summaries, "agreement": agreement}


def _from_samples(problem: Problem, points: int) -> dict[int, _NormalApproximation | None]:
    """By owner, for those that can be drawn from quickly. None stands for an improper one."""
    few = len(problem.job.sub_posteriors) <= _MAX_SAMPLED_ENTRIES

    def is_sampled(one: Description) -> bool:
        small = few and len(one.parameters) <= _MAX_SAMPLED_DIMENSION
        typed = one.closed_form is not None and not one.is_estimate
        return one.can(SuppliesDraws, Samplable) or (small and typed)

    owners = [owner for owner, one in enumerate(problem.descriptions) if is_sampled(one)]
    tasks = [Task(owner, _from_sample, owner, problem.space, points) for owner in owners]
    return dict(zip(owners, problem.executor.run(tasks), strict=True))


@np.errstate(all="ignore")
def _from_sample(
    executor: Executor, owner: int, space: Space, points: int
) -> _NormalApproximation | None:
    held = executor.owned(owner, BaseSubPosterior)
    space, expression = space.only(held.description.parameters), held.description.closed_form
    if has(held, SuppliesDraws):
        return _from_draws(space.names, held.supply, points)
    if has(held, Samplable):
        return _from_draws(space.names, held.sample(_DRAWS, Stream(0).generator()), points)
    assert expression is not None
    return _from_expression(Density.sum([expression.on(space), jacobian(space)]), points)


@np.errstate(all="ignore")
def _from_expansions(
    fit: Fit, owners: list[int], points: int
) -> dict[int, _NormalApproximation | None]:
    problem, centre = fit.problem, fit.centre
    space, descriptions = problem.space, problem.descriptions
    # Only a shard needs the prior: by itself it may say nothing of a level that it lacks.
    prior = np.zeros((space.dimension, space.dimension))
    if problem.common.quadratic is not None:
        free = np.array([bounds == WHOLE_LINE for bounds in space.bounds])
        prior = problem.common.quadratic.precision * np.outer(free, free) / len(descriptions)
    normals = {
        owner: _from_expansion(space, descriptions[owner], centre, local, prior)
        for owner, local in fit.expansions(owners).items()
    }
    # A study is shown with its own interval, as if the studies did not differ.
    studies = {x: normal for x, normal in normals.items() if normal and descriptions[x].is_estimate}
    scales = {x for o in studies for x, role in descriptions[o].roles.items() if role == "scale"}
    point = np.where([name in scales for name in space.names], 0.0, centre)
    for owner, local in fit.expand(list(studies), point).items():
        alone = _from_expansion(space, descriptions[owner], point, local, prior)
        marginals = _normal_marginals(alone, points) if alone else None
        normals[owner] = replace(studies[owner], marginals=marginals)
    return normals


@lru_cache(maxsize=64)
def _from_expression(density: Density, points: int) -> _NormalApproximation | None:
    if (sampler := BoxSampler.if_quick(density)) is None:
        return None
    z = sampler.draw(_DRAWS, Stream(0).generator())
    return _from_draws(density.space.names, density.space.constrain(z), points)


def _from_draws(names: tuple[str, ...], draws: Matrix, points: int) -> _NormalApproximation | None:
    # Medians and quantile ranges, so that heavy tails do not decide who is furthest.
    low, high = np.quantile(draws, _ONE_SD, axis=0)
    trimmed = np.clip(draws, 3 * low - 2 * high, 3 * high - 2 * low)
    covariance = np.corrcoef(trimmed.T) * np.outer(high - low, high - low) / 4
    means, sds = draws.mean(0), draws.std(0)
    if loose_names(covariance, names) or not np.isfinite(sds).all():
        return None
    quantiles = np.quantile(draws, _probabilities(points), axis=0).T.tolist()
    marginals = {
        name: Marginal(mean=means[j], sd=sds[j], quantiles=quantiles[j])
        for j, name in enumerate(names)
    }
    return _NormalApproximation(names, np.median(draws, axis=0), _inverse(covariance), marginals)


def _from_expansion(
    space: Space, one: Description, centre: Vector, local: Expansion, prior: Matrix
) -> _NormalApproximation | None:
    """About the fused answer. Scale parameters are held there, since they are far from normal."""
    precision = prior * one.is_likelihood - local.hessian
    free = np.array([bounds == WHOLE_LINE for bounds in space.bounds]) & (np.diag(precision) > 0)
    free &= np.isin(space.names, one.parameters)
    names, precision = tuple(np.array(space.names)[free].tolist()), precision[np.ix_(free, free)]
    if not names or loose_names(precision, names):
        return None
    return _NormalApproximation(
        names, centre[free] + _inverse(precision) @ local.gradient[free], precision
    )


def _normal_marginals(normal: _NormalApproximation, points: int) -> dict[str, Marginal]:
    scores, sds = ndtri(_probabilities(points)), np.sqrt(np.diag(_inverse(normal.precision)))
    return {
        name: Marginal(mean=mean, sd=sd, quantiles=(mean + sd * scores).tolist())
        for name, mean, sd in zip(normal.names, normal.mean, sds, strict=True)
    }


def _distances(
    space: Space, centre: Vector, normals: dict[int, _NormalApproximation]
) -> dict[int, tuple[float, float]]:
    """From the product of the others; then, to break a tie, from the fused answer."""

    def about_centre(normal: _NormalApproximation) -> Expansion:
        offset = normal.mean - centre[columns := space.columns(normal.names)]
        slope = normal.precision @ offset
        local = Expansion(-float(offset @ slope) / 2, slope, -normal.precision)
        return local.embedded(columns, space.dimension)

    whole, distances = Expansion(0.0, np.zeros(len(centre)), np.zeros((len(centre),) * 2)), {}
    for normal in normals.values():
        whole = Expansion.sum([whole, about_centre(normal)])
    for owner, normal in normals.items():
        alone, columns = about_centre(normal), space.columns(normal.names)
        rest = alone.hessian - whole.hessian
        told = np.flatnonzero(np.diag(rest) > -1e-12 * np.diag(whole.hessian))
        shared, here, there = np.intersect1d(columns, told, return_indices=True)
        if not len(shared) or loose_names(rest[np.ix_(told, told)], [""] * len(told)):
            continue
        spread = _inverse(rest[np.ix_(told, told)])
        others = centre[told] + spread @ (whole.gradient - alone.gradient)[told]
        gap = normal.mean[here] - others[there]
        both = _inverse(normal.precision)[np.ix_(here, here)] + spread[np.ix_(there, there)]
        distances[owner] = float(gap @ np.linalg.solve(both, gap)) ** 0.5, -alone.value
    return distances


def _inverse(matrix: Matrix) -> Matrix:
    root = whitening(matrix, [""] * len(matrix))
    return root @ root.T


def _probabilities(points: int) -> Vector:
    return (np.arange(points) + 0.5) / points
