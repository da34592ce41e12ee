"""From a model's variables to the job's parameters, which are single numbers."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_workers.kinds.probabilistic.program import Shape, Variable


@dataclass(frozen=True)
class Naming:
    local: Collection[str]
    table: str

    def elements(self, name: str, shape: Shape, prefix: str = "") -> list[str]:
        """Such as `theta[0,1]`, `offset[leeds]` or `slopes[leeds,0]`."""
        table = [self.table] if name in self.local else []
        indices = (",".join([*table, *map(str, index)]) for index in np.ndindex(shape))
        return [f"{prefix}{name}[{index}]" if index else prefix + name for index in indices]

    def space(self, variable: Variable) -> Space:
        """Of the coordinates in which it is sampled."""
        prefix = "" if variable.bounds else "unconstrained "
        ends = (np.broadcast_to(x, variable.shape).ravel() for x in variable.bounds or WHOLE_LINE)
        bounds = [(float(lower), float(upper)) for lower, upper in zip(*ends, strict=True)]
        return Space(tuple(self.elements(variable.name, variable.shape, prefix)), tuple(bounds))
