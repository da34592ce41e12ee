"""From loaded sub-posteriors to one problem: matching parameters, and counting priors once."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np

from mcfusion_core.checks import Check
from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.expression import Gaussian, Symbolic, jacobian
from mcfusion_core.job.schema import Job
from mcfusion_core.limits import MAX_DRAW_VALUES, MAX_PARAMETERS
from mcfusion_core.model.prior_notes import describe_defaults
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.slips import job_slips
from mcfusion_core.model.specification import Specification
from mcfusion_core.model.subposterior import Description, NormalPrior
from mcfusion_core.numerics.space import WHOLE_LINE, Space, far_bound
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import listed

_PRIOR_FIELD = "prior.log_density"
# Measured from a bound this far away, values near zero have no digits left.
_FAR_BOUND = 1e15


def assemble(job: Job, executor: Executor, specification: Specification) -> Problem:
    assert job.seed is not None, "whoever runs a job fixes its seed first"
    descriptions = [specification.descriptions[owner] for owner in range(executor.size)]
    prior = job.prior and Symbolic.parse(job.prior.log_density, _PRIOR_FIELD, job.parameters)
    space = _space(job, descriptions)
    covered = prior.parameters if prior else ()
    if unknown := [name for name in covered if name not in space.names]:
        raise InvalidInput(
            f"no sub-posterior has the parameter {unknown[0]}; use {', '.join(space.names)}",
            _PRIOR_FIELD,
        )
    space, notes, uncentred = _with_centrings(space, specification, covered)
    terms, priors = [jacobian(space)], []
    for stated in _model_priors(specification):
        if stated.default and stated.parameter in covered:
            notes.append(f"The top-level prior replaces the default prior on {stated.parameter}.")
        elif stated.parameter not in specification.held_priors:
            priors.append(stated)
    terms += _prior_densities(priors, space)
    notes = [*describe_defaults(priors, space), *notes]
    if job.prior and prior and job.prior.included == "none":
        terms.append(prior.on(space))
        notes.append("The prior was multiplied in once.")
    elif prior:
        if counted := [name for name in covered if name in specification.held_priors]:
            raise InvalidInput(
                f"the model's own prior on {listed(counted)} counts once already; leave it out "
                "here, or multiply this one in with `included: none`",
                "prior.included",
            )
        for part, held in _copies_held(prior, descriptions):
            terms.append(part.on(space).times(1 - held))
            notes.append(
                f"The prior on {listed(part.parameters)} counts once: copies held by the "
                f"sub-posteriors, {float(held):g}; copies divided out, {float(held - 1):g}."
            )
    elif len(descriptions) > 1 and not all(
        one.is_likelihood
        or specification.priors.get(one.entry)
        or specification.held_priors.keys() >= set(one.parameters)
        for one in descriptions
    ):
        notes.append(
            "No prior was divided out. If every sub-posterior already holds the same prior, "
            "give it under `prior` with `included: each`."
        )
    for names in dict.fromkeys(frozenset(one.parameters) for one in descriptions):
        absent = [name for name in space.names if name not in names]
        # A table says nothing of the others' local variables, which is no news.
        if absent and not specification.held_priors.keys() >= {*names, *absent}:
            first = next(one.name for one in descriptions if set(one.parameters) == names)
            notes.append(f"{first} says nothing of {', '.join(absent)}, and is flat there.")
    common, warnings = Density.sum(terms), [*job_slips(job, descriptions, covered), *uncentred]
    stream = Stream(job.seed)
    return Problem(
        job, executor, stream, space, specification, descriptions, common, notes, warnings, priors
    )


def _space(job: Job, descriptions: Sequence[Description]) -> Space:
    used = dict.fromkeys(name for one in descriptions for name in one.parameters)
    for name in job.parameters:
        if name not in used:
            raise InvalidInput(
                f"no sub-posterior has this parameter; they have {', '.join(used)}",
                f"parameters.{name}",
            )
    # A regression keeps its coefficients in the formula's order, whichever of them have bounds.
    names = tuple(job.parameters if len(job.parameters) == len(used) else used)
    if len(names) > MAX_PARAMETERS:
        raise InvalidInput(
            f"the job has {len(names):,} parameters; keep at most {MAX_PARAMETERS}",
            "sub_posteriors",
        )
    if job.draws * len(names) > MAX_DRAW_VALUES:
        raise InvalidInput(
            f"with {len(names)} parameters, ask for at most {MAX_DRAW_VALUES // len(names):,}",
            "draws",
        )
    return Space(names, tuple(_shared_support(job, descriptions, name) for name in names))


def _with_centrings(
    space: Space, specification: Specification, covered: Sequence[str]
) -> tuple[Space, list[str], list[str]]:
    """Also the notes and the warnings that say where the group terms' priors hold.

    Whatever else the job says of a group sd is about the predictors' zeros, and must stay so.
    """
    stated, bounds = set(covered), dict(zip(space.names, space.bounds, strict=True))
    for one in specification.descriptions.values():
        narrowed = (name for name, ends in one.bounds.items() if ends != bounds[name])
        stated.update(narrowed if one.is_likelihood and not one.closed_form else one.parameters)
    centrings = tuple(one for one in specification.centrings if not one.changed & stated)
    notes = [f"The priors on {listed(x.names)} hold at the predictors' means." for x in centrings]
    warnings = [
        Check.FAR_ZERO.finding(
            f"The job has a prior, a bound or a sub-posterior on {listed(sorted(names))}, so all "
            "that group term's priors hold where its predictors are zero, not at their means, "
            "which can hide the spread of the slopes; write each predictor as `center(x)`."
        )
        for one, matters in specification.centrings.items()
        if (names := one.changed & stated) and matters
    ]
    return replace(space, centrings=centrings), notes, warnings


def _shared_support(
    job: Job, descriptions: Sequence[Description], name: str
) -> tuple[float, float]:
    supports = [(one.bounds.get(name, WHOLE_LINE), one.name, one.path) for one in descriptions]
    if given := job.parameters.get(name):
        supports.append((given.ends, "`parameters`", f"parameters.{name}"))
    (lower, _), above, field = max(supports, key=lambda support: support[0][0])
    (_, upper), below, _ = min(supports, key=lambda support: support[0][1])
    if lower >= upper:
        raise InvalidInput(
            f"the supports do not overlap: {above} needs {name} > {lower:g} and {below} needs "
            f"{name} < {upper:g}, so the product is zero; correct one of them",
            field,
        )
    ends = [abs(end) for end in (lower, upper) if math.isfinite(end)]
    if ends and (max(ends) > 1e300 or (lower < 0 < upper and min(ends) >= _FAR_BOUND)):
        raise far_bound(name)
    return lower, upper


def _model_priors(specification: Specification) -> list[NormalPrior]:
    """One for each parameter, however many entries state it. A stated one beats a default."""
    stated = [(prior, entry) for entry, priors in specification.priors.items() for prior in priors]
    priors: dict[str, NormalPrior] = {}
    for prior, entry in sorted(stated, key=lambda pair: pair[0].default):
        kept = priors.setdefault(prior.parameter, prior)
        held = prior.parameter in specification.held_priors and not prior.default
        if held or (kept != prior and kept.default == prior.default):
            raise InvalidInput(
                f"another entry has a different prior on {prior.parameter}, and a prior counts "
                "once; give both the same `prior`",
                f"sub_posteriors[{entry}].prior",
            )
    return list(priors.values())


def _prior_densities(priors: Sequence[NormalPrior], space: Space) -> list[Density]:
    """Those on free parameters make one density, since each would hold a d × d matrix."""
    free = {x for x, bounds in zip(space.names, space.bounds, strict=True) if bounds == WHOLE_LINE}
    plain = {one.parameter: one for one in priors if free >= {one.parameter, *one.shift}}
    densities = [one.density(space) for one in priors if one.parameter not in plain]
    if plain:
        names = list(dict.fromkeys([*plain, *(x for one in plain.values() for x in one.shift)]))
        weights, mean = np.eye(len(plain), len(names)), np.zeros(len(names))
        for row, one in zip(weights, plain.values(), strict=True):
            row[[*map(names.index, one.shift)]] = [*one.shift.values()]
        mean[: len(plain)] = np.linalg.solve(
            weights[:, : len(plain)], [x.mean for x in plain.values()]
        )
        weights /= np.array([[one.sd] for one in plain.values()])
        densities.append(Gaussian(names, mean, weights.T @ weights).on(space))
    return densities


def _copies_held(
    prior: Symbolic, descriptions: Sequence[Description]
) -> list[tuple[Symbolic, Fraction]]:
    """The prior in parts. A sub-posterior holds no copy of the prior on a parameter it lacks."""
    for one in descriptions:
        if one.prior_free.intersection(prior.parameters):
            raise InvalidInput(
                f"{one.name} holds no copy of this prior; use `included: none`", "prior.included"
            )
    holders = {
        name: frozenset(i for i, one in enumerate(descriptions) if name in one.parameters)
        for name in prior.parameters
    }
    parts = defaultdict(list)
    for term in prior.terms:
        for first, second in pairwise(term.parameters):
            if odd := holders[first] ^ holders[second]:
                raise InvalidInput(
                    f"it ties {first} to {second}, and {descriptions[min(odd)].name} has only one "
                    "of them; write it as a sum of terms that keep them apart, or give the "
                    "marginal prior of the shared parameters",
                    _PRIOR_FIELD,
                )
        if term.parameters:
            parts[holders[term.parameters[0]]].append(term)
    return [
        (
            Symbolic.sum(terms),
            sum((Fraction(repr(descriptions[i].power)) for i in owners), Fraction()),
        )
        for owners, terms in parts.items()
    ]
