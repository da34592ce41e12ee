"""What a regression family declares. Each is a class in a file of its own, under `families/`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from importlib import import_module
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.random import Generator

from mcfusion_core.costs import Work
from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.design_matrix import product_work
from mcfusion_core.glm.links import Link
from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import Levels, Numbers, Successes, Survival
from mcfusion_core.job.family_names import PACKAGE, family_names
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.numerics.space import WHOLE_LINE
from mcfusion_core.text import listed, quoted, suggestion


@dataclass(frozen=True)
class Parameter:
    """Its default prior is normal, cut off at its bounds. It keeps that under `prior: flat`."""

    name: str
    prior_sd: float
    prior_mean: float = 0.0
    bounds: tuple[float, float] = WHOLE_LINE


@dataclass(frozen=True)
class Scale(Parameter):
    """The outcome's spread about η. Its `prior_sd` is in the link's units."""

    bounds: tuple[float, float] = (0.0, math.inf)


@dataclass(frozen=True)
class Threshold(Parameter):
    """One of several increasing parameters that take the intercept's place, and its prior."""

    start: float = 0.0


@dataclass(frozen=True)
class Family(ABC):
    """Any further fields are keys of the job's entry, such as `df`.

    Below, `y` is of the kind `outcome` and has n rows. `eta` has the shape (points, n), and
    `extras`, the values of `parameters`, the shape (points, k).
    """

    link: Link

    links: ClassVar[tuple[Link, ...]]
    """Those that it allows. The first is the default."""
    outcome: ClassVar[type[Numbers]] = Numbers
    """How the formula's left-hand side is read, checked and held."""
    is_partial: ClassVar[bool] = False
    """Its likelihood only compares the rows of a stratum, which must then have one owner."""
    has_intercept: ClassVar[bool] = True
    """If not, something else takes its place. Factors are coded as if it were there."""
    has_convex_loss: ClassVar[bool] = False
    """Its `likelihood` is a `ConvexLoss`. A study must know that before any row is read."""
    linear_in_outcome: ClassVar[bool] = False
    """Rows that differ only in their outcomes can then be merged."""
    row_cost: ClassVar[float] = 1.0
    """What a row's likelihood costs against a usual one's, for predicting times."""
    group_integral: ClassVar[Literal["normal", "quadrature"] | None] = None
    """How a group's effects are integrated out. With None, every effect is sampled."""

    @classmethod
    def under(cls, link: Link) -> type[Family]:
        """The class that serves one of its links."""
        return cls

    @classmethod
    def when_censored(cls) -> type[Family] | None:
        """The class that serves `y | cens(column)`. Its field `censored` marks a stored model."""
        return None

    def coefficient_names(self, columns: Sequence[str]) -> tuple[str, ...]:
        """For these columns of the design: all of one linear predictor's, then the next one's."""
        return tuple(columns)

    @property
    def predictor_count(self) -> int:
        """How many linear predictors a row has."""
        return len(self.coefficient_names(["x"]))

    def names_by_predictor(self, columns: Sequence[str]) -> list[tuple[str, ...]]:
        names, count = self.coefficient_names(columns), len(columns)
        return [names[start : start + count] for start in range(0, len(names), count)]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The extra parameters, which follow the coefficients."""
        return ()

    @property
    def extra_names(self) -> tuple[str, ...]:
        return tuple(x.name for x in self.parameters)

    @property
    def scales(self) -> list[Scale]:
        return [x for x in self.parameters if isinstance(x, Scale)]

    @property
    def thresholds(self) -> Mapping[str, float]:
        """Each with its start."""
        return {x.name: x.start for x in self.parameters if isinstance(x, Threshold)}

    @property
    def assumptions(self) -> tuple[str, ...]:
        """Sentences for the result."""
        return ()

    def demands(self, y: Any) -> Mapping[str, Mask]:
        """What it needs beyond its kind of outcome: words to follow a bad value, and good rows."""
        return {}

    def summarise(self, names: tuple[str, ...], rows: Observations) -> Moments:
        """An owner's sums, for scaling the priors and finding collinear columns."""
        moments = self.link.moments(names, rows)
        if isinstance(rows.outcome, Survival):
            return replace(moments, events=float(rows.weight @ (rows.outcome.event > 0)))
        return moments

    def null_intercept(self, pooled: Moments) -> float:
        """About where the intercept would be if no other term mattered. Searches begin there."""
        return self.link.centre(pooled)

    def constant(self, y: Any) -> Vector | float:
        """The terms of `log_probability` that have no parameter, and that `likelihood` omits."""
        return 0.0

    @abstractmethod
    def log_probability(self, y: Any, eta: Matrix, extras: Matrix) -> Matrix | None:
        """Of each unmerged row, with every constant. None if the likelihood `is_partial`."""

    @abstractmethod
    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        """Of the coefficients and then the extras. Its capabilities decide which methods apply."""

    def row_curvatures(self, rows: Observations, point: Vector) -> Matrix:
        """If it `has_convex_loss`: each row's weight in the Hessian, of shape (predictors, n)."""
        raise NotImplementedError

    def work(self, rows: Observations) -> Work:
        """Of the likelihood of these rows at one point."""
        each = Work(rows=self.row_cost * len(rows)) + product_work(rows.design)
        return each * self.predictor_count

    def predictors(self, design: Matrix, offset: Vector, coefficients: Matrix) -> Matrix:
        """η, of shape (points, n), given coefficients of shape (points, p)."""
        return coefficients @ design.T + offset

    def group_shifts(self, slopes: Matrix, effects: Matrix) -> Matrix:
        """What one group's effects, of shape (points, q), add to the η of its rows."""
        return self.predictors(slopes, np.zeros(len(slopes)), effects)

    def expected(self, eta: Matrix, extras: Matrix) -> Matrix:
        """The mean outcome of one trial."""
        return self.link.inverse(eta)

    def draw(
        self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector
    ) -> Matrix | None:
        """New outcomes, of shape (points, n), or None if the model does not say how they arise."""
        return None


