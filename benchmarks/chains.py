"""Runs NumPyro's NUTS and nutpie's on a JAX potential, each at its best.

Both get their mass matrix as a linear change of coordinates. Only the kept draws are timed.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from time import process_time
from typing import Any

import arviz
import jax
import numpy as np
import nutpie
from numpyro.infer import NUTS
from nutpie.compiled_pyfunc import from_pyfunc
from scipy import linalg, optimize

from benchmarks.nutpie_replay import Replay
from benchmarks.nuts import Effort, NutsRun, Target
from mcfusion_core.numerics.arrays import Matrix, Vector

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)

_PILOT, _TRIAL = Effort(seconds=0, draws=1_000), Effort(seconds=0, draws=2_000)
_CHUNK, _MOST_DRAWS = 50, 200_000


@dataclass(frozen=True)
class Whitened:
    """The target at `centre + root @ z`. A root of one dimension is a diagonal."""

    target: Target
    centre: Vector
    root: Matrix | Vector

    def position(self, z: Any) -> Any:
        return self.centre + (z @ self.root.T if self.root.ndim == 2 else z * self.root)

    def potential(self, z: Any) -> Any:
        return self.target.potential(self.position(z))

    @property
    def start(self) -> Vector:
        """A typical point. The centre itself is far from typical in many dimensions."""
        return np.random.default_rng(0).standard_normal(len(self.centre))

    @property
    def setting(self) -> str:
        return f"{self.target.form}, {'dense' if self.root.ndim == 2 else 'diagonal'}".lstrip(", ")


def best_whitened(targets: list[Target]) -> Whitened:
    """A hierarchy's mode says little, so pilots choose, by effective draws a gradient."""
    if not targets[0].form:
        return at_mode(*targets)
    trials = []
    for target in targets:
        plain = Whitened(target, target.start, np.full(len(target.start), 0.1))
        run, z, _ = _nutpie_chain(plain, _PILOT)
        positions = plain.position(z)
        scores = np.asarray(jax.jit(jax.vmap(jax.grad(target.potential)))(positions))
        centre = positions.mean(0)
        dense = Whitened(target, centre, _dense_root(positions, scores))
        trials.append((run, Whitened(target, centre, positions.std(0))))
        trials.append((_nutpie_chain(dense, _TRIAL)[0], dense))
    return max(trials, key=lambda trial: trial[0].sizes.min() / trial[0].gradients)[1]


def at_mode(target: Target) -> Whitened:
    gradient = _value_and_gradient(target.potential)

    def objective(position: Vector) -> tuple[float, Vector]:
        both = np.asarray(gradient(position))
        return both[0] if np.isfinite(both).all() else np.inf, both[1:]

    found = optimize.minimize(objective, target.start, jac=True, method="BFGS")
    covariance = np.linalg.inv(jax.jit(jax.hessian(target.potential))(found.x))
    step = covariance @ found.jac
    if not step @ found.jac < 0.01:
        raise RuntimeError(f"the peers' mode was not found: {found.message}")
    return Whitened(target, found.x - step, np.linalg.cholesky(covariance))


def _dense_root(positions: Matrix, scores: Matrix) -> Matrix:
    """nutpie's low-rank estimate, at full rank: it gives positions and scores one covariance."""
    root = np.linalg.cholesky(np.cov(positions.T))
    values, vectors = linalg.eigh(np.cov((scores @ root).T))
    return root @ vectors / values**0.25


def by_numpyro(target: Whitened, effort: Effort) -> NutsRun:
    step_size = len(target.centre) ** -0.25
    kernel = NUTS(potential_fn=target.potential, step_size=step_size, adapt_mass_matrix=False)
    key = jax.random.PRNGKey(1)
    state = jax.jit(lambda z: kernel.init(key, effort.warm_up, z, (), {}))(target.start)

    def step(state: Any, _: None) -> tuple[Any, tuple[jax.Array, ...]]:
        after = kernel.sample(state, (), {})
        return after, (after.z, after.diverging, after.num_steps)

    advance = jax.jit(lambda state: jax.lax.scan(step, state, length=_CHUNK)).lower(state).compile()
    for _ in range(0, effort.warm_up, _CHUNK):
        state, _ = jax.block_until_ready(advance(state))
    began, seconds, chunks = process_time(), 0.0, []
    while not _enough(effort, len(chunks) * _CHUNK, seconds):
        state, chunk = jax.block_until_ready(advance(state))
        chunks.append(chunk)
        seconds = process_time() - began
    z, diverged, steps = map(np.concatenate, zip(*chunks, strict=True))
    return _summarised("NumPyro", target, z, int(diverged.sum()), int(steps.sum()), seconds)


