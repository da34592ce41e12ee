"""Numerical checks of what a user's model claims. They find faults, and prove nothing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mcfusion_core.model.capabilities import BoundedHessian, Differentiable
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.space import Space
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.goodness_of_fit import mismatch
from mcfusion_workers.kinds.python.wrapper import PythonModel

_DRAWS = 4_000
_POINTS = 11
_STEPS = 4.0 ** -np.arange(1, 14)
_BOX_SIZES = (0.01, 0.3, 1.0, 3.0, 10.0)
_TOLERANCE = 1e-4
# The same for every job, so that a model passes or fails whatever the seed.
_STREAM = Stream(0).at("model")


@np.errstate(all="ignore")
def check(model: PythonModel, space: Space) -> Vector:
    """`space` has the job's bounds too. Returns some values that identify the model."""
    generator = _STREAM.generator()
    if "sample" in model.methods:
        x = _checked_draws(model)
    else:
        x = space.constrain(generator.standard_normal((4 * _POINTS, space.dimension)))
    scale = np.ptp(np.quantile(x, [0.25, 0.75], axis=0), axis=0)
    # With as many points as parameters, a transposed result would pass for the right shape.
    x = x[: _POINTS + (space.dimension == _POINTS)]
    values = model.log_density(x)
    if model.single_precision and "gradient" in model.methods:
        raise model.fault(
            "computes in single precision, which is too coarse for derivatives; use float64 "
            "(in JAX, set `jax_enable_x64`)"
        )
    again = np.concatenate([model.log_density(x[3:]), model.log_density(x[:3])])
    close = 1e-3 if model.single_precision else 1e-8
    if not np.allclose(np.roll(values, -3), again, rtol=close, atol=close, equal_nan=True):
        raise model.fault(
            "gave two values of `log_density` for one point; make each row's value depend on that "
            "row alone"
        )
    x = x[np.isfinite(values)]
    if "gradient" in model.methods:
        if not len(x):
            raise model.fault(
                "has no density where its derivatives were to be checked; add `bounds`"
            )
        _check_slopes(model, "gradient", model.log_density, model.gradient(x), x, scale)
    if Differentiable in model.capabilities():
        _check_slopes(model, "hessian", model.gradient, model.hessian(x), x, scale)
    if BoundedHessian in model.capabilities():
        _check_bounds(model, x, scale, generator)
    return values


def _checked_draws(model: PythonModel) -> Matrix:
    first, second = (model.sample(_POINTS, _STREAM.generator()) for _ in range(2))
    if not np.array_equal(first, second):
        raise model.fault(
            "gave different draws for one seed; take all randomness in `sample` from its generator"
        )
    draws = model.sample(_DRAWS, _STREAM.at("draws").generator())
    if np.array_equal(first, model.sample(_POINTS, _STREAM.at("other").generator())):
        raise model.fault("gave the same draws for two seeds; make `sample` use its generator")
    if reason := mismatch(model.log_density, model.space, draws):
        raise model.fault(
            f"has a `sample` that does not draw from its `log_density`: {reason}; fix one of "
            "them, or state its `bounds`"
        )
    signs = draws > np.median(draws, axis=0)
    if np.abs((signs[1:] == signs[:-1]).mean(0) - 0.5).max() > 3 / np.sqrt(_DRAWS):
        raise model.fault("gave draws that depend on one another; make `sample` independent")
    return draws


def _check_slopes(
    model: PythonModel,
    method: str,
    function: Callable[[Matrix], Matrix],
    claimed: Matrix,
    x: Matrix,
    scale: Vector,
) -> None:
    """Against central differences, at whichever step they agree best with themselves."""
    (n, d), (lower, upper) = x.shape, np.transpose(model.space.bounds)
    room = np.minimum(scale, np.minimum(x - lower, upper - x))
    for j, name in enumerate(model.space.names):
        offsets = (_STEPS[:, None] * room[:, j])[..., None] * np.eye(d)[j]
        ends = np.array([x + offsets, x - offsets])
        ahead, behind = function(ends.reshape(-1, d)).reshape(2, len(_STEPS), n, -1)
        spans = (ends[0] - ends[1])[..., j, None]
        slopes = (ahead - behind) / spans
        errors = np.abs(np.diff(slopes, axis=0)) + (1e-15 * np.abs(ahead) / spans)[1:]
        # Differences that are all exactly equal may have been rounded away, so longer steps win.
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        best = errors + 1e-9 * np.abs(np.nan_to_num(slopes[0])) / _STEPS[1:, None, None] ** 0.5
        best = best.argmin(0)[None]
        slope, error = (np.take_along_axis(y, best, 0)[0] for y in (slopes[1:], errors))
        given = claimed[..., j].reshape(n, -1)
        allowed = 10 * error + _TOLERANCE * (np.abs(slope) + np.median(np.abs(slope), axis=0))
        allowed += 1e-9 / scale[j] / (scale if method == "hessian" else 1)
        if (wrong := np.isfinite(error) & ~(np.abs(given - slope) <= allowed)).any():
            at = np.unravel_index(wrong.argmax(), wrong.shape)
            raise model.fault(
                f"has a `{method}` of {given[at]:.6g} in {quoted(name)} at "
                f"{_place(model, x[at[0]])}, where differences give {slope[at]:.6g}; fix it"
            )


def _check_bounds(
    model: PythonModel, x: Matrix, scale: Vector, generator: np.random.Generator
) -> None:
    ends = np.transpose(model.space.bounds)
    for size in _BOX_SIZES:
        reach = size * scale * generator.random((2, *x.shape))
        lower = np.maximum(x - reach[0], (x + ends[0]) / 2)
        upper = np.minimum(x + reach[1], (x + ends[1]) / 2)
        low, high = model.hessian_bounds(lower, upper)
        shares = generator.random((24, *x.shape))
        shares[:8] = shares[:8].round()  # Corners, where a monotone entry has its extremes.
        for points in (x, *(lower + shares * (upper - lower))):
            hessian = model.hessian(points)
            slack = 1e-9 * np.abs(hessian)
            if (outside := (hessian < low - slack) | (hessian > high + slack)).any():
                at = np.unravel_index(outside.argmax(), outside.shape)
                raise model.fault(
                    f"has `hessian_bounds` of [{low[at]:.6g}, {high[at]:.6g}] that miss its "
                    f"Hessian of {hessian[at]:.6g} at {_place(model, points[at[0]])}; widen them"
                )


def _place(model: PythonModel, point: Vector) -> str:
    return model.space.show(model.space.unconstrain(point[None]))
