"""How often a ρ test would pass and what it would cost, at each of several durations.

The factors are taken to be normal. That decides how the work is arranged, and changes no law.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from mcfusion_core.bridges.factors import Factor
from mcfusion_core.bridges.geometry import Geometry
from mcfusion_core.bridges.node import Input, RhoStage
from mcfusion_core.bridges.proposal import Proposal
from mcfusion_core.costs import Work
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.whitening import Frame

# Keeps the costs of stages that feed one another within floating point.
_LEAST_LOG_RATE = -60.0
_PILOT = 400


class Start(NamedTuple):
    """One factor of a fusion, and the bridges that start from its draws."""

    factor: Factor
    bridges: Geometry

    @property
    def spread(self) -> Frame:
        """Whitens its draws, roughly."""
        return self.factor.shape.frame(self.factor.product.space.names)


@dataclass(frozen=True)
class RhoForecast:
    """Of one stage. Each vector has an entry for each duration."""

    parts: Sequence[RhoForecast | Start]
    durations: Vector
    log_rates: Vector

    @cached_property
    def log_earlier(self) -> Vector:
        """The sum of the log rates of the stages that feed this one."""
        stages = [x for x in self.parts if isinstance(x, RhoForecast)]
        return sum((np.log(x.rates) + x.log_earlier for x in stages), 0 * self.durations)

    @cached_property
    def starts(self) -> list[Start]:
        return [one for x in self.parts for one in ([x] if isinstance(x, Start) else x.starts)]

    @cached_property
    def rates(self) -> Vector:
        rates: Vector = np.exp(self.log_rates.clip(_LEAST_LOG_RATE, 0))
        return rates

    @cached_property
    def nanoseconds(self) -> Vector:
        """For each proposal."""
        d, inputs = len(self.starts[0].bridges.rates), len(self.parts)
        drawing = sum(
            x.factor.source.nanoseconds if isinstance(x, Start) else x.nanoseconds / x.rates
            for x in self.parts
        )
        test = Work(values=(inputs * d**2 + 5) / 10)
        copy = Work(values=d * (1 + len(self.starts)) / 5)
        return drawing + test.nanoseconds + self.rates * copy.nanoseconds

    def stage(self, choice: int, label: str) -> RhoStage:
        """At the duration that has this index."""
        duration, inputs, frames = float(self.durations[choice]), [], []
        for number, part in enumerate(self.parts):
            if isinstance(part, Start):
                inputs.append(Input(part.factor.source, part.factor.owner))
                frames.append(part.bridges.frame)
            else:
                half = part.stage(choice, f"{label}.{number}")
                inputs.append(Input(half, None))
                frames.append(
                    Frame(half.proposal.frame.origin, half.proposal.basis / duration**0.5)
                )
        # Only Brownian bridges go in stages, and all their rates are zero.
        rates = [start.bridges.rates for start in self.starts[: len(frames)]]
        figures = float(self.rates[choice]), float(self.nanoseconds[choice])
        return RhoStage(label, tuple(inputs), Proposal(frames, rates, duration), *figures)


def whole_test(
    starts: Sequence[Start], durations: Vector, generator: np.random.Generator
) -> tuple[RhoForecast, Vector]:
    """With the proposal's `log_constant` at each duration."""
    d = len(starts[0].bridges.rates)
    pilot = [start.spread.to_z(generator.standard_normal((_PILOT, d))) for start in starts]
    log_rates, constants = np.empty((2, len(durations)))
    for k, duration in enumerate(durations.tolist()):
        proposal = _proposal(starts, duration)
        log_rates[k] = logsumexp(proposal.log_rho(pilot)) - math.log(_PILOT)
        constants[k] = proposal.log_constant
    return RhoForecast(starts, durations, log_rates), constants


def staged_test(starts: Sequence[Start], durations: Vector) -> tuple[RhoForecast, Vector]:
    """The same, for Brownian bridges whose test is halved again and again."""
    proposal = _proposal(starts, float(durations[0]))
    forecast = _half(starts, durations, proposal.frame).part
    assert isinstance(forecast, RhoForecast), "a fusion has two factors or more"
    power = (len(starts) - 1) * len(proposal.basis) / 2
    return forecast, proposal.log_constant + power * np.log(durations / durations[0])


def _proposal(starts: Sequence[Start], duration: float) -> Proposal:
    return Proposal([x.bridges.frame for x in starts], [x.bridges.rates for x in starts], duration)


class _Half(NamedTuple):
    """The normal law that some factors alone would give y, in a common frame."""

    part: RhoForecast | Start
    mean: Cube
    covariance: Cube
    noise: Cube
    """TΛ, which is the part of that covariance that the bridges add."""


def _half(starts: Sequence[Start], durations: Vector, common: Frame) -> _Half:
    def covariance(frame: Frame) -> Matrix:
        root = common.inverse @ frame.basis
        return root @ root.T

    if len(starts) == 1:
        (start,) = starts
        noise = durations[:, None, None] * covariance(start.bridges.frame)
        mean = common.to_u(start.factor.shape.mean[None])[:, :, None]
        return _Half(start, mean, covariance(start.spread) + noise, noise)
    middle = (len(starts) + 1) // 2
    a, b = (_half(some, durations, common) for some in (starts[:middle], starts[middle:]))
    # The rate is the normal density of the halves' gap, over that of no gap under the noise alone.
    both, noise, gap = a.covariance + b.covariance, a.noise + b.noise, b.mean - a.mean
    inverse = np.linalg.inv(both)
    distances = (gap.mT @ inverse @ gap)[:, 0, 0]
    log_rates = (np.linalg.slogdet(noise)[1] - np.linalg.slogdet(both)[1] - distances) / 2
    return _Half(
        RhoForecast((a.part, b.part), durations, log_rates),
        a.mean + a.covariance @ inverse @ gap,
        a.covariance @ inverse @ b.covariance,
        a.noise @ np.linalg.solve(noise, b.noise),
    )
