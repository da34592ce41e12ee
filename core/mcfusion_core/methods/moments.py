"""Under every method, the result says if the product has no finite integral, mean or variance."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from mcfusion_core.errors import InvalidInput, about
from mcfusion_core.expressions.boxes import MAX_ENTANGLED
from mcfusion_core.expressions.peak import peak_frame
from mcfusion_core.model.capabilities import FittedToDraws
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.sampler import Sampler
from mcfusion_core.smc.search.integrability import study_tails
from mcfusion_core.smc.search.start import first_mode
from mcfusion_core.smc.target import Target


@np.errstate(all="ignore")
def check_moments(problem: Problem, sampler: Sampler) -> None:
    """Adds the warnings to the sampler's findings. An improper product earns no guarantee."""
    target, product = Target(problem, subject="the product"), problem.product
    normal = product.closed_form.is_quadratic and not product.remote_factors
    # A family's likelihood that has an envelope has tails no heavier than exponential.
    enveloped = target.is_smooth and (target.is_log_concave or sampler.guarantee == "exact")
    if sampler.studies_tails or normal or enveloped or problem.any_can(FittedToDraws):
        return
    with about("the product", "sub_posteriors"):
        tails = study_tails(target, _mode(target, sampler))
    sampler.findings.warnings += tails.warnings
    if tails.mass:
        sampler.guarantee = "approximate"


def _mode(target: Target, sampler: Sampler) -> Frame:
    """An exact method on closed forms has found one already."""
    problem = target.problem
    small = problem.space.dimension <= MAX_ENTANGLED
    if sampler.guarantee == "exact" and small and not problem.product.remote_factors:
        with suppress(InvalidInput):
            return peak_frame(problem.product.closed_form)
    return first_mode(target, problem.stream.at("tails")).frame
