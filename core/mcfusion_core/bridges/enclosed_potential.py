"""φ for a density whose derivatives have interval bounds, with Φ by branch and bound."""

from __future__ import annotations

import math

import numpy as np

from mcfusion_core.bridges.coin import Potential
from mcfusion_core.costs import Work
from mcfusion_core.errors import Unsuitable
from mcfusion_core.expressions.branching import (
    Enclosable,
    Enclosure,
    box_budget,
    first_boxes,
    round_size,
    split,
    widest_radius,
)
from mcfusion_core.expressions.density import Jet
from mcfusion_core.model.capabilities import BoundedHessian
from mcfusion_core.model.problem import Product
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import kernel
from mcfusion_core.numerics.intervals import Interval
from mcfusion_core.numerics.space import Space
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.executor import Executor

# Φ is certified wherever the log density is within this of its peak.
DEPTH = 1000.0
# A user's functions are not asked about points further than this many widths from the mean.
SUPPLIED_RADIUS = 1e4
_SUPPLIED_STEPS = 2_000
_ROUNDS = 120
_CELLS = 2048
_TABLE_WIDTHS = 12.0
_ROUNDING = 1e-10


class _SuppliedDerivatives:
    """A user's own, of a sub-posterior that has every parameter of an unbounded space."""

    def __init__(self, held: BoundedHessian, space: Space) -> None:
        self.held, self.space = held, space
        self.columns = space.columns(held.description.parameters)
        self.order = np.argsort(self.columns)

    def at(self, z: Matrix) -> Jet[Matrix]:
        x, order = z.take(self.columns, axis=1), self.order
        gradient, hessian = self.held.gradient(x)[:, order], self.held.hessian(x)
        return Jet(self.held.log_density(x), gradient, hessian[:, order][:, :, order])

    def near(self, box: Interval) -> Jet[Interval]:
        jet = self.at((box.lower + box.upper) / 2)
        return Jet(*(Interval.around(part, _ROUNDING * np.abs(part)) for part in jet))

    def over(self, box: Interval) -> Jet[Interval]:
        corners = (z.take(self.columns, axis=1) for z in (box.lower, box.upper))
        ends = self.held.hessian_bounds(*corners)
        lower, upper = (end[:, self.order][:, :, self.order] for end in ends)
        unknown = box.unknown_where(True)
        return Jet(unknown[:, 0], unknown, Interval.rounded(lower, upper, _ROUNDING))


def derivatives(executor: Executor, product: Product) -> Enclosable:
    """Those of an expression; or of a user's own model, if this runs at its owner."""
    if not product.remote_factors:
        return product.closed_form
    held = executor.owned(product.remote_factors[0], BoundedHessian)
    return _SuppliedDerivatives(held, product.space)


class EnclosedPotential(Potential):
    def __init__(
        self,
        executor: Executor,
        product: Product,
        frame: Frame,
        rates: Vector,
        width: float,
        seconds: float,
    ) -> None:
        """`seconds` limits the search for an expression's Φ, in nominal time."""
        d = len(rates)
        self.product, self.frame, self.rates = product, frame, rates
        if product.remote_factors:
            widths, steps, seconds = SUPPLIED_RADIUS, _SUPPLIED_STEPS, math.inf
        else:
            widths, steps = widest_radius(d), len(product.closed_form.program(2))
        self.box_work = Work(interval_steps=1.5 * steps + 4 * d**3 + 13 * d)
        self.point_work = Work(steps=steps / 2, values=d**2)
        self.floor = self._certify_floor(
            executor, widths * width, *box_budget(steps, d, 2 * seconds)
        )

    @np.errstate(all="ignore")
    def value(self, executor: Executor, u: Matrix) -> Vector:
        _, gradient, hessian = derivatives(executor, self.product).at(self.frame.to_z(u))
        speed = self.frame.basis @ self.frame.basis.T
        twice = np.einsum("ni,ij,nj->n", gradient, speed, gradient)
        twice += np.einsum("nij,ij->n", hessian, speed)
        if self.rates.any():
            twice -= ((u * self.rates) ** 2).sum(1)
        half: Vector = twice / 2
        return half

    @np.errstate(all="ignore")
    def bounds(self, executor: Executor, box: Interval) -> Interval:
        source, step = derivatives(executor, self.product), 4 * round_size(len(self.rates))
        lower, upper = np.empty((2, len(box.lower)))
        for first in range(0, len(lower), step):
            rows = slice(first, first + step)
            phi = self._range(Enclosure(source, self.frame, box[rows]))
            lower[rows], upper[rows] = phi.lower, phi.upper
        return Interval(lower, upper)

    def _range(self, enclosure: Enclosure) -> Interval:
        squares = enclosure.gradient**2
        if self.rates.any():
            factored = enclosure.gradient_plus(self.rates) * enclosure.gradient_plus(-self.rates)
            squares = (squares - (enclosure.box * self.rates) ** 2) & factored
        return (squares + enclosure.curvatures).sum(1) * 0.5

    @np.errstate(all="ignore")
    def _certify_floor(self, executor: Executor, radius: float, boxes: int, a_round: int) -> float:
        """Boxes are cut until their bounds come close to the least value seen, or time runs out."""
        source, d = derivatives(executor, self.product), len(self.rates)
        tolerance = {1: 1e-4, 2: 0.02}.get(d, 0.1)
        fresh, waiting = first_boxes(radius, d), np.empty((0, 3 * d + 1))
        peak = float(source.at(self.frame.origin[None]).value[0])
        least, where = float(self.value(executor, np.zeros((1, d)))[0]), np.zeros((1, d))
        floor, budget = math.inf, boxes // 2
        for turn in range(_ROUNDS):
            enclosure = Enclosure(source, self.frame, fresh)
            levels = enclosure.at_middle[0].lower
            peak = max(peak, levels.max())
            values = self.value(executor, enclosure.middle)
            values[np.isnan(values) | (levels < peak - DEPTH)] = math.inf
            if values.min() < least:
                least, where = values.min(), enclosure.middle[[values.argmin()]]
            scores = enclosure.widest(turn % 2 > 0)
            rows = np.column_stack([fresh.lower, fresh.upper, scores, self._range(enclosure).lower])
            waiting = np.concatenate([waiting, rows[enclosure.value.upper >= peak - DEPTH]])
            waiting = waiting[np.argsort(waiting[:, -1], kind="stable")]
            open_ = int(waiting[:, -1].searchsorted(least - tolerance * abs(least)))
            floor, waiting = min(floor, waiting[open_:, -1].min(initial=math.inf)), waiting[:open_]
            budget -= len(rows) + a_round
            if not open_ or budget <= 0 or turn == _ROUNDS - 1:
                break
            chosen, waiting = np.split(waiting, [round_size(d)])
            fresh = split(Interval(chosen[:, :d], chosen[:, d : 2 * d]), chosen[:, 2 * d : -1])
        floor = min(floor, waiting[:, -1].min(initial=math.inf))
        z = self.frame.to_z(where)
        if source.at(z).value[0] < peak - DEPTH / 4 or np.abs(where).max() > radius / 100:
            raise Unsuitable(self._unbounded(f"it keeps falling towards {source.space.show(z)}"))
        if not floor > 1e6 * min(least, -1e-300):
            middle = (waiting[:1, :d] + waiting[:1, d : 2 * d]) / 2 if len(waiting) else where
            place = source.space.show(self.frame.to_z(middle))
            raise Unsuitable(self._unbounded(f"there is a kink or a singularity near {place}"))
        return float(floor)

    def _unbounded(self, why: str) -> str:
        if self.rates.any():
            return (
                f"has no lower bound on phi − phi_ou, which needs Gaussian or lighter tails ({why})"
            )
        return f"has no lower bound on phi ({why})"


