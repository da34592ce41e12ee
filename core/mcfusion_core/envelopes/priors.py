"""The priors under which the envelopes of this package hold: normal on β, half-normal on sds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcfusion_core.errors import Unsuitable
from mcfusion_core.expressions.density import Density, Quadratic
from mcfusion_core.expressions.expression import jacobian
from mcfusion_core.model.problem import Problem

_POSITIVE = (0.0, math.inf)


class ConjugatePrior(NamedTuple):
    coefficients: Density
    """A concave quadratic, or flat, in every parameter but the sds. It holds any constant."""
    scales: dict[str, float]
    """Of each sd's half-normal. It is infinite for a flat prior."""


def split_prior(problem: Problem, rest: Density, sds: Sequence[str]) -> ConjugatePrior:
    """`rest` is the product without the likelihoods. Raises `Unsuitable` if it has another form."""
    space, scales = problem.space, dict.fromkeys(sds, math.inf)
    terms = [jacobian(space)]
    for prior in problem.priors:
        if prior.parameter in scales and not prior.mean:
            scales[prior.parameter] = prior.sd
            terms.append(prior.density(space))
    free = space.only([name for name in space.names if name not in scales])
    columns, quadratic = space.columns(free.names), rest.quadratic
    constant = rest.expression - Density.sum(terms).expression
    fits = constant.is_number
    fits &= not free.bounded and all(bounds == _POSITIVE for bounds in space.only(sds).bounds)
    if quadratic is not None:
        precision = quadratic.precision[np.ix_(columns, columns)]
        # A power of an sd, or a lognormal prior on it, is quadratic on the log scale.
        logs = space.columns(sds)
        fits &= not (quadratic.slope[logs].any() or quadratic.precision[logs].any())
        unit = np.sqrt(np.abs(np.diag(precision))) + 1e-150
        fits &= np.linalg.eigvalsh(precision / np.outer(unit, unit)).min(initial=0) > -1e-9
        centre, slope = quadratic.centre[columns], quadratic.slope[columns]
        quadratic = Quadratic(centre, quadratic.value, slope, precision)
    if not fits:
        raise Unsuitable(
            "has an envelope only under normal priors on its coefficients, half-normal ones on its "
            "sds, and no other bounds"
        )
    return ConjugatePrior(Density(free, constant, quadratic), scales)
