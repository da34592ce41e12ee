"""The `studies` kind: a meta-analysis, in which each study is one sub-posterior."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.special import chdtrc

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.expression import Gaussian, LogDensityExpression, Symbolic
from mcfusion_core.expressions.functions import Log, number, symbol
from mcfusion_core.job.entries import StudiesEntry, StudiesPrior
from mcfusion_core.model.closed_form import ClosedForm
from mcfusion_core.model.subposterior import BaseSubPosterior, Description, NormalPrior
from mcfusion_core.results.document import Role
from mcfusion_workers.io.tables.locating import beside_data
from mcfusion_workers.kinds.loader import Build, Loader
from mcfusion_workers.kinds.pooling import adopt
from mcfusion_workers.kinds.studies.reading import read_studies
from mcfusion_workers.kinds.studies.slips.across_tables import slips_across
from mcfusion_workers.kinds.studies.study import Study, StudyTable

_ROLES: dict[str, Role] = {"mu": "effect", "tau": "scale"}


@dataclass
class StudiesLoader(Loader[StudiesEntry]):
    tables: list[StudyTable] = field(default_factory=list)

    def survey(self, index: int, entry: StudiesEntry) -> list[Build]:
        first = next(other for other in self.job.sub_posteriors if other.kind == "studies")
        if entry.effect != first.effect or entry.prior != first.prior:
            raise InvalidInput(
                "differs from an earlier entry's; studies share one model, so give each entry the "
                "same `effect` and `prior`",
                f"sub_posteriors[{index}].{'effect' if entry.effect != first.effect else 'prior'}",
            )
        tables = beside_data(self.executor, entry, read_studies, index, entry, self.access)
        self.tables += tables
        return [
            partial(_sub_posterior, index, study, entry.effect, table.notes)
            for table in tables
            for study in table.studies
        ]

    def settle(self, entries: Mapping[int, StudiesEntry]) -> None:
        entry = next(iter(entries.values()))
        studies = [study for table in self.tables for study in table.studies]
        priors, notes = _priors(entry.prior, entry.effect, studies)
        warnings = [warning for table in self.tables for warning in table.warnings]
        warnings += [*slips_across(self.tables), *_warnings(entry, studies)]
        self.executor.ask(entries, BaseSubPosterior, adopt, priors, notes, warnings)


def _sub_posterior(index: int, study: Study, effect: str, notes: Sequence[str]) -> ClosedForm:
    expression: LogDensityExpression = Gaussian(["mu"], study.estimate, study.se**-2)
    if effect == "random":
        # The study's own effect is integrated out. Measuring in its standard errors keeps every
        # constant near 1, whatever the units.
        error = (symbol("mu") - number(study.estimate)) * number(1 / study.se)
        variance = 1 + symbol("tau") ** 2 * number(study.se**-2)
        expression = Symbolic(-Log(variance) / 2 - error**2 / variance / 2, ["mu", "tau"])
    return ClosedForm(
        Description(
            name=study.name,
            entry=index,
            kind="studies",
            parameters=expression.parameters,
            bounds={"tau": (0.0, math.inf)} if effect == "random" else {},
            closed_form=expression,
            roles={name: _ROLES[name] for name in expression.parameters},
            prior_free=frozenset({"tau"}),
            rows=1,
            digest=f"{study.estimate.hex()} {study.se.hex()}",
            assumptions=("Each study's estimate is normal, with its standard error known.",),
            notes=tuple(notes),
        )
    )


def _priors(
    prior: StudiesPrior, effect: str, studies: Sequence[Study]
) -> tuple[list[NormalPrior], list[str]]:
    priors, notes = [], ["The `studies` entry adds no prior on mu."]
    if prior.mu:
        priors = [NormalPrior("mu", prior.mu.mean, prior.mu.sd)]
        notes = [f"The prior on mu is normal({prior.mu.mean:g}, {prior.mu.sd:g}), counted once."]
    if effect == "random":
        scale = prior.tau.scale if prior.tau else _spread(studies)
        priors.append(NormalPrior("tau", 0.0, scale, default=prior.tau is None))
        which = "prior on tau" if prior.tau else "default prior on tau, scaled to the data,"
        notes.append(f"The {which} is half-normal with scale {scale:.4g}.")
    return priors, notes


def _spread(studies: Sequence[Study]) -> float:
    """At least the scatter of the estimates, which tau cannot much exceed, and never zero."""
    typical = float(np.median([study.se for study in studies]))
    estimates = [study.estimate for study in studies]
    return math.hypot(typical, np.std(estimates, ddof=1) if len(studies) > 1 else 0.0)


def _warnings(entry: StudiesEntry, studies: Sequence[Study]) -> list[str]:
    warnings = []
    if entry.effect == "random" and entry.prior.tau is None and len(studies) < 5:
        warnings.append("With fewer than five studies tau depends on its prior; set `prior.tau`.")
    if entry.effect == "common" and len(studies) > 1:
        estimate, se = np.array([(study.estimate, study.se) for study in studies]).T
        q = float(np.sum(((estimate - np.average(estimate, weights=se**-2)) / se) ** 2))
        if chdtrc(len(studies) - 1, q) < 0.01:
            warnings.append(
                f"The studies differ by more than chance (Cochran's Q is {q:.1f} on "
                f"{len(studies) - 1} degrees of freedom), so a common effect overstates the "
                "precision; consider `effect: random`."
            )
    return warnings
