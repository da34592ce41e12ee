"""A meta-analysis's priors, and whether its studies are enough without them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import StudiesPrior
from mcfusion_core.model.subposterior import NormalPrior
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.text import listed
from mcfusion_workers.kinds.studies.likelihoods import StudiesModel
from mcfusion_workers.kinds.studies.study import Study


def choose_priors(
    prior: StudiesPrior, model: StudiesModel, studies: Sequence[Study]
) -> tuple[list[NormalPrior], list[str]]:
    """The priors, and sentences that state them."""
    priors, notes = [], ["The `studies` entry adds no prior on mu."]
    if prior.mu:
        priors = [NormalPrior("mu", prior.mu.mean, prior.mu.sd)]
        notes = [f"The prior on mu is normal({prior.mu.mean:g}, {prior.mu.sd:g}), counted once."]
    if prior.moderators:
        priors += [NormalPrior(name, 0.0, prior.moderators.sd) for name in model.slopes]
        notes.append(f"Each moderator's slope has the prior normal(0, {prior.moderators.sd:g}).")
    elif model.slopes:
        notes.append("The `studies` entry adds no prior on the moderators' slopes.")
    if model.random:
        scale = prior.tau.scale if prior.tau else _spread([x for x in studies if x.informative])
        priors.append(NormalPrior("tau", 0.0, scale, default=prior.tau is None))
        which = "prior on tau" if prior.tau else "default prior on tau, scaled to the data,"
        notes.append(f"The {which} is half-normal with scale {scale:.4g}.")
    return priors, notes


def _spread(studies: Sequence[Study]) -> float:
    """At least the scatter of the estimates, which tau cannot much exceed, and never zero."""
    typical = float(np.median([study.se for study in studies]))
    estimates = [study.estimate for study in studies]
    return math.hypot(typical, np.std(estimates, ddof=1) if len(studies) > 1 else 0.0)


def check_identified(
    prior: StudiesPrior,
    model: StudiesModel,
    studies: Sequence[Study],
    design: Matrix,
    field: str,
    other_information: bool,
) -> list[str]:
    """Warnings, or an error if nothing else in the job can make the posterior proper."""
    kept = [study for study in studies if study.informative]
    design = design[[study.informative for study in studies]]
    design = design / (np.abs(design).max(axis=0) + 1e-300)
    flat = np.array([prior.mu is None] + [prior.moderators is None] * len(model.slopes))
    names = np.array(model.coefficients)
    for columns in (flat & (not other_information), np.ones_like(flat)):
        if not columns.any() or (loose := _loose(kept, design[:, columns])) is None:
            continue
        direction, cause = loose
        involved = listed(names[columns][np.abs(direction) > 1e-6 * np.abs(direction).max()])
        if other_information or not flat[columns].all():
            return [f"Only the prior limits {involved}, since {cause}."]
        keys = "`prior.mu` and `prior.moderators`" if model.slopes else "`prior.mu`"
        raise InvalidInput(
            f"a flat prior gives no posterior for {involved}, since {cause}; set {keys}"
            + (", or use fewer moderators" if model.slopes else ", such as `{sd: 2}`"),
            field,
        )
    return []


def _loose(studies: Sequence[Study], design: Matrix) -> tuple[Vector, str] | None:
    """A direction of the coefficients in which the likelihood never falls, and the reason."""
    null = null_space(np.linalg.qr(design, mode="r"), rcond=1e-11)
    if null.size:
        return null[:, 0], "the moderators are collinear in these studies"
    # A table at an end of its range is fitted ever better as its odds ratio goes that way.
    sides = np.array(
        [
            (x.counts.successes == x.counts.trials) - (x.counts.successes == 0) if x.counts else 0
            for x in studies
        ]
    )
    if not sides.any():
        return None
    gains, fixed = (sides[:, None] * design)[sides != 0], design[sides == 0]
    best = linprog(
        -gains.sum(axis=0), -gains, np.zeros(len(gains)), fixed, np.zeros(len(fixed)), (-1, 1)
    )
    if best.success and best.fun < -1e-6:
        return best.x, "the tables that bear on it all have a zero cell on the same side"
    return None
