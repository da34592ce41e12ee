"""A user's object as a sub-posterior: checked shapes, one caller at a time, and named errors."""

from __future__ import annotations

import math
import threading
import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from mcfusion_core.costs import Work
from mcfusion_core.errors import InvalidInput
from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.model.capabilities import BoundedHessian, Differentiable, HasGradient, Samplable
from mcfusion_core.model.subposterior import Capability, Description
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.text import quoted, shown

_NEEDS: dict[Capability, tuple[str, ...]] = {
    Samplable: ("sample",),
    HasGradient: ("gradient",),
    Differentiable: ("gradient", "hessian"),
    BoundedHessian: ("gradient", "hessian", "hessian_bounds"),
}
# The cost of a user's code is unknown, so it is charged as this many rows a parameter.
_NOMINAL_ROWS = 20
_CALLERS = {"mcfusion_workers", "contextlib", "importlib"}
# By the object's id, since two entries may share one.
_locks: WeakValueDictionary[int, threading.RLock] = WeakValueDictionary()


class PythonModel(Differentiable, Samplable, BoundedHessian, HasGradient):
    def __init__(self, model: Any, name: str, index: int) -> None:
        self._model, self._lock = model, _locks.setdefault(id(model), threading.RLock())
        self.field, self.name = f"sub_posteriors[{index}].factory", shown(name)
        self.single_precision = False
        with blaming(f"reading the attributes of {self.name}", self.field):
            names, bounds = getattr(model, "parameters", None), getattr(model, "bounds", None)
            known = ("log_density", "sample", *_NEEDS[BoundedHessian])
            self.methods = {x for x in known if callable(getattr(model, x, None))}
        if names is None or "log_density" not in self.methods:
            raise self.fault(
                f"is a {type(model).__name__} that lacks `parameters` or `log_density`; give an "
                "object with both"
            )
        self.space = self._space(names, bounds or {})
        self.description = Description(
            name=name,
            entry=index,
            kind="python",
            parameters=self.space.names,
            bounds=dict(zip(self.space.names, self.space.bounds, strict=True)),
            work=Work(rows=_NOMINAL_ROWS * self.space.dimension),
        )

    def capabilities(self) -> frozenset[Capability]:
        """Only those for which the user's object has the methods."""
        return frozenset(x for x, needs in _NEEDS.items() if self.methods >= set(needs))

    def fault(self, message: str) -> InvalidInput:
        return InvalidInput(f"{self.name} {message}", self.field)

    def log_density(self, points: Matrix) -> Vector:
        return self._evaluate("log_density", points.shape[:1], points)

    def gradient(self, points: Matrix) -> Matrix:
        return self._evaluate("gradient", points.shape, points)

    def hessian(self, points: Matrix) -> Cube:
        return self._evaluate("hessian", (*points.shape, points.shape[1]), points)

    def hessian_bounds(self, lower: Matrix, upper: Matrix) -> tuple[Cube, Cube]:
        shape = (2, *lower.shape, lower.shape[1])
        low, high = self._evaluate("hessian_bounds", shape, lower, upper)
        # An overflow in the user's arithmetic leaves the bound unknown, which is still a bound.
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def sample(self, count: int, generator: np.random.Generator) -> Matrix:
        draws = self._call("sample", (count, self.space.dimension), count, generator)
        lower, upper = np.transpose(self.space.bounds)
        if not (np.isfinite(draws) & (draws >= lower) & (draws <= upper)).all():
            raise self.fault("gave a draw that is not a number inside its bounds; fix `sample`")
        return draws

    def expand(self, point: Vector) -> Expansion:
        x = point[None]
        return Expansion(float(self.log_density(x)[0]), self.gradient(x)[0], self.hessian(x)[0])

    def _evaluate(self, method: str, shape: tuple[int, ...], *points: Matrix) -> Matrix:
        if not len(points[0]):
            return np.empty(shape)
        # Copies, which the user's code is free to overwrite.
        return self._call(method, shape, *(np.array(x, dtype=float, order="C") for x in points))

    def _call(self, method: str, shape: tuple[int, ...], *arguments: Any) -> Matrix:
        with self._lock, blaming(f"`{method}` of {self.name}", self.field):
            with np.errstate(all="ignore"):
                given = np.asarray(getattr(self._model, method)(*arguments))
            values = given.astype(float, order="C") if given.dtype.kind in "fiu" else None
        if values is None or values.shape != shape:
            raise self.fault(
                f"gave {given.dtype} of shape {given.shape} from `{method}`; return real numbers "
                f"of shape {shape}"
            )
        self.single_precision |= given.dtype.kind == "f" and given.dtype.itemsize < 8
        return values

    def _space(self, given: Any, bounds: Any) -> Space:
        names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else ()
        texts = all(isinstance(name, str) and name for name in names)
        if not texts or not 0 < len(set(names)) == len(names) <= MAX_PARAMETERS:
            raise self.fault(
                f"needs a list of 1 to {MAX_PARAMETERS} distinct names as `parameters`"
            )
        if not isinstance(bounds, Mapping) or set(bounds) - set(names):
            raise self.fault("needs `bounds` to map some of its parameters to (lower, upper)")
        ends = [self._ends(name, bounds.get(name, WHOLE_LINE)) for name in names]
        return Space(tuple(map(str, names)), tuple(ends))

    def _ends(self, name: str, pair: Any) -> tuple[float, float]:
        try:
            lower, upper = pair
            lower = -math.inf if lower is None else float(lower)
            upper = math.inf if upper is None else float(upper)
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not lower < upper:
            raise self.fault(
                f"needs (lower, upper), in that order, as the bounds of {quoted(name)}"
            )
        return lower, upper


@contextmanager
def blaming(action: str, field: str) -> Iterator[None]:
    """Around the user's code, which may raise anything, or even exit."""
    try:
        yield
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        fault = InvalidInput(
            f"{action} raised {type(error).__name__} ({shown(error, 300)}); fix the model", field
        )
        # Unlike a chained cause, a note survives the trip from a worker to the driver.
        fault.add_note(f"\nIn the model's own code:\n{_users_traceback(error)}")
        raise fault from error


def _users_traceback(error: BaseException) -> str:
    """From the first frame that is neither ours nor Python's machinery for calling the model."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__name__", "").partition(".")[0] in _CALLERS:
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()
