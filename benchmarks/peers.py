"""NUTS on the pooled rows, and consensus, beside exact Fusion."""

import math
import time
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np

from benchmarks.measuring import in_fresh_process, measure, unit_times
from benchmarks.pages import Row
from benchmarks.problems import PRIOR_SD, Pooled, Workload, flights, laplace, quartic, synthetic
from mcfusion_core.numerics.arrays import Matrix


def beside_us() -> Iterator[Row]:
    yield from _compare("quartic, C = 4", quartic(4), {"bm": 100_000, "consensus": 100_000})
    methods = {"envelope": 100_000, "smc": 10_000, "consensus": 10_000, "NUTS": 20_000}
    yield from _compare("flights, 12 months", flights(), methods)
    with synthetic(200_000, 10, 16) as problem:
        methods = {"envelope": 100_000, "consensus": 10_000, "NUTS": 2_000}
        yield from _compare("200,000 rows, d = 10", problem, methods)


def _compare(name: str, problem: Workload, methods: dict[str, int]) -> Iterator[Row]:
    for method, draws in methods.items():
        if method != "NUTS":
            run = measure(problem.job(draws, method=method))
            guarantee, seconds, unit = run.summary.guarantee, run.seconds, run.unit
            effective = min(one.ess for one in run.summary.parameters.values())
            error = problem.error(run.summary)
        elif find_spec("numpyro"):
            found, _ = in_fresh_process(_nuts, problem.pooled, draws, pinned=True)
            moments, effective, seconds, unit = found
            guarantee, error = "consistent", problem.error_of(moments)
        else:
            print("NUTS is left out: install the extra `bench`.")
            continue
        yield {
            "work": name,
            "method": method,
            "guarantee": guarantee,
            "effective draws": round(effective),
            "seconds": seconds,
            "units an effective draw": seconds / effective / unit,
            "error": error,
            "noise": 1 / math.sqrt(effective),
        }


def _nuts(pooled: Pooled, draws: int) -> tuple[Matrix, float, float, float]:
    """At its best: merged rows, and the mode's dense mass matrix. Compiling is not counted."""
    import jax
    import numpyro
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import NUTS

    numpyro.enable_x64()
    began = time.perf_counter()
    mode, spread = laplace(pooled)
    fitting = time.perf_counter() - began
    design, trials, events = map(jax.numpy.asarray, vars(pooled).values())

    def energy(beta: jax.Array) -> jax.Array:
        eta = design @ beta
        return trials @ jax.nn.softplus(eta) - events @ eta + beta @ beta / (2 * PRIOR_SD**2)

    warm_up = 200
    kernel = NUTS(
        potential_fn=energy, dense_mass=True, inverse_mass_matrix=spread, adapt_mass_matrix=False
    )
    start = kernel.init(jax.random.PRNGKey(1), warm_up, mode, (), {})

    def step(state: object, _: None) -> tuple[object, jax.Array]:
        after = kernel.sample(state, (), {})
        return after, after.z

    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=warm_up + draws)[1])
    compiled = chain.lower(start).compile()
    began = time.perf_counter()
    sample = np.asarray(compiled(start))[warm_up:]
    seconds = fitting + time.perf_counter() - began
    # NUTS can be antithetic for means, but then does worse for spreads. The lesser counts.
    both = np.hstack([sample, (sample - sample.mean(0)) ** 2])
    effective = float(effective_sample_size(both[None]).min())
    moments = np.column_stack([sample.mean(0), sample.std(0)])
    return moments, effective, seconds, float(np.median(unit_times()))
