"""Rescalings, polynomials and splines, with the constants that the pooled rows would give."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.formula.expressions import (
    RESCALINGS,
    Expression,
    FormulaError,
)

R = TypeVar("R")


class Ask(Protocol):
    def __call__(self, summary: Callable[..., R], *args: Any) -> list[R]:
        """`summary(x, weight, *args)` at each owner that has rows, x being what is transformed."""


def agree(node: Expression, ask: Ask) -> Any:
    """The constants of one transform."""
    if node.op in RESCALINGS:
        return _rescaling(node, ask)
    if node.op != "poly":
        return _spline(node, ask)
    if node.options.get("raw"):
        return None
    return _recurrence(node, ask, node.options.get("degree", 1))


def basis(node: Expression, constants: Any, x: Vector) -> tuple[list[int], Matrix]:
    """A polynomial's or spline's columns, and the numbers that formulaic gives them."""
    if node.op == "poly":
        degree = node.options.get("degree", 1)
        if constants is None:
            return list(range(degree)), x[:, None] ** np.arange(1, degree + 1)
        centres, norms = constants
        columns = np.column_stack(_monic(x, centres[:-1], norms)[1:])
        return list(range(1, degree + 1)), columns / np.sqrt(norms[1:])
    from formulaic.transforms import TRANSFORMS  # Slow to import, and owners seldom need it.

    spline = TRANSFORMS[node.op](x, **constants)
    return list(spline), np.column_stack(list(spline.values()))


def basis_numbers(node: Expression, constants: Any) -> list[int]:
    anywhere = 0.0 if node.op == "poly" else constants["lower_bound"]
    return basis(node, constants, np.array([anywhere]))[0]


def describe(node: Expression, constants: Any) -> str | None:
    if node.op in RESCALINGS:
        divided = "" if node.op == "center" else f" and divides by {constants[1]:.8g}"
        return f"{quoted(node.text)} subtracts the pooled mean {constants[0]:.8g}{divided}."
    if node.op == "poly":
        return constants and f"{quoted(node.text)} is orthonormal over the pooled rows."
    knots = [constants["lower_bound"], *constants["knots"], constants["upper_bound"]]
    return f"{quoted(node.text)} has its ends and knots at {', '.join(f'{k:.8g}' for k in knots)}."


def _rescaling(node: Expression, ask: Ask) -> tuple[float, float]:
    (mean, *_), norms = _recurrence(node, ask, int(node.op != "center"))
    if node.op == "center":
        return mean, 1.0
    return mean, math.sqrt(norms[1] / (norms[0] - (node.op == "scale")))


def _recurrence(node: Expression, ask: Ask, degree: int) -> tuple[list[float], list[float]]:
    """Stieltjes' procedure. Its first steps are the count, the mean and the sum of squares."""
    centres: list[float] = []
    norms: list[float] = []
    for step in range(degree + 1):
        norm, moment = map(math.fsum, zip(*ask(_next_sums, centres, norms), strict=True))
        # What rounding leaves of a polynomial that is zero at every row.
        variance = norms[1] / norms[0] if step > 1 else 0.0
        noise = norms[-1] * (1e-26 * centres[0] ** 2 + 1e-20 * variance) if step else 0.0
        if not noise < norm < math.inf:
            raise FormulaError(
                f"{quoted(node.text)} needs more distinct values than the pooled rows have; "
                "remove the term or lower its degree"
            )
        centres, norms = [*centres, moment / norm], [*norms, norm]
    return centres, norms


def _next_sums(
    x: Vector, weight: Vector, centres: Sequence[float], norms: Sequence[float]
) -> tuple[float, float]:
    squares = weight * _monic(x, centres, norms)[-1] ** 2
    return float(squares.sum()), float((squares * x).sum())


def _monic(x: Vector, centres: Sequence[float], norms: Sequence[float]) -> list[Vector]:
    polynomials = [np.ones_like(x)]
    for k, centre in enumerate(centres):
        before = norms[k] / norms[k - 1] * polynomials[k - 1] if k else 0.0
        polynomials.append((x - centre) * polynomials[k] - before)
    return polynomials


def _spline(node: Expression, ask: Ask) -> dict[str, Any]:
    options, name = node.options, quoted(node.text)
    df, knots = options.pop("df", None), options.get("knots")
    if node.op != "bs" and not knots:
        raise FormulaError(
            f"{name} would need every site's distinct values to place its knots; give "
            "`knots=[...]`, or use `bs`"
        )
    if df is not None and (knots is not None or df < options.get("degree", 3)):
        raise FormulaError(f"{name} needs either `knots` or a `df` of at least its degree")
    for key, extreme in (("lower_bound", min), ("upper_bound", max)):
        if key not in options:
            options[key] = extreme(ask(_extreme, np.min if extreme is min else np.max))
    lower, upper = options["lower_bound"], options["upper_bound"]
    if outside := sum(ask(_count_outside, lower, upper)):
        raise FormulaError(f"{outside:,} values lie outside the bounds of {name}; widen them")
    if knots is None:
        inner = df - options.get("degree", 3) if df else 0
        knots = _quantiles(ask, np.linspace(0, 1, inner + 2)[1:-1], lower, upper)
    options["knots"] = sorted(map(float, knots))
    if not (np.diff([lower, *options["knots"], upper]) > 0).all():
        raise FormulaError(
            f"the knots of {name} must differ and lie between {lower:g} and {upper:g}; "
            "give `knots` that do, or a lower `df`"
        )
    return options


def _extreme(x: Vector, weight: Vector, which: Callable[[Vector], float]) -> float:
    return float(which(x))


def _count_outside(x: Vector, weight: Vector, lower: float, upper: float) -> int:
    return int(weight @ ((x < lower) | (x > upper)))


def _quantiles(ask: Ask, levels: Vector, lower: float, upper: float) -> Vector:
    """Exactly, by bisection on counts: at most 64 rounds, one for each bit of a float."""
    positions = levels * (np.sum(ask(_count_up_to, [upper])) - 1)
    ranks = np.concatenate([np.floor(positions), np.ceil(positions)])
    low, high = (_flip(np.full(len(ranks), end).view(np.int64)) for end in (lower, upper))
    while (low < high).any():
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        enough = np.sum(ask(_count_up_to, _flip(middle).view(float)), axis=0) > ranks
        low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
    below, above = np.split(_flip(high).view(float), 2)
    quantiles: Vector = below + (above - below) * (positions % 1)
    return quantiles


def _flip(bits: Indices) -> Indices:
    """Between the bits of floats and integers in the same order. It is its own inverse."""
    return np.where(bits < 0, bits ^ np.int64(2**63 - 1), bits)


def _count_up_to(x: Vector, weight: Vector, thresholds: Vector) -> list[int]:
    total = np.count_nonzero if (weight == 1).all() else weight.dot
    counts = {threshold: int(total(x <= threshold)) for threshold in set(thresholds)}
    return [counts[threshold] for threshold in thresholds]
