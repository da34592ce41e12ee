"""The `studies` kind: a meta-analysis, in which each study is one sub-posterior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import StudiesEntry
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.text import shown
from mcfusion_workers.io.tables.locating import beside_data
from mcfusion_workers.kinds.loader import Build, Loader
from mcfusion_workers.kinds.studies.advice import unsuited_effect
from mcfusion_workers.kinds.studies.likelihoods import StudiesModel, sub_posterior
from mcfusion_workers.kinds.studies.priors import check_identified, choose_priors
from mcfusion_workers.kinds.studies.reading import read_studies
from mcfusion_workers.kinds.studies.slips.across_tables import slips_across
from mcfusion_workers.kinds.studies.study import ModeratorDesign, Study, StudyTable

# Beyond so many studies, one expression for each takes longer to bound than to draw from.
_MOST_EXPRESSIONS = 20


@dataclass
class StudiesLoader(Loader[StudiesEntry]):
    tables: list[StudyTable] = field(default_factory=list)

    def survey(self, index: int, entry: StudiesEntry) -> list[Build]:
        first = next(other for other in self.job.sub_posteriors if other.kind == "studies")
        for key in ("effect", "moderators", "prior"):
            if getattr(entry, key) != getattr(first, key):
                raise InvalidInput(
                    "differs from an earlier entry's; studies share one model, so give each entry "
                    "the same `effect`, `moderators` and `prior`",
                    f"sub_posteriors[{index}].{key}",
                )
        tables = beside_data(self.executor, entry, read_studies, index, entry, self.access)
        self.tables += tables
        return [partial(Study, *study) for table in tables for study in table.studies]

    def settle(self, entries: Mapping[int, StudiesEntry]) -> None:
        entry, path = next(iter(entries.values())), f"sub_posteriors[{self.tables[0].entry}]"
        studies = [study for table in self.tables for study in table.studies]
        if not any(study.informative for study in studies):
            raise InvalidInput(
                "no study has both an event and a person without one, so the tables say nothing "
                "of the odds ratio; check the counts",
                f"{path}.data",
            )
        design = ModeratorDesign((), np.ones((len(studies), 1)))
        if entry.moderators:
            from mcfusion_workers.kinds.studies.moderators import design_of

            design = design_of(entry.moderators, self.tables, entry.effect == "random")
        job = self.job
        others = bool(job.prior or job.parameters) or len(studies) < self.executor.size
        usual = job.method in ("auto", "envelope", "smc") and job.precondition and not job.T
        many = len(studies) > _MOST_EXPRESSIONS and usual and not others
        model = StudiesModel(
            _title(entry, studies),
            entry.effect == "random",
            design.names,
            _ratio(self.tables),
            as_expressions=not (design.names or many),
        )
        priors, notes = choose_priors(entry.prior, model, studies)
        warnings = [
            *(warning for table in self.tables for warning in (*table.slips, *table.advice)),
            *slips_across(self.tables),
            *design.warnings,
            *check_identified(entry.prior, model, studies, design.matrix, f"{path}.prior", others),
            *unsuited_effect(entry, studies, design.matrix),
        ]
        specification, tasks = self.specification, []
        specification.titles.append(model.title)
        specification.ratios |= model.ratios
        specification.predictors += [dict(design.predictor)] if design.predictor else []
        specification.priors |= {table.entry: priors for table in self.tables}
        specification.notes += [note for table in self.tables for note in table.notes]
        specification.notes += [*design.notes, *notes]
        specification.warnings += warnings
        tables = (table for table in self.tables for _ in table.studies)
        for owner, table, study, row in zip(entries, tables, studies, design.matrix, strict=True):
            specification.studies[owner] = model.figures(study, row)
            tasks.append(Task(owner, _become, owner, model, table.entry, row))
        self.executor.run(tasks)


def _become(executor: Executor, owner: int, model: StudiesModel, entry: int, row: Vector) -> None:
    executor.hold(owner, sub_posterior(model, entry, executor.owned(owner, Study), row))


def _title(entry: StudiesEntry, studies: Sequence[Study]) -> str:
    effect = "Random-effects" if entry.effect == "random" else "Common-effect"
    count = f"{len(studies):,} {'study' if len(studies) == 1 else 'studies'}"
    title = f"{effect} meta-analysis of {count}"
    if entry.moderators:
        title = f"{effect} meta-regression of {count} on {shown(entry.moderators.strip('~ '), 200)}"
    return title + (", by the conditional likelihood" if all(x.counts for x in studies) else "")


def _ratio(tables: Sequence[StudyTable]) -> str | None:
    measures = {table.measure for table in tables if table.measure}
    if not measures or not all(measure.endswith("_ratio") for measure in measures):
        return None
    return measures.pop().removeprefix("log_").replace("_", " ") if len(measures) == 1 else "ratio"
