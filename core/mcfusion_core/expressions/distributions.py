"""A `distribution` entry's family and arguments, checked and turned into a density."""

from __future__ import annotations

import difflib
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.expression import Gaussian, LogDensityExpression, Symbolic
from mcfusion_core.expressions.functions import Log, log_sum_exp, number, symbol
from mcfusion_core.expressions.parsing import parse_expression
from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.numerics.whitening import loose_names

_USUAL_NAMES = {
    "normal": "norm",
    "gaussian": "norm",
    "student_t": "t",
    "lognormal": "lognorm",
    "weibull": "weibull_min",
    "exponential": "expon",
    "mean": "loc",
    "mu": "loc",
    "sd": "scale",
    "sigma": "scale",
}
# The closed forms of SciPy's families, up to a constant, in the standardised x and their shapes.
LOG_DENSITIES = {
    "arcsine": "-log(x)/2 - log(1-x)/2",
    "beta": "(a-1)*log(x) + (b-1)*log(1-x)",
    "betaprime": "(a-1)*log(x) - (a+b)*log(1+x)",
    "cauchy": "-log(1+x^2)",
    "chi": "(df-1)*log(x) - x^2/2",
    "chi2": "(df/2-1)*log(x) - x/2",
    "expon": "-x",
    "f": "(dfn/2-1)*log(x) - (dfn+dfd)/2*log(dfd+dfn*x)",
    "fisk": "(c-1)*log(x) - 2*softplus(c*log(x))",
    "gamma": "(a-1)*log(x) - x",
    "genlogistic": "-c*softplus(-x) - softplus(x)",
    "gennorm": "-abs(x)^beta",
    "gumbel_l": "x - exp(x)",
    "gumbel_r": "-x - exp(-x)",
    "halfcauchy": "-log(1+x^2)",
    "halfnorm": "-x^2/2",
    "hypsecant": "-log(cosh(x))",
    "invgamma": "-(a+1)*log(x) - 1/x",
    "invgauss": "-3/2*log(x) - x/(2*mu^2) - 1/(2*x)",
    "laplace": "-abs(x)",
    "loggamma": "c*x - exp(x)",
    "logistic": "-softplus(x) - softplus(-x)",
    "lognorm": "-log(x) - log(x)^2/(2*s^2)",
    "lomax": "-(c+1)*log(1+x)",
    "norm": "-x^2/2",
    "pareto": "-(b+1)*log(x)",
    "rayleigh": "log(x) - x^2/2",
    "skewnorm": "-x^2/2 + log_ndtr(a*x)",
    "t": "-(df+1)/2*log(1+x^2/df)",
    "truncnorm": "-x^2/2",
    "uniform": "0",
    "weibull_max": "(c-1)*log(-x) - (-x)^c",
    "weibull_min": "(c-1)*log(x) - x^c",
}


class Distribution(ABC):
    support: list[tuple[float, float]]
    typical: Vector
    """A point inside the support."""

    @abstractmethod
    def closed_form(self, names: Sequence[str]) -> LogDensityExpression | None:
        """Up to a constant, or None if we hold no closed form for it."""

    @abstractmethod
    def log_density(self, points: Matrix) -> Vector:
        """Normalised."""

    @abstractmethod
    def sample(self, count: int, generator: np.random.Generator) -> Matrix: ...


def distribution_of(family: object, args: object, field: str, nested: bool = False) -> Distribution:
    if not isinstance(args, Mapping):
        raise InvalidInput("give the arguments by name, as a mapping", f"{field}.args")
    if family == "mixture" and not nested:
        return _Mixture(args, f"{field}.args")
    if family in ("multivariate_normal", "multivariate_t"):
        return _Multivariate(str(family), args, f"{field}.args")
    continuous = [name for name, x in vars(stats).items() if isinstance(x, stats.rv_continuous)]
    if family not in continuous:
        known = [*continuous, "multivariate_normal", "multivariate_t"] + ["mixture"] * (not nested)
        cure = _suggestion(str(family), known) or "use a continuous family of scipy.stats"
        raise InvalidInput(f"unknown family {family!r}; {cure}", f"{field}.family")
    return _Univariate(str(family), args, f"{field}.args")


