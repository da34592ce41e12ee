"""A meta-analysis's priors, and whether its studies bear out its model without them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog
from scipy.special import chdtrc

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import StudiesEntry, StudiesPrior
from mcfusion_core.model.subposterior import NormalPrior
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.text import listed
from mcfusion_workers.kinds.studies.likelihoods import StudiesModel
from mcfusion_workers.kinds.studies.study import Study


def choose_priors(
    prior: StudiesPrior, model: StudiesModel, studies: Sequence[Study]
) -> tuple[list[NormalPrior], list[str]]:
    """The priors, and sentences that state those that are not defaults."""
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
        if prior.tau:
            notes.append(f"The prior on tau is half-normal with scale {scale:.4g}.")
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


def unsuited_effect(entry: StudiesEntry, studies: Sequence[Study], design: Matrix) -> Iterator[str]:
    informative = [study.informative for study in studies]
    estimate, se = np.array([(study.estimate, study.se) for study in studies])[informative].T
    weighted = design[informative] / se[:, None]
    weighted /= np.abs(weighted).max(axis=0) + 1e-300
    scores = (estimate - np.average(estimate, weights=se**-2)) / se
    fit, _, rank, _ = np.linalg.lstsq(weighted, scores)
    q, df = float(np.sum((scores - weighted @ fit) ** 2)), len(se) - int(rank)
    beyond = " beyond one for each moderator" if rank > 1 else ""
    if entry.effect == "random" and entry.prior.tau is None and df < 4:
        yield f"With fewer than five studies{beyond} tau depends on its prior; set `prior.tau`."
    if entry.effect == "common" and df > 0 and chdtrc(df, q) < 0.01:
        yield (
            f"The studies differ by more than chance (Cochran's Q is {q:.1f} on {df} degrees of "
            "freedom), so a common effect overstates the precision; consider `effect: random`."
        )
