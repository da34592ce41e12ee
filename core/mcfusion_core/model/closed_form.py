"""A sub-posterior that is wholly an expression."""

from __future__ import annotations

from dataclasses import dataclass

from mcfusion_core.expressions.density import Density
from mcfusion_core.model.capabilities import Differentiable
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.space import WHOLE_LINE, Space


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
