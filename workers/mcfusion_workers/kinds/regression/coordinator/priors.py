"""A model's priors, and whether the pooled rows identify it without them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from mcfusion_core.checks import Check
from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.family import Family, Scale, Threshold
from mcfusion_core.glm.links import Link
from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.submodels import Submodel
from mcfusion_core.job.entries import CoefficientPrior
from mcfusion_core.model.subposterior import NormalPrior
from mcfusion_core.text import listed, quoted, shown, suggestion
from mcfusion_workers.kinds.regression.coordinator.centring import CentredColumns, PooledFormula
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
    choice: Choice, designs: Sequence[Design], formulas: Sequence[PooledFormula], path: str
) -> list[NormalPrior]:
    """All but those of group terms. It asks no owner. `path` is where the job states `choice`."""
    families, priors = [design.family for design in designs], []
    if choice != "flat":
        priors = _coefficient_priors(choice or CoefficientPrior(), designs, formulas, path)
    extras = {x.name: (x, family.link) for family in families for x in family.parameters}
    for name, (parameter, link) in sorted(extras.items()):
        if isinstance(parameter, Threshold) or (isinstance(parameter, Scale) and choice == "flat"):
            continue
        unit = _unit(link, formulas[0].pooled) if isinstance(parameter, Scale) else 1.0
        priors.append(
            NormalPrior(name, parameter.prior_mean, parameter.prior_sd * unit, default=True)
        )
    return priors


def _coefficient_priors(
    choice: CoefficientPrior,
    designs: Sequence[Design],
    formulas: Sequence[PooledFormula],
    path: str,
) -> list[NormalPrior]:
    """Thresholds count as coefficients."""
    if choice.sd is None:
        scaled = (_scaled_priors(one.families[0], one.pooled, one.centred) for one in formulas)
        priors = {prior.parameter: prior for each in scaled for prior in each}
    else:
        names = [name for one in designs for name in one.family.coefficient_names(one.names)]
        names += [name for one in designs for name in one.family.thresholds]
        priors = {name: NormalPrior(name, 0.0, choice.sd) for name in names}
    # A default's shift holds only terms above its own. So whichever defaults are replaced, the
    # priors stay proper together, and each named one is that coefficient's marginal.
    for name, stated in (choice.coefficients or {}).items():
        if name not in priors:
            raise InvalidInput(
                _no_such_coefficient(name, [*priors], designs), f"{path}.coefficients"
            )
        priors[name] = NormalPrior(name, stated.mean, stated.sd, named=True)
    return list(priors.values())


def _no_such_coefficient(name: str, known: Sequence[str], designs: Sequence[Design]) -> str:
    if any(name in design.family.extra_names for design in designs):
        cure = "give its prior in the job's top-level `prior`, with `included: none`"
    elif "|" in name and any(design.slopes for design in designs):
        cure = "the prior of a group sd is set by `group_scale`"
    elif columns := [x for x in known if x.startswith((f"{name}[", f"C({name})["))]:
        cure = f"name each that you mean, of {listed(columns)}"
    else:
        cure = suggestion(name, known)
    return f"{quoted(name)} is not a coefficient of the model; {cure}"


def describe_stated(choice: Choice, priors: Sequence[NormalPrior], thresholds: bool) -> list[str]:
    """The defaults are described later, when it is known which of them stay in force."""
    if choice == "flat":
        return ["The regression's prior is flat on every parameter but any group sds."]
    notes = [
        f"The prior on {shown(one.parameter)} is normal({one.mean:g}, {one.sd:g}), counted once."
        for one in priors
        if one.named
    ]
    if rest := [one for one in priors if not (one.default or one.named)]:
        which = "coefficient and threshold" if thresholds else "coefficient"
        every = "Every other" if notes else "Every"
        notes.append(f"{every} {which} has the prior normal(0, {rest[0].sd:g}), counted once.")
    return notes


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
    priors: Sequence[NormalPrior], family: Family, pooled: Moments, centred: CentredColumns
) -> list[str]:
    """A prior at a far zero can flatten a slope, and leave no sign of that in the posterior."""
    stated = {prior.parameter: prior for prior in priors if not prior.default}
    for j, distance in centred.far.items():
        # The coefficients whose meaning depends on where this column's zero lies.
        higher = centred.weights[j] != 0
        lower = np.flatnonzero(centred.weights[:, higher].any(axis=1) & ~higher)
        tied = [*family.coefficient_names([pooled.names[k] for k in lower]), *family.thresholds]
        slope = _MODEST_EFFECT * family.link.unit(pooled) / pooled.sd[j]
        for prior in (stated[name] for name in tied if name in stated):
            if slope * abs(pooled.mean[j]) > prior.sd:
                held = quoted(prior.parameter) if prior.named else "the other coefficients"
                key = "that prior" if prior.named else "`prior.sd`"
                suspicion = (
                    f"{quoted(pooled.names[j])} {distance}. The stated prior holds {held} near "
                    f"{prior.mean:g} there, which flattens its slopes; centre it with `center`, or "
                    f"remove {key}."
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
    width, submodel = len(pooled.names), families[0] if isinstance(families[0], Submodel) else None
    if improper and submodel:
        raise FormulaError(
            f"a flat prior gives no posterior, since the likelihood levels off as `{submodel.name}`"
            " falls; remove `prior`, or give a wide one such as `{sd: 10}`"
        )
    label = submodel.coefficient_names if submodel else tuple
    contrasts_only = not any(family.has_intercept for family in families)
    dependent = partial(_dependent, pooled, contrasts_only)
    if names := dependent(width, _SINGULAR):
        alone = "is constant" if contrasts_only else "is zero"
        where = "in the pooled rows" if pooled.within is None else "within every risk set"
        fault = f"{listed(label(names))} {'are collinear' if len(names) > 1 else alone} {where}"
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
    named = choice.coefficients if isinstance(choice, CoefficientPrior) else None
    if uses_default(choice) and set(families[0].coefficient_names(names)).difference(named or ()):
        return [
            f"{listed(label(names))} are so nearly collinear that the default prior shapes their "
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
