"""A sub-posterior that is wholly an expression, and the `density` kind, in which one is typed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.expression import Symbolic
from mcfusion_core.job.entries import DensityEntry
from mcfusion_core.model.capabilities import Differentiable
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_workers.kinds.loading import Build, Loader


@dataclass
class ClosedForm(Differentiable):
    description: Description

    @property
    def _density(self) -> Density:
        names, expression = self.description.parameters, self.description.closed_form
        assert expression is not None
        return expression.on(Space(names, (WHOLE_LINE,) * len(names)))

    def log_density(self, points: Matrix) -> Vector:
        return self._density.log_density(points)

    def expand(self, point: Vector) -> Expansion:
        return self._density.expand(point)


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