class _Frozen(Distribution):
    frozen: Any

    def log_density(self, points: Matrix) -> Vector:
        with np.errstate(all="ignore"):
            return np.array(self.frozen.logpdf(points), dtype=float).reshape(len(points))

    def sample(self, count: int, generator: np.random.Generator) -> Matrix:
        return np.array(self.frozen.rvs(size=count, random_state=generator)).reshape(count, -1)


class _Univariate(_Frozen):
    def __init__(self, family: str, args: Mapping[str, Any], field: str) -> None:
        shapes = (getattr(stats, family).shapes or "").replace(",", " ").split()
        _check_keys(args, shapes, ["loc", "scale"], field)
        values = {name: float(_numbers(x, 0, f"{field}.{name}")) for name, x in args.items()}
        self.family, self.field, self.values = family, field, {"loc": 0.0, "scale": 1.0} | values
        self.frozen = getattr(stats, family)(**values)
        with np.errstate(all="ignore"):
            ends = getattr(stats, family).support(*(values[shape] for shape in shapes))
        loc, scale = number(self.values["loc"]), number(self.values["scale"])
        if scale <= 0:
            raise InvalidInput("make the scale positive", f"{field}.scale")
        if np.isnan(ends).any():
            given = ", ".join(f"{shape} = {values[shape]:g}" for shape in shapes)
            raise InvalidInput(f"{family} does not allow {given}; see scipy.stats.{family}", field)
        lower, upper = (float(loc + scale * number(x)) if math.isfinite(x) else x for x in ends)
        self.support = [(float(lower), float(upper))]

    @property
    def typical(self) -> Vector:  # type: ignore[override]
        return np.array([self.frozen.median()])

    def closed_form(self, names: Sequence[str]) -> Symbolic | None:
        if self.family not in LOG_DENSITIES:
            return None
        values = {name: number(x) for name, x in self.values.items()}
        values["x"] = (symbol(names[0]) - values["loc"]) / values["scale"]
        expression, _ = parse_expression(LOG_DENSITIES[self.family], self.field, values=values)
        return Symbolic(expression, names)


class _Multivariate(_Frozen):
    def __init__(self, family: str, args: Mapping[str, Any], field: str) -> None:
        student = family == "multivariate_t"
        centre, spread = ("loc", "shape") if student else ("mean", "cov")
        _check_keys(args, [], [centre, spread] + ["df"] * student, field)
        if centre not in args and spread not in args:
            raise InvalidInput(f"give {centre} and {spread}", field)
        sized = args.get(centre, args.get(spread))
        d = len(sized) if isinstance(sized, list) else 1
        if not 1 <= d <= MAX_PARAMETERS:
            raise InvalidInput(f"give between 1 and {MAX_PARAMETERS} dimensions", field)
        self.typical = _numbers(args.get(centre, [0] * d), 1, f"{field}.{centre}").reshape(d)
        matrix = _numbers(args.get(spread, 1), 2, f"{field}.{spread}")
        if matrix.shape in ((), (d,)):
            matrix = np.diag(np.broadcast_to(matrix, d))
        if matrix.shape != (d, d) or loose_names(matrix, [""] * d) or not _symmetric(matrix):
            raise InvalidInput(
                f"give a symmetric, positive definite {d} by {d} matrix", f"{field}.{spread}"
            )
        self.df = float(_numbers(args.get("df", 1), 0, f"{field}.df")) if student else math.inf
        if self.df <= 0:
            raise InvalidInput("make df positive", f"{field}.df")
        # SciPy takes a matrix with very unequal units for singular, so it gets the correlations.
        self.scale = np.sqrt(np.diag(matrix))
        units = np.outer(self.scale, self.scale)
        self.precision = np.linalg.inv(matrix / units) / units
        self.frozen = stats.multivariate_t(shape=matrix / units, df=self.df, allow_singular=True)
        self.support = [WHOLE_LINE] * d

    def closed_form(self, names: Sequence[str]) -> LogDensityExpression:
        normal = Gaussian(names, self.typical, self.precision)
        if self.df == math.inf:
            return normal
        df = number(self.df)
        return Symbolic(-(df + len(names)) / 2 * Log(1 - 2 * normal.expression / df), names)

    def log_density(self, points: Matrix) -> Vector:
        standard = super().log_density((points - self.typical) / self.scale)
        return standard - float(np.log(self.scale).sum())

    def sample(self, count: int, generator: np.random.Generator) -> Matrix:
        return self.typical + self.scale * super().sample(count, generator)


