"""A model's priors, and whether the pooled rows identify it without them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from mcfusion_core.checks import Check
from mcfusion_core.glm.family import Family, Scale, Threshold
from mcfusion_core.glm.links import Link
from mcfusion_core.glm.moments import Moments
from mcfusion_core.job.entries import CoefficientPrior
from mcfusion_core.model.subposterior import NormalPrior
from mcfusion_core.text import listed, quoted, shown
from mcfusion_workers.kinds.regression.coordinator.centring import CentredColumns
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.expressions import FormulaError
from mcfusion_workers.kinds.regression.formula.model import INTERCEPT

Choice = CoefficientPrior | Literal["flat"] | None
# Prior sd of the change in the linear predictor over one sd of a column, in the response's units.
_WIDTH = 2.5
# A change over one sd of a column, in the response's units, that no prior should rule out.
_MODEST_EFFECT = 0.1
# Eigenvalues of a correlation matrix below this are rounding error.
_SINGULAR = 1e-13


def choose_priors(
    choice: Choice, designs: Sequence[Design], pooled: Moments, centred: CentredColumns
) -> tuple[list[NormalPrior], list[str]]:
    """The priors, and sentences that state them."""
    families = [design.family for design in designs]
    if choice == "flat":
        priors, notes = [], ["The regression's prior is flat on every parameter but any group sds."]
    elif choice is None or choice.sd is None:
        priors = _scaled_priors(families[0], pooled, centred)
        each = "; ".join(
            f"{shown(prior.parameter)}{' (at the mean of the predictors)' if prior.shift else ''} "
            f"~ normal({prior.mean:.4g}, {prior.sd:.4g})"
            for prior in priors[:30]
        )
        more = f"; and {len(priors) - 30} more" if len(priors) > 30 else ""
        notes = [f"Default priors, scaled to the pooled data and counted once: {each}{more}."]
    else:
        thresholds = [name for family in families for name in family.thresholds]
        names = [name for one in designs for name in one.family.coefficient_names(one.names)]
        priors = [NormalPrior(name, 0.0, choice.sd) for name in dict.fromkeys(names + thresholds)]
        which = "coefficient and threshold" if thresholds else "coefficient"
        notes = [f"Every {which} has the prior normal(0, {choice.sd:g}), counted once."]
    extras = {x.name: (x, family.link) for family in families for x in family.parameters}
    for name, (parameter, link) in sorted(extras.items()):
        mean, sd, (lower, upper) = parameter.prior_mean, parameter.prior_sd, parameter.bounds
        if isinstance(parameter, Threshold) or (isinstance(parameter, Scale) and choice == "flat"):
            continue
        if isinstance(parameter, Scale):
            sd *= _unit(link, pooled)
            law = f"half-normal with scale {sd:.4g}"
        else:
            law = f"normal({mean:g}, {sd:g}), between {lower:g} and {upper:g}"
        priors.append(NormalPrior(name, mean, sd, default=True))
        notes.append(f"The default prior on {name} is {law}.")
    return priors, notes


def uses_default(choice: Choice) -> bool:
    """For the coefficients."""
    return choice is None or (choice != "flat" and choice.sd is None)


def _unit(link: Link, pooled: Moments) -> float:
    if not (unit := link.unit(pooled)):
        raise FormulaError("the outcome is the same in every row, so it has no scale; check it")
    return unit


def _scaled_priors(family: Family, pooled: Moments, centred: CentredColumns) -> list[NormalPrior]:
    link = family.link
    unit, mean, sd = _unit(link, pooled), centred.moments.mean[:-1], centred.moments.sd[:-1]
    centre = link.centre(pooled)
    spread = np.where(sd > 0, sd, np.where(mean != 0, np.abs(mean), 1.0))
    if family.has_intercept and INTERCEPT not in pooled.names:
        # The other coefficients must then carry the level of the response as well.
        unit = math.hypot(unit, centre) * math.hypot(1, *(mean / spread))
    priors, shift = [], {}
    # Each linear predictor has a coefficient for every column.
    for names in zip(*(family.coefficient_names([x]) for x in pooled.names), strict=True):
        columns = zip(pooled.names, names, pooled.mean[:-1].tolist(), strict=True)
        shift = {name: m for column, name, m in columns if m and column != INTERCEPT}
        for j, (name, row) in enumerate(zip(names, centred.weights, strict=True)):
            if pooled.names[j] == INTERCEPT:
                priors.append(NormalPrior(name, centre, _WIDTH * unit, shift, default=True))
            else:
                higher = {names[k]: float(row[k]) for k in np.flatnonzero(row) if k != j}
                width = _WIDTH * unit / float(spread[j])
                priors.append(NormalPrior(name, 0.0, width, higher, default=True))
    # A threshold is an intercept with the opposite sign.
    shift = {name: -m for name, m in shift.items()}
    return priors + [
        NormalPrior(x.name, x.prior_mean - centre, x.prior_sd * unit, shift, default=True)
        for x in family.parameters
        if isinstance(x, Threshold)
    ]


def check_stated(
    choice: Choice, family: Family, pooled: Moments, centred: CentredColumns
) -> list[str]:
    """A prior at a far zero can flatten a slope, and leave no sign of that in the posterior."""
    if not isinstance(choice, CoefficientPrior) or choice.sd is None:
        return []
    for j, distance in centred.far.items():
        tied = (
            family.thresholds or np.count_nonzero([centred.weights[j], centred.weights[:, j]]) > 2
        )
        slope = _MODEST_EFFECT * family.link.unit(pooled) / pooled.sd[j]
        if tied and slope * abs(pooled.mean[j]) > choice.sd:
            name = pooled.names[j]
            suspicion = (
                f"{quoted(name)} {distance}. The stated prior holds the other coefficients near 0 "
                "there, which flattens its slopes; centre it with `center`, or remove `prior.sd`."
            )
            return [Check.FAR_ZERO.finding(suspicion)]
    return []


def check_identified(
    choice: Choice,
    families: Sequence[Family],
    pooled: Moments,
    centred: CentredColumns,
    other_information: bool,
) -> list[str]:
    """Warnings, or an error if nothing else in the job can make the posterior proper."""
    improper = choice == "flat" and not other_information
    width = len(pooled.names)
    contrasts_only = not any(family.has_intercept for family in families)
    dependent = partial(_dependent, pooled, contrasts_only)
    if names := dependent(width, _SINGULAR):
        alone = "is constant" if contrasts_only else "is zero"
        where = "in the pooled rows" if pooled.within is None else "within every risk set"
        fault = f"{listed(names)} {'are collinear' if len(names) > 1 else alone} {where}"
        if improper:
            raise FormulaError(
                f"{fault}, so a flat prior gives no posterior; remove a term or use a proper prior"
            )
        return [f"{fault}, so only the prior identifies the coefficients."]
    if all(family.link.of_outcome and family.scales for family in families):
        if improper and pooled.count < width + 2:
            raise FormulaError(
                f"a flat prior needs at least {width + 2} rows here, and there are "
                f"{pooled.count:.0f}; use a proper prior"
            )
        if pooled.count > width and dependent(width + 1, _SINGULAR / 50):
            raise FormulaError(
                f"the terms fit the outcome exactly, which leaves `{families[0].scales[0].name}` "
                "no posterior; check that none of them is computed from the outcome"
            )
    # There the data's standard error is more than about half of the default prior's.
    names = _dependent(centred.moments, contrasts_only, width, min(1 / pooled.count, 0.01))
    if uses_default(choice) and names:
        return [
            f"{listed(names)} are so nearly collinear that the default prior shapes their "
            "coefficients; centre the columns, use `poly`, or choose a `prior`."
        ]
    return []


def _dependent(pooled: Moments, contrasts_only: bool, width: int, tolerance: float) -> list[str]:
    """Those of the first `width` columns that take part in a linear dependence.

    With `contrasts_only`, the model cannot see a constant that is added to a column.
    """
    names = [*pooled.names, "the outcome"][:width]
    mean, gram = pooled.mean[:width], pooled.scatter[:width, :width] / pooled.count
    ones = names.index(INTERCEPT) if INTERCEPT in names else None
    if contrasts_only:
        gram = gram if pooled.within is None else pooled.within
    elif ones is None or gram[ones, ones]:
        gram, ones = gram + np.outer(mean, mean), None
    else:
        gram[ones, ones] = 1.0  # Centring has made the other columns orthogonal to it.
    scale = np.sqrt(np.diag(gram))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    null = vectors[:, values < tolerance]
    if ones is not None and tolerance <= _SINGULAR:
        null[ones] = (mean / scale) @ null
    involved = np.abs(null).max(axis=1, initial=0) > max(1e-5, math.sqrt(tolerance))
    return [name for name, flag in zip(names, involved, strict=True) if flag]
