"""What the two peers, NumPyro's NUTS and nutpie's, are given and what they give back.

JAX and the peers are imported only in the process that runs them, so the tests need neither.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from benchmarks.measuring import Measurement, fresh_process, unit_times
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.results.document import Summary

T = TypeVar("T")
# In a shorter chain the least of many estimated sample sizes is mostly noise, and too low.
LONG_CHAIN = 2_000
# Times NumPyro's effective draws a second.
_AIM = 3


@dataclass(frozen=True)
class Target:
    potential: Callable[[Any], Any]
    """Minus the log density, in JAX, at one unconstrained position of shape (k,)."""
    start: Vector
    names: Sequence[str]
    """Of the d parameters that are compared."""
    report: Callable[[Matrix], Matrix] = np.asarray
    """From positions (n, k) to those parameters (n, d)."""
    form: str = ""
    """The parameterisation's name, if there is a choice."""


@dataclass(frozen=True)
class Effort:
    """A chain runs until it has had both its seconds and its draws."""

    seconds: float = 1.0
    draws: int = 3_000
    warm_up: int = 200


@dataclass(frozen=True)
class NutsRun:
    sampler: str
    setting: str
    """The parameterisation and the mass matrix."""
    names: Sequence[str]
    moments: Matrix
    """Each parameter's mean and sd, shape (d, 2)."""
    spreads: Matrix
    """The standard errors that one independent draw would give those."""
    sizes: Matrix
    """Their effective sample sizes."""
    draws: int
    divergences: int
    gradients: int
    seconds: float
    """CPU time for the kept draws, with gradients at their cost in compiled code."""
    unit: float = math.nan
    """Seconds for one standard normal variate, taken just after the chain."""
    python_seconds: float | None = None
    """For nutpie, the time that it took when calling them through Python."""

    @property
    def effective_draws(self) -> float:
        """NUTS can be antithetic for means, but then does worse for sds. The lesser counts."""
        typical = self.sizes if self.draws >= LONG_CHAIN else self.sizes.mean(0)
        return float(typical.min())

    @property
    def rate(self) -> float:
        return self.effective_draws / self.seconds

    def disagreement(self, summary: Summary) -> float:
        """The largest difference in a mean or an sd, in standard errors of that difference."""
        if set(self.names) != set(summary.parameters):
            raise ValueError(f"{self.sampler} has {self.names}, not {list(summary.parameters)}")
        ours = np.array([(x.mean, x.sd, x.ess) for x in map(summary.parameters.get, self.names)])
        errors = self.spreads * np.sqrt(1 / self.sizes + 1 / ours[:, 2:])
        return float((np.abs(ours[:, :2] - self.moments) / errors).max())


class Peers:
    """One process on one core for a table's runs, since importing the peers takes seconds."""

    def __init__(self, process: Executor) -> None:
        self._process = process

    def run(self, build: Callable[[T], list[Target]], model: T, effort: Effort) -> list[NutsRun]:
        """NumPyro's run and nutpie's, on the best of `build(model)`.

        `build` is called in the process, so it must be a module's own function, and should import
        JAX itself.
        """
        return self._process.submit(_run, build, model, effort).result()


@contextmanager
def started() -> Iterator[Peers]:
    with fresh_process(pinned=True) as process:
        yield Peers(process)


def compared(ours: Measurement, runs: Sequence[NutsRun]) -> dict[str, Any]:
    """A table's cells for our effective draws a second, and for those of both peers."""
    numpyro, nutpie = runs
    gain = ours.rate / numpyro.rate
    return {
        "draws": ours.summary.draws,
        "seconds": ours.seconds,
        "mcfusion": ours.rate,
        "NumPyro": numpyro.rate,
        "nutpie": nutpie.rate,
        "times NumPyro": gain,
        "aim": f"{_AIM}" if gain >= _AIM else f"{_AIM}, missed",
    }


def regression(entry: Mapping[str, Any]) -> list[Target]:
    """A `build` for any regression that is measured."""
    from benchmarks import densities

    return densities.regression(entry)


def _run(build: Callable[[T], list[Target]], model: T, effort: Effort) -> list[NutsRun]:
    from benchmarks import chains

    target = chains.best_whitened(build(model))
    runs = (sample(target, effort) for sample in (chains.by_numpyro, chains.by_nutpie))
    return [replace(run, unit=float(np.median(unit_times()))) for run in runs]
