"""What each sub-posterior says by itself, and how far that is from the rest.

This describes the inputs for a reader. No draw depends on it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.expression import jacobian
from mcfusion_core.model.capabilities import Differentiable, Samplable, SuppliesDraws
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.requests import Expand
from mcfusion_core.model.subposterior import BaseSubPosterior, Description, has
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.numerics.whitening import loose_names, whitening
from mcfusion_core.results.document import Marginal, Plan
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


def compare_sub_posteriors(
    plan: Plan, problem: Problem, centre: Vector
) -> tuple[Plan, list[Expansion | None]]:
    """About the answer's centre. It hands on its expansions there, since each reads all rows."""
    space, count = problem.space, len(problem.descriptions)
    points = 200 if count * space.dimension <= 256 else 40
    # Only a shard needs the prior: by itself it may say nothing of a level that it lacks.
    shares = np.zeros((space.dimension, space.dimension))
    if problem.common.quadratic is not None:
        free = np.array([bounds == WHOLE_LINE for bounds in space.bounds])
        shares = problem.common.quadratic.precision * np.outer(free, free) / count
    approximations = _from_samples(problem, points)
    rest = [x for x in range(count) if x not in approximations]
    expansions = _expansions(problem, rest, centre)
    approximations |= _from_expansions(problem, expansions, centre, shares, points)
    normals = [approximations.get(owner) for owner in range(count)]
    distances = _distances(space, centre, normals)
    summaries = [
        summary.model_copy(
            update={
                "marginals": (normal.marginals or _normal_marginals(normal, points))
                if normal
                else {},
                "normal_approximation": bool(normal and not normal.marginals),
                "distance": distance and distance[0],
            }
        )
        for summary, normal, distance in zip(plan.sub_posteriors, normals, distances, strict=True)
    ]
    agreement = plan.agreement
    if ranked := [(far, one.name) for far, one in zip(distances, summaries, strict=True) if far]:
        (distance, _), name = max(ranked, key=lambda pair: (round(pair[0][0], 6), pair[0][1]))
        agreement = agreement.model_copy(update={"furthest": name, "furthest_distance": distance})
    plan = plan.model_copy(update={"sub_posteriors": summaries, "agreement": agreement})
    return plan, [expansions.get(owner) for owner in range(count)]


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


def _expansions(problem: Problem, owners: list[int], point: Vector) -> dict[int, Expansion]:
    owners = [owner for owner in owners if problem.descriptions[owner].can(Differentiable)]
    replies = problem.executor.ask(owners, Expand(problem.space.names, point))
    return dict(zip(owners, replies, strict=True))


@np.errstate(all="ignore")
def _from_expansions(
    problem: Problem, expansions: dict[int, Expansion], centre: Vector, prior: Matrix, points: int
) -> dict[int, _NormalApproximation | None]:
    space, descriptions = problem.space, problem.descriptions
    normals = {
        owner: _from_expansion(space, descriptions[owner], centre, local, prior)
        for owner, local in expansions.items()
    }
    # A study is shown with its own interval, as if the studies did not differ.
    studies = {x: normal for x, normal in normals.items() if normal and descriptions[x].is_estimate}
    scales = {x for o in studies for x, role in descriptions[o].roles.items() if role == "scale"}
    point = np.where([name in scales for name in space.names], 0.0, centre)
    for owner, local in _expansions(problem, list(studies), point).items():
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
    space: Space, centre: Vector, normals: list[_NormalApproximation | None]
) -> list[tuple[float, float] | None]:
    """From the product of the others; then, to break a tie, from the fused answer."""
    d = space.dimension

    def information(normal: _NormalApproximation) -> tuple[Matrix, Vector]:
        columns, precision, pull = space.columns(normal.names), np.zeros((d, d)), np.zeros(d)
        precision[np.ix_(columns, columns)] = normal.precision
        pull[columns] = normal.precision @ (normal.mean - centre[columns])
        return precision, pull

    present = [normal for normal in normals if normal]
    precision = sum(information(normal)[0] for normal in present)
    pull = sum(information(normal)[1] for normal in present)

    def distance(normal: _NormalApproximation) -> tuple[float, float] | None:
        own_precision, own_pull = information(normal)
        rest, columns = precision - own_precision, space.columns(normal.names)
        told = np.flatnonzero(np.diag(rest) > 1e-12 * np.diag(precision)).tolist()
        rest = rest[np.ix_(told, told)]
        shared = [j for j in columns if j in told]
        if not shared or loose_names(rest, [""] * len(told)):
            return None
        spread, mine, theirs = (
            _inverse(rest),
            [columns.index(j) for j in shared],
            [told.index(j) for j in shared],
        )
        offset = normal.mean - centre[columns]
        gap = offset[mine] - (spread @ (pull - own_pull)[told])[theirs]
        both = _inverse(normal.precision)[np.ix_(mine, mine)] + spread[np.ix_(theirs, theirs)]
        return float(gap @ np.linalg.solve(both, gap)) ** 0.5, float(offset @ own_pull[columns])

    return [normal and distance(normal) for normal in normals]  # type: ignore[misc]


def _inverse(matrix: Matrix) -> Matrix:
    root = whitening(matrix, [""] * len(matrix))
    return root @ root.T


def _probabilities(points: int) -> Vector:
    return (np.arange(points) + 0.5) / points