@dataclass(frozen=True)
class LevelledFamily(Family):
    """The outcome is one of several levels, which `outcome` says are ordered or not.

    `expected` gives each level's probability, in an array of shape (points, n, levels).
    """

    levels: tuple[str, ...] = ()
    """As the job gives them, until the owners have agreed on them."""

    outcome: ClassVar[type[Levels]] = Levels

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        below = self.expected(eta, extras)[..., :-1].cumsum(axis=-1)
        level: Matrix = (below < generator.random((*below.shape[:-1], 1))).sum(-1, dtype=float)
        return level


def make_family(name: str, options: Mapping[str, Any], field: str) -> Family:
    """`options` are those of the entry's keys that belong to families, such as `link`."""
    cls = family_class(name)
    if options.get("censored"):
        cls = cls.when_censored() or cls
    for key in options:
        if key not in _keys(cls):
            users = [other for other in family_names() if key in _keys(family_class(other))]
            raise InvalidInput(
                f"applies only to the family {listed(users)}; remove it", f"{field}.{key}"
            )
    links = {link.name: link for link in cls.links}
    if (link := options.get("link", cls.links[0].name)) not in links:
        raise InvalidInput(
            f"the family `{name}` has no link {quoted(link)}; {suggestion(link, links)}",
            f"{field}.link",
        )
    given = {x.name: options[x.name] for x in fields(cls) if x.name in options}
    return cls.under(links[link])(**given | {"link": links[link]})


def _keys(cls: type[Family]) -> set[str]:
    return {x.name for x in fields(cls)} | ({"trials"} if cls.outcome is Successes else set())


def family_class(name: str) -> type[Family]:
    """The one family that the file of this name defines and does not keep private."""
    module = import_module(f"{PACKAGE}.{name}")
    public = (x for key, x in vars(module).items() if isinstance(x, type) and key[0] != "_")
    (cls,) = (x for x in public if issubclass(x, Family) and x.__module__ == module.__name__)
    return cls
