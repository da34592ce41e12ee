"""The mode of a concave product, by Newton steps on its owners' gradients and Hessians."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from mcfusion_core.errors import Improper, Unsuitable
from mcfusion_core.model.problem import Product
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.optimiser import Iterate, Move, Objective, ascend
from mcfusion_core.numerics.whitening import Frame, loose_names
from mcfusion_core.runtime.executor import Executor

B = TypeVar("B")

_STEPS = 200
# Decrements: at the mode itself, and where slow progress has a cause other than distance.
_ARRIVED, _NEAR = 1e-14, 1e-7
_EXACT_FRAME = 1e-3
# Of the curvature along one sd, in logs. It is assumed until a step has measured it.
_USUAL_CHANGE = 0.2


def newton_mode(
    product: Product, executor: Executor, start: Vector | None = None, tolerance: float = _ARRIVED
) -> Iterate:
    """`tolerance` is the squared distance from the mode, in sds, that is near enough."""
    ascent = _Ascent(product, executor, start)
    while ascent.here.decrement > tolerance and not ascent.stalled:
        ascent.advance()
    return ascent.here


def bounded_near_mode(
    product: Product,
    executor: Executor,
    start: Frame | Vector | None,
    tolerance: float,
    expand_and_bound: Callable[[Frame], tuple[Expansion, B]],
    eager: bool = False,
) -> Iterator[tuple[Frame, Iterate, B]]:
    """A frame near the mode's, the iterate at its origin and the bounds in it. Then nearer ones.

    Bounds hold in any frame, so they are asked for with the step that is expected to be the last,
    or if `eager` with every step. A frame that is given as `start` is tried at once.
    """
    frame, allowed = start if isinstance(start, Frame) else None, math.sqrt(tolerance)
    if isinstance(start, Frame):
        local, bounds = expand_and_bound(start)
        ascent = _Ascent(product, executor, start.origin, local)
    else:
        ascent = _Ascent(product, executor, start)
    while True:
        here, stalled = ascent.here, ascent.stalled
        # The bounds, the height and the gradient must all be those of one origin.
        if frame and np.array_equal(frame.origin, here.frame.origin):
            if stalled or (here.decrement < 3 * tolerance and _change(frame, here) < 2 * allowed):
                yield frame, here, bounds
            if stalled or frame_error(frame, here) < _EXACT_FRAME:
                return
        if eager or stalled or ascent.error_after_step() < allowed:
            frame = Frame(here.frame.origin + here.step, here.frame.basis)
            local, bounds = expand_and_bound(frame)
            ascent.advance(local)
        else:
            ascent.advance()


def frame_error(frame: Frame, here: Iterate) -> float:
    """How far it is from the mode's: in sds of its origin, and in shares of its axes."""
    return math.sqrt(here.decrement) + _change(frame, here) / 4


def _change(frame: Frame, here: Iterate) -> float:
    """From the curvature that the frame whitens: the greatest in any direction, in logs."""
    ratios = np.linalg.eigvalsh(-frame.basis.T @ here.local.hessian @ frame.basis)
    return float(np.abs(np.log(ratios.clip(1e-300))).max())


class _Ascent(Objective):
    """One step at a time. Where there is no mode, it raises the reason."""

    def __init__(
        self,
        product: Product,
        executor: Executor,
        start: Vector | None,
        local: Expansion | None = None,
    ) -> None:
        """`local` is the expansion at `start`, if it is known."""
        self.product, self.executor = product, executor
        self.before: Iterate | None = None
        self._known = local
        for z in ([] if start is None else [start]) + [product.start()]:
            self._iterates = ascend(self, Frame(z, np.eye(len(z))), _STEPS, self._search)
            self.here = next(self._iterates)
            if self.here.local.value > -math.inf:
                break
        else:
            raise Unsuitable(f"has no density at {product.space.show(z)}, where the search begins")
        self._check_concave()
        self._units = np.sqrt(-np.diag(self.here.local.hessian))

    def log_density(self, z: Matrix) -> Vector:
        return self.product.log_density(self.executor, z)

    def expand(self, z: Vector) -> Expansion:
        known, self._known = self._known, None
        return known or self.product.expand(self.executor, z)

    @property
    def stalled(self) -> bool:
        """Rounding error keeps it from coming nearer."""
        return self._slower_than(1 / 2)

    def error_after_step(self) -> float:
        """A forecast: the curvature's change along the step, or the sds that it leaves to go."""
        length, change = math.sqrt(self.here.decrement), _USUAL_CHANGE
        if before := self.before:
            change = _change(before.frame, self.here) / math.sqrt(before.decrement + 1e-300)
        return change * length * max(1, length / 2)

    def advance(self, ahead: Expansion | None = None) -> None:
        """`ahead` is the expansion at the end of Newton's step, if it is known."""
        self._known = ahead
        if (there := next(self._iterates, None)) is None:
            raise Unsuitable(f"has a mode that {_STEPS} Newton steps did not reach")
        self.before, self.here = self.here, there
        # Newton's method converges quadratically to a mode, and only linearly to infinity.
        if not there.concave:
            self._refuse_separation(self.before.step)
        elif self._slower_than(1 / 10) and np.abs(there.step * self._units).max() > 0.01:
            self._refuse_separation(there.step)
        self._check_concave()

    def _slower_than(self, ratio: float) -> bool:
        return bool(self.before and ratio * self.before.decrement <= self.here.decrement < _NEAR)

    def _search(self, here: Iterate) -> Move:
        ahead = self.expand(z := here.frame.origin + here.step)
        rose = ahead.value > (here.local.value if here.decrement > 1e-3 else -math.inf)
        if not rose:
            z = self.product.step_back(self.executor, here.frame.origin, here.step)
            ahead = self.expand(z)
            if ahead.value == -math.inf:
                raise Unsuitable("is highest at the edge of its support")
        return z, ahead

    def _check_concave(self) -> None:
        if not self.here.concave:
            names = self.product.space.names
            loose = loose_names(-self.here.local.hessian, names) or names
            raise Improper(
                f"cannot be normalised, since {', '.join(loose)} are collinear or all but so "
                "(center() helps a predictor that is far from zero)"
            )

    def _refuse_separation(self, step: Vector) -> None:
        names, shares = self.product.space.names, np.abs(step * self._units)
        if loose_names(-self.product.closed_form.expand(self.here.frame.origin).hessian, names):
            raise Improper(
                "cannot be normalised, since the outcome is perfectly separated by "
                f"{', '.join(np.array(names)[shares > 1e-3 * shares.max()])} and the prior is flat"
            )
