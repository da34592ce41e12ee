"""`log_z`: the log of ∫ ∏ f_c(x) dx on the user's scale, with each f_c normalised by itself."""

from __future__ import annotations

import math
from collections import Counter
from fractions import Fraction

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.expression import jacobian
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.space import WHOLE_LINE, Space


def log_z(
    problem: Problem, log_evidence: float, variance: float, max_dimension: float = math.inf
) -> tuple[float, float] | None:
    """With its standard error, from the log of the product's support integral and its variance.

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
    declared = {name: bounds.ends for name, bounds in problem.job.parameters.items()}
    ends = declared | dict(one.bounds)
    support = Space(one.parameters, tuple(ends.get(name, WHOLE_LINE) for name in one.parameters))
    if not (problem.job.prior or problem.priors):
        try:
            return Density.sum([one.closed_form.on(support), jacobian(support)])
        except InvalidInput:
            return None
    if support != space.only(support.names):
        return None  # The prior need not be defined beyond the shared support.
    rest = jacobian(space).times(1 - Fraction(1, len(problem.descriptions)))
    return Density.sum([problem.product_of([index]).closed_form, rest])
