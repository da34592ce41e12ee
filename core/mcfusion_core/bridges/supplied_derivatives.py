"""A user's own derivatives and Hessian bounds, in the shape that branch and bound needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcfusion_core.expressions.density import Jet
from mcfusion_core.model.capabilities import BoundedHessian
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.intervals import Interval
from mcfusion_core.numerics.space import Space
from mcfusion_core.runtime.executor import Executor

_ROUNDING = 1e-10


@dataclass(frozen=True)
class SuppliedDerivatives:
    """Of a sub-posterior that has every parameter of an unbounded space."""

    held: BoundedHessian
    space: Space

    @staticmethod
    def of(owner: int, space: Space, executor: Executor) -> SuppliedDerivatives:
        return SuppliedDerivatives(executor.owned(owner, BoundedHessian), space)

    def at(self, z: Matrix) -> Jet[Matrix]:
        x, order = self._reordered(z), self._order
        gradient, hessian = self.held.gradient(x)[:, order], self.held.hessian(x)
        return Jet(self.held.log_density(x), gradient, hessian[:, order][:, :, order])

    def near(self, box: Interval) -> Jet[Interval]:
        jet = self.at((box.lower + box.upper) / 2)
        return Jet(*(Interval.around(part, _ROUNDING * np.abs(part)) for part in jet))

    def over(self, box: Interval) -> Jet[Interval]:
        ends = self.held.hessian_bounds(self._reordered(box.lower), self._reordered(box.upper))
        lower, upper = (end[:, self._order][:, :, self._order] for end in ends)
        unknown = box.unknown_where(True)
        return Jet(unknown[:, 0], unknown, Interval.rounded(lower, upper, _ROUNDING))

    @property
    def _order(self) -> list[int]:
        return [self.held.description.parameters.index(name) for name in self.space.names]

    def _reordered(self, z: Matrix) -> Matrix:
        return np.ascontiguousarray(z[:, self.space.columns(self.held.description.parameters)])
