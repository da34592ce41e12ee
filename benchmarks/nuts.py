"""NumPyro's NUTS on any JAX potential, timed as mcfusion's own jobs are."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.measuring import in_fresh_process, unit_times
from mcfusion_core.numerics.arrays import Matrix, Vector


@dataclass(frozen=True)
class NutsTarget:
    potential: Callable[[Any], Any]
    """Minus the log density, in JAX, at one unconstrained position of shape (k,)."""
    start: Vector
    inverse_mass_matrix: Matrix | None = None
    """Shape (k, k), held fixed. Without it, the warm-up adapts a diagonal one."""
    report: Callable[[Matrix], Matrix] = np.asarray
    """From positions (n, k) to the parameters that are compared (n, d)."""


@dataclass(frozen=True)
class NutsRun:
    moments: Matrix
    """Each reported parameter's mean and sd, shape (d, 2)."""
    effective_draws: float
    """The fewest over the reported parameters and their squares."""
    divergences: int
    seconds: float
    """Building the target, warm-up and sampling, but not compiling the chain."""
    unit: float
    """Seconds for one standard normal variate."""


def run_nuts(
    build: Callable[..., NutsTarget], *args: Any, draws: int, warm_up: int = 200
) -> NutsRun:
    """One chain on `build(*args)`, in double precision, in a fresh process on one core.

    `build` is called in that process, so it must be a module's own function, and should import JAX
    itself. Its time counts, since finding a start and a mass matrix is part of the work.
    """
    return in_fresh_process(_sample, build, args, draws, warm_up, pinned=True)[0]


def _sample(
    build: Callable[..., NutsTarget], args: tuple[Any, ...], draws: int, warm_up: int
) -> NutsRun:
    import jax
    import numpyro
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import NUTS

    numpyro.enable_x64()
    key = jax.random.PRNGKey(1)  # This also starts JAX, before the clock does.
    began = time.perf_counter()
    target = build(*args)
    seconds = time.perf_counter() - began
    fixed = target.inverse_mass_matrix is not None
    kernel = NUTS(
        potential_fn=target.potential,
        dense_mass=fixed,
        inverse_mass_matrix=target.inverse_mass_matrix,
        adapt_mass_matrix=not fixed,
    )
    start = kernel.init(key, warm_up, target.start, (), {})

    def step(state: Any, _: None) -> tuple[Any, tuple[jax.Array, jax.Array]]:
        after = kernel.sample(state, (), {})
        return after, (after.z, after.diverging)

    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=warm_up + draws)[1])
    compiled = chain.lower(start).compile()
    began = time.perf_counter()
    positions, diverged = (np.asarray(one)[warm_up:] for one in compiled(start))
    seconds += time.perf_counter() - began
    sample = np.asarray(target.report(positions))
    # NUTS can be antithetic for means, but then does worse for spreads. The lesser counts.
    both = np.hstack([sample, (sample - sample.mean(0)) ** 2])
    return NutsRun(
        moments=np.column_stack([sample.mean(0), sample.std(0)]),
        effective_draws=float(effective_sample_size(both[None]).min()),
        divergences=int(diverged.sum()),
        seconds=seconds,
        unit=float(np.median(unit_times())),
    )
