"""Log densities in closed form on the user's scale, and their move to the unconstrained one."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.density import Density, Quadratic
from mcfusion_core.expressions.functions import (
    Exp,
    Expr,
    Sigmoid,
    Softplus,
    number,
    symbol,
)
from mcfusion_core.expressions.parsing import parse_expression
from mcfusion_core.expressions.program import derivative
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.space import Space


class Symbolic:
    """Made of sums, products, integer powers and primitives, with rational constants."""

    def __init__(self, expression: Expr, parameters: Sequence[str] | None = None) -> None:
        self.expression = expression
        self.parameters = tuple(parameters or sorted(x.name for x in self.expression.free_symbols))

    @classmethod
    def parse(cls, text: str, field: str, declared: Collection[str] = ()) -> Symbolic:
        return cls(*parse_expression(text, field, declared))

    def on(self, space: Space) -> Density:
        """The same function, of z. It has no Jacobian, which belongs to the product alone."""
        return _unconstrained(self.expression, space)

    def raised(self, power: float) -> Symbolic:
        return Symbolic(number(power) * self.expression, self.parameters)

    @cached_property
    def terms(self) -> list[Symbolic]:
        return [Symbolic(term) for term in sympy.Add.make_args(self.expression)]

    @staticmethod
    def sum(terms: Iterable[Symbolic]) -> Symbolic:
        return Symbolic(sympy.Add(*(term.expression for term in terms)))


class Gaussian:
    """Held as numbers, since SymPy is slow on a large quadratic form."""

    def __init__(self, parameters: Sequence[str], mean: Any, precision: Any) -> None:
        self.parameters = tuple(parameters)
        self.mean: Vector = np.array(mean, dtype=float, ndmin=1)
        self.precision: Matrix = np.array(precision, dtype=float, ndmin=2)

    @property
    def expression(self) -> Expr:
        """As a sum of squares, which intervals bound well."""
        offsets = [symbol(x) - number(m) for x, m in zip(self.parameters, self.mean, strict=True)]
        scale = np.sqrt(np.diag(self.precision))
        values, vectors = np.linalg.eigh(self.precision / np.outer(scale, scale))
        squares = (
            number(value) * sympy.Add(*map(sympy.Mul, map(number, vector * scale), offsets)) ** 2
            for value, vector in zip(values, vectors.T, strict=True)
            if value > 1e-14
        )
        return -sympy.Add(*squares) / 2

    def on(self, space: Space) -> Density:
        if space.only(self.parameters).bounded:
            return _unconstrained(self.expression, space)
        d, columns = space.dimension, space.columns(self.parameters)
        centre, precision = np.zeros(d), np.zeros((d, d))
        centre[columns], precision[np.ix_(columns, columns)] = self.mean, self.precision
        return Density(space, quadratic=Quadratic(centre, 0.0, np.zeros(d), precision))

    def raised(self, power: float) -> Gaussian:
        return Gaussian(self.parameters, self.mean, power * self.precision)


LogDensityExpression = Symbolic | Gaussian


def jacobian(space: Space) -> Density:
    """log |dx/dz|."""
    terms = []
    for name, (lower, upper) in zip(space.names, space.bounds, strict=True):
        z = symbol(name)
        if math.isfinite(lower) and math.isfinite(upper):
            terms.append(number(math.log(upper - lower)) - Softplus(z) - Softplus(-z))
        elif math.isfinite(lower) or math.isfinite(upper):
            terms.append(z)
    return Density(space, sympy.Add(*terms))


@lru_cache(maxsize=4096)
def _unconstrained(expression: Expr, space: Space) -> Density:
    forms = {}
    for name, (lower, upper) in zip(space.names, space.bounds, strict=True):
        z = symbol(name)
        if math.isfinite(lower) and math.isfinite(upper):
            forms[z] = number(lower) + (number(upper) - number(lower)) * Sigmoid(z)
        elif math.isfinite(lower):
            forms[z] = number(lower) + Exp(z)
        elif math.isfinite(upper):
            forms[z] = number(upper) - Exp(z)
    if forms:
        try:
            expression = expression.xreplace(forms)
            expression = expression.replace(lambda x: x.is_Add, _without_cancellation)
        except ArithmeticError as error:
            raise InvalidInput(
                "a log density is undefined within these bounds; correct them", "parameters"
            ) from error
    if expression.free_symbols and _degree(expression) <= 2:
        return Density(space, quadratic=_as_numbers(expression, space))
    return Density(space, expression)


def _without_cancellation(total: Expr) -> Expr:
    """Write 1 − expit(z) as expit(−z), in polynomials too, so that the upper tail keeps digits."""
    sigmoids = total.atoms(Sigmoid)
    if len(sigmoids) != 1:
        return total
    sigmoid, s = sigmoids.pop(), sympy.Dummy()
    plain = total.xreplace({sigmoid: s})
    if plain.free_symbols != {s} or _degree(plain) > 4:
        return total
    rest, outside = sympy.Poly(plain, s), sympy.S.One
    # A distribution's upper end is rounded to a float, so its linear root may be off by that.
    if rest.degree() == 1 and abs(rest.eval(1)) <= 2e-16 * abs(rest.eval(0)):
        return rest.eval(0) * Sigmoid(-sigmoid.args[0])
    for root, factor in ((0, sigmoid), (1, -Sigmoid(-sigmoid.args[0]))):
        while rest.degree() > 0 and rest.eval(root) == 0:
            rest, outside = rest.quo(sympy.Poly(s - root, s)), outside * factor
    return total if outside == 1 else outside * rest.as_expr().xreplace({s: sigmoid})


def _degree(expression: Expr) -> float:
    if expression.is_Atom:
        return float(expression.is_Symbol)
    if expression.is_Add:
        return max(map(_degree, expression.args))
    if expression.is_Mul:
        return sum(map(_degree, expression.args))
    if expression.is_Pow and expression.exp > 0:
        return _degree(expression.base) * int(expression.exp)
    return math.inf


def _as_numbers(expression: Expr, space: Space) -> Quadratic:
    symbols = [symbol(name) for name in space.names]
    gradient = [derivative(expression, z) for z in symbols]
    precision = -np.array([[derivative(g, z) for z in symbols] for g in gradient], dtype=float)

    def exactly(expressions: Sequence[Expr], point: Vector) -> Vector:
        values = dict(zip(symbols, map(sympy.Rational, point), strict=True))
        return np.array([one.xreplace(values) for one in expressions], dtype=float)

    scale = np.sqrt(np.abs(np.diag(precision)))
    scale[scale == 0] = 1.0
    slope = exactly(gradient, np.zeros(len(symbols)))
    centre = np.linalg.lstsq(precision / np.outer(scale, scale), slope / scale)[0] / scale
    return Quadratic(centre, exactly([expression], centre)[0], exactly(gradient, centre), precision)