class _Mixture(Distribution):
    def __init__(self, args: Mapping[str, Any], field: str) -> None:
        _check_keys(args, ["components"], ["weights"], field)
        items = args["components"]
        if not (isinstance(items, list) and items and all(isinstance(x, Mapping) for x in items)):
            raise InvalidInput("give a list of {family, args}", f"{field}.components")
        self.components = []
        for position, item in enumerate(items):
            place = f"{field}.components[{position}]"
            _check_keys(item, ["family"], ["args"] + ["weight"] * ("weights" not in args), place)
            self.components.append(
                distribution_of(item["family"], item.get("args", {}), place, True)
            )
        given = [item["weight"] for item in items if "weight" in item] or [1] * len(items)
        weights = _numbers(args.get("weights", given), 1, f"{field}.weights")
        if weights.shape != (len(items),) or (weights <= 0).any():
            raise InvalidInput("give one positive weight for each component", f"{field}.weights")
        if len({len(part.support) for part in self.components}) > 1:
            raise InvalidInput("give components of one dimension", f"{field}.components")
        self.weights = weights / weights.sum()
        supports = np.array([part.support for part in self.components])
        self.support = [
            (float(ends[0].min()), float(ends[1].max())) for ends in supports.transpose(1, 2, 0)
        ]

    def closed_form(self, names: Sequence[str]) -> Symbolic | None:
        terms = []
        for weight, part in zip(self.weights, self.components, strict=True):
            expression = part.closed_form(names)
            if expression is None or part.support != self.support:
                return None
            point = part.typical[None]
            constant = part.log_density(point)[0] - _value(expression, point) + math.log(weight)
            if not math.isfinite(constant):
                return None
            terms.append(expression.expression + number(constant))
        return Symbolic(log_sum_exp(terms), names)

    def log_density(self, points: Matrix) -> Vector:
        parts = [part.log_density(points) for part in self.components]
        total: Vector = special.logsumexp(parts, axis=0, b=self.weights[:, None])
        return total

    def sample(self, count: int, generator: np.random.Generator) -> Matrix:
        chosen = generator.choice(len(self.weights), count, p=self.weights)
        draws = np.empty((count, len(self.support)))
        for label in np.unique(chosen):
            rows = chosen == label
            draws[rows] = self.components[label].sample(int(rows.sum()), generator)
        return draws


def _value(expression: LogDensityExpression, point: Matrix) -> float:
    space = Space(expression.parameters, (WHOLE_LINE,) * len(expression.parameters))
    return float(expression.on(space).log_density(point)[0])


def _symmetric(matrix: Matrix) -> bool:
    scale = np.sqrt(np.diag(matrix))
    return bool((np.abs(matrix - matrix.T) <= 1e-8 * np.outer(scale, scale)).all())


def _numbers(value: object, dimensions: int, field: str) -> Matrix:
    """Finite numbers, in lists nested at most `dimensions` deep."""
    try:
        items = np.array(value, dtype=object)
        if items.ndim <= dimensions and all(type(x) in (int, float) for x in items.flat):
            array = items.astype(float)
            if np.isfinite(array).all():
                return array
    except (ValueError, OverflowError):
        pass
    wanted = ("a finite number", "a list of finite numbers", "a matrix of finite numbers")
    raise InvalidInput(f"give {wanted[dimensions]}", field)


def _check_keys(
    given: Collection[str], required: Sequence[str], optional: Sequence[str], field: str
) -> None:
    known = [*required, *optional]
    for key in given:
        if key not in known:
            cure = _suggestion(key, known) or f"use {', '.join(known)}"
            raise InvalidInput(f"unknown key {key!r}; {cure}", f"{field}.{key}")
    if missing := [key for key in required if key not in given]:
        raise InvalidInput(f"add {' and '.join(missing)}", field)


def _suggestion(word: str, known: Sequence[str]) -> str | None:
    close = difflib.get_close_matches(_USUAL_NAMES.get(word.lower(), word.lower()), known, 1)
    return f"did you mean {close[0]}?" if close else None
