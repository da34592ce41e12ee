"""Whether the posterior lies far out in a prior that the job stated."""

from __future__ import annotations

import numpy as np

from mcfusion_core.checks import Check
from mcfusion_core.expressions.expression import Symbolic
from mcfusion_core.fit import Additions, Fit
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.subposterior import NormalPrior
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.text import listed, quoted

# In the prior's sds. It gives less than 0.3% of its mass to values beyond this.
_FAR_OUT = 3.0
# A sceptic's prior on one coefficient is meant to disagree with the data.
_FAR_OUT_IF_NAMED = 6.0


def analyse(fit: Fit) -> Additions:
    medians = dict(zip(fit.problem.space.names, fit.centre.tolist(), strict=True))
    distances: dict[str, float] = {}
    for prior in [*fit.problem.priors, *_typed_normals(fit.problem)]:
        distance = abs(medians[prior.parameter] - prior.mean) / prior.sd
        if not prior.default and distance > (_FAR_OUT_IF_NAMED if prior.named else _FAR_OUT):
            distances[prior.parameter] = max(distance, distances.get(prior.parameter, 0.0))
    if not (far := [name for name in medians if name in distances]):
        return {}
    worst = max(far, key=distances.__getitem__)
    others = [name for name in far if name != worst]
    likewise = f" The same goes for {listed(others)}." if others else ""
    suspicion = (
        f"The posterior of {quoted(worst)}, near {medians[worst]:.3g}, lies {distances[worst]:.1f} "
        "sds out in the prior that the job states, which therefore pulls it away from the data; "
        f"widen the `prior`, or centre and rescale the columns.{likewise}"
    )
    return {"warnings": [Check.PRIOR_CONFLICT.finding(suspicion)]}


def _typed_normals(problem: Problem) -> list[NormalPrior]:
    """The marginals of the top-level prior, for the parameters in which it is normal."""
    if not (prior := problem.job.prior):
        return []
    terms = Symbolic.parse(prior.log_density, "prior", problem.job.parameters).terms
    terms = [term for term in terms if term.parameters]
    others = {
        x for term in terms if not term.on(_unbounded(term)).quadratic for x in term.parameters
    }
    # A parameter that is tied to one of the others has no normal marginal either.
    while tied := [term for term in terms if others.intersection(term.parameters)]:
        others.update(x for term in tied for x in term.parameters)
        terms = [term for term in terms if term not in tied]
    normal = Symbolic.sum(terms)
    if not (terms and (quadratic := normal.on(_unbounded(normal)).quadratic)):
        return []
    scale = np.sqrt(np.abs(np.diag(quadratic.precision)))
    scale[scale == 0] = 1.0
    precision = quadratic.precision / np.outer(scale, scale)
    covariance = np.linalg.pinv(precision, rcond=1e-12, hermitian=True)
    proper = np.isclose(np.diag(covariance @ precision), 1) & (np.diag(covariance) > 0)
    # A bound that cuts off the mean moves the peak to that bound.
    peaks = quadratic.centre.clip(*np.transpose(problem.space.only(normal.parameters).bounds))
    return [
        NormalPrior(
            normal.parameters[j], peaks[j], covariance[j, j] ** 0.5 / scale[j], default=False
        )
        for j in np.flatnonzero(proper).tolist()
    ]


def _unbounded(expression: Symbolic) -> Space:
    return Space(expression.parameters, (WHOLE_LINE,) * len(expression.parameters))
