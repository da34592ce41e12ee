"""Importance sampling under another prior, by coins against the bounds that sites have published.

A coin is a yes with probability likelihood / bound. So a point's weight, prior × bound / proposal
if every coin is a yes and otherwise zero, has the right mean, and the sites give no new centre.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from mcfusion_core.coins.bounds import upper_bound
from mcfusion_core.coins.envelopes import ConvexEnvelope, GroupsEnvelope
from mcfusion_core.coins.flipping import FlipCoins
from mcfusion_core.errors import InvalidInput
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.runtime.rounds import counted

_POINTS, _FEWEST_POINTS, _VALUES_A_ROUND = 20_000, 1_000, 2**21
# Of the Student's t that proposes.
_FREEDOM = 8
# The share of the weight that may lie near the greatest group sd that has a bound.
_AT_THE_EDGE = 1e-3


def weigh_by_coins(
    problem: Problem, draws: Matrix, others: Mapping[str, Problem], budget: int
) -> dict[str, tuple[Matrix, Vector]]:
    """Points and their weights, in one round. A prior for which that fails is left out."""
    space, sites = problem.space, problem.specification.sites
    count = min(_POINTS, min(budget, _VALUES_A_ROUND // space.dimension) // len(others))
    if count < _FEWEST_POINTS:
        raise InvalidInput("too few of the study's `site_budget.points` are left")
    # The sites have answered all that this asks, so it takes no round.
    published, _ = counted(GroupsEnvelope if space.bounded else ConvexEnvelope, problem)
    knots = dict(zip(problem.product.remote_factors, published.knots, strict=True))
    centres = [knot.request for knot in published.knots[0]]
    columns = space.columns(centres[0].parameters)
    columns = [*columns, *(j for j in range(space.dimension) if j not in columns)]
    proposed = {}
    for name, other in others.items():
        if proposal := _propose(problem, other, space.unconstrain(draws), count):
            proposed[name] = proposal
    if not proposed:
        return {}
    points = space.constrain(np.concatenate([z for z, _ in proposed.values()]))[:, columns]
    replies = problem.executor.ask(sites, FlipCoins(centres, points))
    if any(len(coins) != len(points) for coins in replies):
        raise InvalidInput("a site sent the wrong number of coins")
    bounds = np.sum([upper_bound(knots[site], points) for site in sites], axis=0)
    logs = np.where(np.all(replies, axis=0), bounds, -np.inf).reshape(len(proposed), count)
    shards = tuple(owner for owner in knots if owner not in sites)
    found = {}
    for (name, (z, log_proposal)), log_sites in zip(proposed.items(), logs, strict=True):
        if not (kept := np.isfinite(log_sites)).any():
            continue
        rest = replace(others[name].product, remote_factors=shards)
        log_target = rest.log_density(problem.executor, z[kept]) + log_sites[kept]
        x, weights = space.constrain(z[kept]), softmax(log_target - log_proposal[kept])
        edge = centres[-1].sd
        if edge is None or weights @ (x[:, columns[-1]] > 0.8 * edge) < _AT_THE_EDGE:
            found[name] = x, weights
    return found


def _propose(
    problem: Problem, other: Problem, z: Matrix, count: int
) -> tuple[Matrix, Vector] | None:
    """About the normal that the draws `z` suggest, with one prior in place of the other."""
    centre, d = z.mean(0), z.shape[1]
    old, new = problem.common.expand(centre), other.common.expand(centre)
    precision = np.linalg.inv(np.atleast_2d(np.cov(z.T))) + old.hessian - new.hessian
    try:
        root = np.linalg.cholesky(precision)
    except np.linalg.LinAlgError:
        return None
    centre = centre + np.linalg.solve(precision, new.gradient - old.gradient)
    generator = other.stream.generator()
    u = generator.standard_normal((count, d))
    u /= np.sqrt(generator.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
    log_density = -(_FREEDOM + d) / 2 * np.log1p((u**2).sum(1) / _FREEDOM)
    return centre + np.linalg.solve(root.T, u.T).T, log_density
