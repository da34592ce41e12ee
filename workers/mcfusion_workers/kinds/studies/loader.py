"""The `studies` kind: a meta-analysis, in which each study is one sub-posterior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import StudiesEntry
from mcfusion_core.text import shown
from mcfusion_workers.kinds.loading import Loader
from mcfusion_workers.kinds.studies.likelihoods import StudiesModel, sub_posterior
from mcfusion_workers.kinds.studies.priors import check_identified, choose_priors, unsuited_effect
from mcfusion_workers.kinds.studies.reading import read_studies
from mcfusion_workers.kinds.studies.slips import slips_across
from mcfusion_workers.kinds.studies.study import Study, StudyTable

# Beyond so many studies, one expression for each takes longer to bound than to draw from.
_MOST_EXPRESSIONS = 20


@dataclass
class StudiesLoader(Loader[StudiesEntry, tuple[int, Study]]):
    tables: list[StudyTable] = field(default_factory=list)

    @property
    def _first(self) -> StudiesEntry:
        return next(entry for entry in self.job.sub_posteriors if entry.kind == "studies")

    def survey(self, index: int, entry: StudiesEntry) -> list[tuple[int, Study]]:
        for key in ("effect", "moderators", "prior"):
            if getattr(entry, key) != getattr(self._first, key):
                raise InvalidInput(
                    "differs from an earlier entry's; studies share one model, so give each entry "
                    "the same `effect`, `moderators` and `prior`",
                    f"sub_posteriors[{index}].{key}",
                )
        tables = self.beside_data(entry, partial(read_studies, index, entry, self.access))
        self.tables += tables
        return [(index, study) for table in tables for study in table.studies]

    def settle(self, surveyed: Mapping[int, tuple[int, Study]]) -> None:
        job, specification, tables, entry = self.job, self.specification, self.tables, self._first
        studies = [study for _, study in surveyed.values()]
        path, random = f"sub_posteriors[{tables[0].entry}]", entry.effect == "random"
        if not any(study.informative for study in studies):
            raise InvalidInput(
                "no study has both an event and a person without one, so the tables say nothing "
                "of the odds ratio; check the counts",
                f"{path}.data",
            )
        specification.notes += [note for table in tables for note in table.notes]
        specification.warnings += [warning for table in tables for warning in table.warnings]
        specification.warnings += slips_across(tables)
        slopes: tuple[str, ...] = ()
        design = np.ones((len(studies), 1))
        if entry.moderators:
            from mcfusion_workers.kinds.studies.moderators import design_of

            slopes, design = design_of(entry.moderators, tables, random, specification)
        others = bool(job.prior or job.parameters) or len(studies) < self.executor.size
        usual = job.method in ("auto", "envelope", "smc") and job.precondition and not job.T
        many = len(studies) > _MOST_EXPRESSIONS and usual and not others
        model = StudiesModel(random, slopes, as_expressions=not (slopes or many))
        priors, notes = choose_priors(entry.prior, model, studies)
        specification.titles.append(_title(entry, studies))
        specification.ratios |= _ratios(tables, slopes)
        specification.priors |= {table.entry: priors for table in tables}
        specification.notes += notes
        specification.warnings += [
            *check_identified(entry.prior, model, studies, design, f"{path}.prior", others),
            *unsuited_effect(entry, studies, design),
        ]
        builds = {}
        for (owner, (index, study)), row in zip(surveyed.items(), design, strict=True):
            specification.studies[owner] = model.figures(study, row)
            builds[owner] = partial(sub_posterior, model, index, study, row)
        self.install(builds)


def _title(entry: StudiesEntry, studies: Sequence[Study]) -> str:
    effect = "Random-effects" if entry.effect == "random" else "Common-effect"
    count = f"{len(studies):,} {'study' if len(studies) == 1 else 'studies'}"
    title = f"{effect} meta-analysis of {count}"
    if entry.moderators:
        title = f"{effect} meta-regression of {count} on {shown(entry.moderators.strip('~ '), 200)}"
    return title + (", by the conditional likelihood" if all(x.counts for x in studies) else "")


def _ratios(tables: Sequence[StudyTable], slopes: Sequence[str]) -> dict[str, str]:
    """What each coefficient's exponential is called, if the effects are ratios."""
    measures = {table.measure for table in tables if table.measure}
    if not measures or not all(measure.endswith("_ratio") for measure in measures):
        return {}
    ratio = measures.pop().removeprefix("log_").replace("_", " ") if len(measures) == 1 else "ratio"
    return {"mu": ratio} | dict.fromkeys(slopes, f"ratio of {ratio}s")