class TabulatedPotential(Potential):
    """In one dimension, bounds are worked out once on fine cells and then looked up."""

    costly = True
    box_work, point_work = Work(values=0.3), Work(values=0.8)

    def __init__(self, executor: Executor, exact: Potential, width: float) -> None:
        self.exact, self.rates, self.floor = exact, exact.rates, exact.floor
        self.cell = 2 * _TABLE_WIDTHS * width / _CELLS
        # Cells overlap a little, so that rounding cannot put a box in the wrong one.
        middles = (np.arange(_CELLS)[:, None] + 0.5 - _CELLS / 2) * self.cell
        cells = exact.bounds(executor, Interval.around(middles, self.cell * (0.5 + 1e-9)))
        # A sparse table: level k holds the range over 2ᵏ cells from each start.
        levels = [np.column_stack([cells.lower, -cells.upper])]
        while (span := 2 ** (len(levels) - 1)) < _CELLS:
            levels.append(np.minimum(levels[-1], np.roll(levels[-1], -span, axis=0)))
        self.table = np.concatenate(levels)

    def value(self, executor: Executor, u: Matrix) -> Vector:
        return self.exact.value(executor, u)

    def bounds(self, executor: Executor, box: Interval) -> Interval:
        lower, upper, outside = _look_up(box.lower, box.upper, self.cell, self.table)
        if len(outside):
            beyond = self.exact.bounds(executor, box[outside])
            lower[outside], upper[outside] = beyond.lower, beyond.upper
        return Interval(lower, upper)


# For a box from cell 0 to each cell, the rows of the table that cover it.
_LEVEL_OF = np.log2(np.arange(1, _CELLS + 1)).astype(np.uint32)
_LEFT_ROW = _LEVEL_OF * np.uint32(_CELLS)
_RIGHT_ROW = _LEFT_ROW + np.arange(1, _CELLS + 1, dtype=np.uint32) - 2**_LEVEL_OF


@kernel
def _look_up(
    start: Matrix, stop: Matrix, cell: float, table: Matrix
) -> tuple[Vector, Vector, Indices]:
    """The bounds on each box, and the boxes that the table does not cover."""
    n, per_unit, missed = len(start), 1 / cell, 0
    lower, upper, outside = np.empty(n), np.empty(n), np.empty(n, np.int64)
    for i in range(n):
        a, b = start[i, 0] * per_unit + _CELLS / 2, stop[i, 0] * per_unit + _CELLS / 2
        if not 0 <= a <= b < _CELLS:
            outside[missed] = i
            missed += 1
            continue
        # Two runs of 2ᵏ cells, one from each end, cover the box.
        first = np.uint32(a)
        span = np.uint32(b) - first
        left, right = first + _LEFT_ROW[span], first + _RIGHT_ROW[span]
        lower[i] = min(table[left, 0], table[right, 0])
        upper[i] = -min(table[left, 1], table[right, 1])
    return lower, upper, outside[:missed]
