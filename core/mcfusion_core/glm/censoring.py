"""Censoring and late entry, for any family in which z = (y − η) / sigma has a fixed distribution.

For times, y is the log of the time. A loss is minus the log of a density or of a probability.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from mcfusion_core.glm.bounds.capabilities import SinglePeaked
from mcfusion_core.glm.family import Scale
from mcfusion_core.glm.links import IDENTITY, LOG_TIME, Link
from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import Censored, CensoredTimes, Numbers
from mcfusion_core.glm.rowwise import RowFamily, RowLikelihood
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Indices, Mask, Matrix, Vector

# An interval with less than this share of its tail is narrow. A difference of tails would lose its
# digits there, whereas three Gauss-Legendre nodes keep them all.
_NARROW = 0.03
_NODES, _WEIGHTS = np.array([[0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5], [5 / 18, 8 / 18, 5 / 18]])


class Loss(Protocol):
    def value(self, z: Matrix, /) -> Matrix:
        """A new array."""

    def slopes(self, z: Matrix, /) -> tuple[Matrix, Matrix]:
        """The first and second derivatives."""


@dataclass(frozen=True)
class Mirrored:
    """For the other tail of a symmetric distribution."""

    loss: Loss

    def value(self, z: Matrix) -> Matrix:
        return self.loss.value(-z)

    def slopes(self, z: Matrix) -> tuple[Matrix, Matrix]:
        first, second = self.loss.slopes(-z)
        return -first, second


class Errors(NamedTuple):
    """The distribution of z, by the losses of its density and of its two tails."""

    density: Loss
    below: Loss
    above: Loss


@dataclass(frozen=True)
class _Between:
    """The loss of lying between z and z + width: the nearer tail, less what is beyond both."""

    errors: Errors
    width: Matrix

    def value(self, z: Matrix) -> Matrix:
        _, nearer, gap = self._tails(z)
        value: Matrix = nearer - np.log(-np.expm1(-gap))
        if (narrow := gap < _NARROW).any():
            value[narrow] = self._quadrature(z, narrow)[0]
        return value

    def slopes(self, z: Matrix) -> tuple[Matrix, Matrix]:
        (high, _, gap), (density, below, above) = self._tails(z), self.errors
        nearer = np.where(high, above.slopes(z), below.slopes(z + self.width))
        further = np.where(high, above.slopes(z + self.width), below.slopes(z))
        odds = 1 / np.expm1(gap)
        rise, bend = np.where(odds > 0, further - nearer, 0.0)
        first = nearer[0] - odds * rise
        second = nearer[1] - odds * bend + odds * (1 + odds) * rise**2
        if (narrow := gap < _NARROW).any():
            _, nodes, shares = self._quadrature(z, narrow)
            slope, curvature = density.slopes(nodes)
            first[narrow] = mean = (shares * slope).sum(0)
            second[narrow] = (shares * (curvature - (slope - mean) ** 2)).sum(0)
        return first, second

    def _quadrature(self, z: Matrix, narrow: Mask) -> tuple[Vector, Matrix, Matrix]:
        """The loss of those intervals, their nodes, and each node's share of the probability."""
        nodes = z[narrow] + np.outer(_NODES, self.width[narrow])
        losses = self.errors.density.value(nodes)
        terms = _WEIGHTS[:, None] * np.exp(losses.min(0) - losses)
        total = terms.sum(0)
        return losses.min(0) - np.log(total * self.width[narrow]), nodes, terms / total

    def _tails(self, z: Matrix) -> tuple[Mask, Matrix, Matrix]:
        """Whether the upper tail is used, its loss at the nearer end, and the rise to the other."""
        (_, below, above), end = self.errors, z + self.width
        high = z > -end
        if below == Mirrored(above):  # The same, with half of the work.
            inner = np.maximum(z, -end)
            nearer, further = above.value(inner), above.value(inner + self.width)
        else:
            nearer = np.where(high, above.value(z), below.value(end))
            further = np.where(high, above.value(end), below.value(z))
        return high, nearer, np.where(further == np.inf, np.inf, further - nearer)


class _SinglePeakedLikelihood(RowLikelihood, SinglePeaked):
    pass


