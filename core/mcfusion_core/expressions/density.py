"""A closed-form log density on the unconstrained scale."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from mcfusion_core.expressions.functions import Expr
from mcfusion_core.expressions.program import Program, program_of
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.intervals import Interval
from mcfusion_core.numerics.space import Space

A = TypeVar("A")
_CHUNK = 2**14


class Jet(NamedTuple, Generic[A]):
    """Shapes (n,), (n, d) and (n, d, d): arrays at n points, or intervals over n boxes."""

    value: A
    gradient: A
    hessian: A


@dataclass(frozen=True, eq=False)
class Quadratic:
    """value + slope · (z − centre) − ½ (z − centre)ᵀ precision (z − centre)."""

    centre: Vector
    value: float
    slope: Vector
    precision: Matrix

    def at(self, z: Matrix) -> tuple[Vector, Matrix]:
        offset = z - self.centre
        gradient = self.slope - offset @ self.precision
        return self.value + ((self.slope + gradient) * offset).sum(1) / 2, gradient

    def values(self, z: Matrix) -> Vector:
        offset = z - self.centre
        squares: Vector = np.einsum("ij,ij->i", offset @ self.precision, offset)
        return self.value + offset @ self.slope - squares / 2

    def over(self, box: Interval) -> tuple[Interval, Interval]:
        offset = box - self.centre
        diagonal = np.diag(self.precision)
        value = offset * self.slope - offset**2 * (diagonal / 2)
        if (mixed := np.triu(self.precision, 1)).any():
            value -= offset * (offset @ mixed)
        return value.sum(1) + self.value, offset @ -self.precision + self.slope

    @staticmethod
    def sum(parts: Sequence[Quadratic]) -> Quadratic:
        # Each coordinate is centred where it is known best, to keep its digits.
        sharpest = np.argmax([np.abs(np.diag(part.precision)) for part in parts], axis=0)
        centre = np.array([parts[best].centre[j] for j, best in enumerate(sharpest)])
        values, slopes = zip(*(part.at(centre[None]) for part in parts), strict=True)
        precisions = np.array([part.precision for part in parts])
        precision = precisions.sum(0)
        # A prior that is divided out completely must leave nothing, not its rounding error.
        precision[np.abs(precision) < 1e-14 * np.abs(precisions).sum(0)] = 0.0
        return Quadratic(centre, float(np.sum(values)), np.sum(slopes, axis=0)[0], precision)


@dataclass(frozen=True, eq=False)
class Density:
    """An expression in the space's names, which here mean z, plus a quadratic held as numbers."""

    space: Space
    expression: Expr = sympy.S.Zero
    quadratic: Quadratic | None = None

    @cached_property
    def _key(self) -> Hashable:
        parts = () if self.quadratic is None else vars(self.quadratic).values()
        return self.space, self.expression, *(np.asarray(part).tobytes() for part in parts)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Density) and self._key == other._key

    @property
    def is_quadratic(self) -> bool:
        return bool(self.expression.is_number)

    @property
    def is_flat(self) -> bool:
        return self.is_quadratic and self.quadratic is None

    def times(self, weight: float | Fraction) -> Density:
        exact = weight if isinstance(weight, Fraction) else Fraction(repr(float(weight)))
        quadratic, w = self.quadratic if weight else None, float(weight)
        if quadratic is not None:
            quadratic = Quadratic(
                quadratic.centre, w * quadratic.value, w * quadratic.slope, w * quadratic.precision
            )
        return Density(self.space, sympy.Rational(exact) * self.expression, quadratic)

    def tilted(self, slope: Vector, pivot: Vector) -> Density:
        """Times exp(slope · (z − pivot))."""
        tilt = Quadratic(pivot, 0.0, slope, np.zeros((len(pivot), len(pivot))))
        return Density.sum([self, Density(self.space, quadratic=tilt)])

    @staticmethod
    def sum(densities: Sequence[Density]) -> Density:
        parts = [one.times(copies) for one, copies in Counter(densities).items()]
        quadratics = [part.quadratic for part in parts if part.quadratic is not None]
        return Density(
            parts[0].space,
            sympy.Add(*(part.expression for part in parts)),
            Quadratic.sum(quadratics) if quadratics else None,
        )

    def program(self, order: int) -> Program:
        return program_of(self.expression, self.space.names, order)

    @np.errstate(all="ignore")
    def log_density(self, z: Matrix) -> Vector:
        values = np.empty(len(z))
        for start in range(0, len(z), _CHUNK):
            chunk = z[start : start + _CHUNK]
            (value,) = self.program(0)(list(chunk.T))
            if self.quadratic is not None:
                value = value + self.quadratic.values(chunk)
            values[start : start + _CHUNK] = value
        return values

    @np.errstate(all="ignore")
    def gradient(self, z: Matrix) -> Matrix:
        gradient = np.empty(z.shape)
        for column, output in enumerate(self.program(1)(list(z.T))[1:]):
            gradient[:, column] = output
        return gradient if self.quadratic is None else gradient + self.quadratic.at(z)[1]

    @np.errstate(all="ignore")
    def at(self, z: Matrix) -> Jet[Matrix]:
        jet = _unpack(self.program(2)(list(z.T)), z.shape)
        if self.quadratic is None:
            return jet
        value, gradient = self.quadratic.at(z)
        return Jet(
            jet.value + value, jet.gradient + gradient, jet.hessian - self.quadratic.precision
        )

    def expand(self, z: Vector) -> Expansion:
        if self.is_quadratic and self.quadratic is not None:
            # The program would list every one of the Hessian's zeros.
            (gradient,), value = self.quadratic.at(z[None])[1], self.log_density(z[None])
            return Expansion(float(value[0]), gradient, -self.quadratic.precision)
        value, gradient, hessian = self.at(z[None])
        return Expansion(float(value[0]), gradient[0], hessian[0])

    @np.errstate(all="ignore")
    def over(self, box: Interval) -> Jet[Interval]:
        """Intervals that hold every value on each box of shape (n, d)."""
        shape = box.lower.shape
        outputs = self.program(2)([box[:, j] for j in range(shape[1])])
        lowers = _unpack([getattr(output, "lower", output) for output in outputs], shape)
        uppers = _unpack([getattr(output, "upper", output) for output in outputs], shape)
        value, gradient, hessian = map(Interval, lowers, uppers)
        # Terms that blow up may cancel in the Hessian, and hide a kink or a jump.
        hessian = hessian.unknown_where(
            np.isinf(gradient.magnitude[..., None]).any(1, keepdims=True)
        )
        if self.quadratic is None:
            return Jet(value, gradient, hessian)
        level, slope = self.quadratic.over(box)
        return Jet(value + level, gradient + slope, hessian - self.quadratic.precision)

    near = over
    """For boxes that are one point and its rounding error."""

    @np.errstate(all="ignore")
    def at_least(self, z: Matrix) -> Vector:
        """The log density less its rounding error, and −∞ where it is undefined."""
        box = Interval(z, z)
        (value,) = self.program(0)([box[:, j] for j in range(z.shape[1])])
        if self.quadratic is not None:
            value = self.quadratic.over(box)[0] + value
        return np.broadcast_to(getattr(value, "lower", value), len(z))

    def outside_domain(self, z: Matrix) -> bool:
        """Whether the expression is NaN for some other reason than the range of floats."""
        try:
            with np.errstate(all="raise", invalid="ignore"):
                return bool(np.isnan(self.program(0)(list(z.T))[0]).any())
        except FloatingPointError:
            return False

    def blocks(self) -> list[tuple[list[int], Density]]:
        """Its independent groups of columns, each with its own density. They sum to this one."""
        names, quadratic = self.space.names, self.quadratic
        linked = np.eye(len(names)) if quadratic is None else np.abs(quadratic.precision)
        terms = sympy.Add.make_args(self.expression)
        used = [self.space.columns([x.name for x in term.free_symbols]) or [0] for term in terms]
        for columns in used:
            linked[np.ix_(columns, columns)] = 1
        count, labels = connected_components(linked > 0, directed=False)
        blocks = []
        for label in range(count):
            group = np.flatnonzero(labels == label).tolist()
            kept = (term for term, columns in zip(terms, used, strict=True) if columns[0] in group)
            block = Density(self.space.only([names[j] for j in group]), sympy.Add(*kept))
            if quadratic is not None:
                value = 0.0 if label else quadratic.value
                precision = quadratic.precision[np.ix_(group, group)]
                part = Quadratic(quadratic.centre[group], value, quadratic.slope[group], precision)
                block = replace(block, quadratic=part)
            blocks.append((group, block))
        return blocks


def _unpack(outputs: Sequence[Any], shape: tuple[int, ...]) -> Jet[Matrix]:
    n, d = shape
    table = np.empty((len(outputs), n))
    for row, output in zip(table, outputs, strict=True):
        row[:] = output
    return Jet(table[0], table[1 : d + 1].T, table[d + 1 :].T.reshape(n, d, d))