def by_nutpie(target: Whitened, effort: Effort) -> NutsRun:
    """Charged for its own work, and for its gradients at what they cost in a compiled loop."""
    run, z, answers = _nutpie_chain(target, effort)
    replay = Replay.of(target.start, answers)
    began = process_time()
    (trace,), _ = _start_nutpie(replay, effort, run.draws).wait().get_arrow_trace()
    own = (process_time() - began) / replay.calls
    if trace.column("z")[-1].as_py() != list(z[-1]):
        raise RuntimeError("nutpie's replay is not the chain that was recorded")
    seconds = run.gradients * (own + _compiled_gradient_seconds(target))
    return replace(run, seconds=min(seconds, run.seconds), python_seconds=run.seconds)


def _nutpie_chain(target: Whitened, effort: Effort) -> tuple[NutsRun, Matrix, Matrix]:
    """Through Python. With the kept draws, and every log density and gradient that it was given."""
    gradient, k = _value_and_gradient(lambda z: -target.potential(z)), len(target.centre)
    finished, draws, answers = threading.Event(), [], []
    began = seconds = 0.0

    def log_density(z: Vector) -> tuple[float, Vector]:
        answers.append(both := np.array(gradient(z)))
        return float(both[0]), both[1:]

    def keep(z: Vector) -> dict[str, Vector]:
        nonlocal began, seconds
        if not finished.is_set():
            draws.append(z.copy())
            if len(draws) <= effort.warm_up:
                began = process_time()
            elif _enough(effort, len(draws) - effort.warm_up, seconds := process_time() - began):
                finished.set()
        return {}

    model = from_pyfunc(
        k,
        lambda: log_density,
        lambda *_: keep,
        [],
        [],
        [],
        make_initial_point_fn=lambda _: target.start,
    )
    sampler = _start_nutpie(model, effort, 2 * _MOST_DRAWS)
    while not finished.is_set():
        with suppress(TimeoutError):
            sampler.wait(timeout=0.1)
            raise RuntimeError("nutpie stopped early")
    _, (stats,) = sampler.abort().get_arrow_trace()
    kept = slice(effort.warm_up, len(draws))
    diverged, steps = (
        int(stats.column(x).to_numpy()[kept].sum()) for x in ("diverging", "n_steps")
    )
    z = np.array(draws[kept])
    return _summarised("nutpie", target, z, diverged, steps, seconds), z, np.array(answers)


def _start_nutpie(model: Any, effort: Effort, draws: int) -> Any:
    """With no `zarr_store` the trace stays in memory, and no object store is opened."""
    return nutpie.sample(
        model,
        draws=draws,
        tune=effort.warm_up,
        chains=1,
        seed=1,
        progress_bar=False,
        blocking=False,
        return_raw_trace=True,
    )


def _enough(effort: Effort, draws: int, seconds: float) -> bool:
    return draws >= _MOST_DRAWS or (draws >= effort.draws and seconds >= effort.seconds)


def _value_and_gradient(function: Callable[[Any], Any]) -> Callable[[Any], jax.Array]:
    """In one array, since each array that leaves JAX costs microseconds."""
    return jax.jit(lambda z: jax.numpy.hstack(jax.value_and_grad(function)(z)))


def _compiled_gradient_seconds(target: Whitened) -> float:
    gradient = _value_and_gradient(target.potential)

    def step(_: int, z: jax.Array) -> jax.Array:
        both = gradient(z)
        return z + 1e-15 * (both[0] + both[1:])  # So that the compiler can drop nothing.

    loop = jax.jit(lambda count, z: jax.lax.fori_loop(0, count, step, z))
    loop(1, target.start).block_until_ready()
    count, seconds = 1, 0.0
    while seconds < 0.1:
        count, began = 3 * count, process_time()
        loop(count, target.start).block_until_ready()
        seconds = process_time() - began
    return seconds / count


def _summarised(sampler: str, target: Whitened, z: Matrix, *counts: Any) -> NutsRun:
    sample = np.asarray(target.target.report(target.position(z)))
    sd, squares = sample.std(0), (sample - sample.mean(0)) ** 2
    sizes = [[arviz.ess(x, method="mean") for x in own.T] for own in (sample, squares)]
    return NutsRun(
        sampler,
        target.setting,
        target.target.names,
        np.column_stack([sample.mean(0), sd]),
        np.column_stack([sd, squares.std(0) / (2 * sd)]),
        np.transpose(sizes),
        len(z),
        *counts,
    )