class CensoredFamily(RowFamily, ABC):
    """A row is exact, or lies below, above or between its limits."""

    links: ClassVar[tuple[Link, ...]] = (IDENTITY,)
    outcome: ClassVar[type[Numbers]] = Censored
    parameters = (Scale("sigma", prior_sd=2.5),)
    row_cost = 2.0
    has_log_concave_errors: ClassVar[bool] = True

    @property
    @abstractmethod
    def errors(self) -> Errors: ...

    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        late = isinstance(rows.outcome, CensoredTimes) and rows.outcome.start.any()
        if late or not self.has_log_concave_errors:
            return super().likelihood(description, rows)
        return _SinglePeakedLikelihood(description, self, rows)

    @np.errstate(all="ignore")
    def log_likelihood(self, y: Censored, eta: Matrix, extras: Matrix) -> Matrix:
        late, entry = self._entries(y, eta, extras)
        for rows, loss, z, is_exact in self._by_censoring(y, eta, extras):
            eta[:, rows] = (-np.log(extras) if is_exact else 0.0) - loss.value(z)
        if len(late):
            terms = eta[:, late]
            # Both losses can overflow, and the later one is then by far the greater.
            eta[:, late] = np.where(terms == -np.inf, terms, terms + self.errors.above.value(entry))
        return eta

    @np.errstate(all="ignore")
    def slopes(self, y: Censored, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        slopes = np.empty((2, *eta.shape))
        for rows, loss, z, _ in self._by_censoring(y, eta, extras):
            slopes[:, :, rows] = loss.slopes(z)
        late, entry = self._entries(y, eta, extras)
        if len(late):
            slopes[:, :, late] -= self.errors.above.slopes(entry)
        return slopes[0] / extras, -slopes[1] / extras**2

    def summarise(self, names: tuple[str, ...], rows: Observations) -> Moments:
        assert isinstance(rows.outcome, Censored)
        events = float(rows.weight @ self._is_event(rows.outcome))
        return replace(super().summarise(names, rows), events=events)

    def _is_event(self, y: Censored) -> Mask:
        """Of numbers, the events that the notes count are the exact values."""
        return np.equal(y.lower, y.upper)

    def _by_censoring(
        self, y: Censored, eta: Matrix, sigma: Matrix
    ) -> Iterator[tuple[Indices, Loss, Matrix, bool]]:
        """The rows of each kind, with their loss, its argument, and whether they are exact."""
        errors, exact = self.errors, y.lower == y.upper
        no_lower, no_upper = y.lower == -np.inf, y.upper == np.inf
        kinds = (
            (exact, errors.density, y.lower),
            (no_upper, errors.above, y.lower),
            (no_lower, errors.below, y.upper),
        )
        for chosen, loss, limit in kinds:
            if len(rows := np.flatnonzero(chosen)):
                yield (
                    rows,
                    loss,
                    self._standardised(limit[rows], eta[:, rows], sigma),
                    chosen is exact,
                )
        if len(rows := np.flatnonzero(~(exact | no_lower | no_upper))):
            between = _Between(errors, self._width(y.lower[rows], y.upper[rows]) / sigma)
            yield rows, between, self._standardised(y.lower[rows], eta[:, rows], sigma), False

    def _entries(self, y: Censored, eta: Matrix, sigma: Matrix) -> tuple[Indices, Matrix]:
        """The rows that enter late, and their z at that time."""
        start = y.start if isinstance(y, CensoredTimes) else np.zeros(0)
        late = np.flatnonzero(start > 0)
        return late, self._standardised(start[late], eta[:, late], sigma)

    def _standardised(self, values: Vector, eta: Matrix, sigma: Matrix) -> Matrix:
        assert self.link.of_outcome
        z: Matrix = self.link.of_outcome(values) - eta
        z *= 1 / sigma
        return z

    def _width(self, lower: Vector, upper: Vector) -> Vector:
        """On the scale of η."""
        return upper - lower


class TimeFamily(CensoredFamily, ABC):
    """An accelerated failure time model: log time = η + sigma · z, as in R's `survreg`."""

    links = (LOG_TIME,)
    outcome = CensoredTimes

    @abstractmethod
    def draw_errors(self, generator: Generator, shape: tuple[int, ...]) -> Matrix: ...

    @abstractmethod
    def expected(self, eta: Matrix, extras: Matrix) -> Matrix:
        """The mean time."""

    @np.errstate(divide="ignore", over="ignore")
    def survival(self, times: Vector | float, eta: Matrix, extras: Matrix) -> Matrix:
        """The chance of no event up to `times`, which broadcast to η's shape and may be 0."""
        return np.exp(-self.errors.above.value((np.log(times) - eta) / extras))

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        return np.exp(eta + extras * self.draw_errors(generator, eta.shape))

    def constant(self, y: Censored) -> Vector:
        return np.where(y.lower == y.upper, -np.log(y.values), 0.0)

    def _is_event(self, y: Censored) -> Mask:
        return y.upper < np.inf

    def _width(self, lower: Vector, upper: Vector) -> Vector:
        return np.log1p((upper - lower) / lower)
