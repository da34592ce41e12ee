"""`log_z`: the log of ∫ ∏ f_c(x) dx on the user's scale, with each f_c normalised by itself."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.expression import jacobian
from mcfusion_core.job.schema import Bounds
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.space import Space


def log_z(
    problem: Problem, log_evidence: float, variance: float, max_dimension: float = math.inf
) -> tuple[float, float] | None:
    """With its standard error, from the log of the product's own integral and its variance.

    None unless each factor is a closed form that is soon normalised, in at most so many parameters.
    """
    factors = Counter(_alone(problem, index) for index in range(len(problem.descriptions)))
    for density, copies in factors.items():
        if density is None or density.space.dimension > max_dimension:
            return None
        if (sampler := BoxSampler.if_quick(density)) is None:
            return None
        mass, noise = sampler.log_mass()
        log_evidence, variance = log_evidence - copies * mass, variance + copies**2 * noise
    return float(log_evidence), math.sqrt(variance)


def _alone(problem: Problem, index: int) -> Density | None:
    """A factor on its own support, with its share of any prior and the whole of its Jacobian."""
    one, space = problem.descriptions[index], problem.space
    if one.closed_form is None:
        return None
    own = Space(one.parameters, tuple(_support(problem, one)))
    if not (problem.job.prior or problem.priors):
        try:
            return Density.sum([one.closed_form.on(own), jacobian(own)])
        except InvalidInput:
            return None
    if own != space.only(own.names):
        return None  # The prior need not be defined beyond the shared support.
    rest = jacobian(space).times(1 - Fraction(1, len(problem.descriptions)))
    return Density.sum([problem.product_of([index]).closed_form, rest])


def _support(problem: Problem, one: Description) -> Iterable[tuple[float, float]]:
    """Its own bounds; or the job's, on a parameter for which it states none."""
    for name in one.parameters:
        given = problem.job.parameters.get(name, Bounds())
        lower = -math.inf if given.lower is None else given.lower
        yield one.bounds.get(name, (lower, math.inf if given.upper is None else given.upper))
