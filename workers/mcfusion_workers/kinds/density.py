"""The `density` kind: a log density that the user typed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from mcfusion_core.expressions.expression import Symbolic
from mcfusion_core.job.entries import DensityEntry
from mcfusion_core.model.closed_form import ClosedForm
from mcfusion_core.model.subposterior import Description
from mcfusion_workers.kinds.loading import Build, Loader


class DensityLoader(Loader[DensityEntry, Build]):
    def survey(self, index: int, entry: DensityEntry) -> list[Build]:
        field = f"sub_posteriors[{index}].log_density"
        expression = Symbolic.parse(entry.log_density, field, self.job.parameters)
        description = Description(
            name="",
            entry=index,
            kind=entry.kind,
            parameters=expression.parameters or tuple(self.job.parameters) or ("x",),
            closed_form=expression.raised(entry.power),
            power=entry.power,
        )
        names = entry.names(f"density {index + 1}")
        return [partial(ClosedForm, replace(description, name=name)) for name in names]

    def settle(self, surveyed: Mapping[int, Build]) -> None:
        self.install(surveyed)
