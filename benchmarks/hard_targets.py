"""Beside both peers where no exact method is quick: a funnel, and 300 coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from benchmarks import nuts
from benchmarks.pages import Row
from benchmarks.peers import method_row, peer_rows
from benchmarks.problems import Workload, synthetic
from mcfusion_core.numerics.arrays import Matrix

# Rubin (1981): each school's estimated effect of coaching, and its standard error.
_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
_DRAWS = 100_000


@dataclass(frozen=True)
class _Schools(Workload):
    """mu is normal(0, 5) and tau is half-Cauchy(5)."""

    def job(self, draws: int, **settings: Any) -> dict[str, Any]:
        prior = {"log_density": "-mu^2/50 - log(1 + tau^2/25)", "included": "none"}
        return super().job(draws, parameters={"tau": {"lower": 0}}, prior=prior, **settings)


def table() -> Iterator[Row]:
    with nuts.started() as peers:
        for centred in (True, False):
            work, problem = f"eight schools, {_form(centred)}", _schools(centred)
            yield method_row(work, problem, "auto", _DRAWS)
            runs = peers.run(_schools_target, centred, nuts.Effort(draws=15_000, warm_up=1_000))
            yield from peer_rows(work, problem, runs)
        with synthetic(50_000, 300, 10) as problem:
            work, effort = "logistic, 50,000 rows, d = 300", nuts.Effort(draws=150, warm_up=50)
            yield method_row(work, problem, "auto", 10_000)
            yield from peer_rows(work, problem, peers.run(nuts.regression, problem.entry, effort))


def _form(centred: bool) -> str:
    return "centred" if centred else "non-centred"


def _schools(centred: bool) -> Workload:
    term = "-({y} - mu - tau*t{j})^2/(2*{s}^2) - t{j}^2/2"
    if centred:
        term = "-({y} - t{j})^2/(2*{s}^2) - log(tau) - (t{j} - mu)^2/(2*tau^2)"
    pairs = enumerate(zip(_EFFECTS, _ERRORS, strict=True))
    text = " ".join(term.format(j=j, y=y, s=s) for j, (y, s) in pairs)
    mu, tau = np.meshgrid(np.linspace(-20, 30, 201), np.exp(np.linspace(-16, 7, 461)))
    weights = stats.norm.pdf(_EFFECTS, mu[..., None], np.hypot(_ERRORS, tau[..., None])).prod(-1)
    weights *= stats.norm.pdf(mu, 0, 5) * stats.cauchy.pdf(tau, 0, 5) * tau
    truth = {}
    for name, grid in (("mu", mu), ("tau", tau)):
        mean = float(np.average(grid, weights=weights))
        truth[name] = mean, float(np.average((grid - mean) ** 2, weights=weights)) ** 0.5
    return _Schools({"kind": "density", "log_density": text}, truth)


def _schools_target(centred: bool) -> list[nuts.Target]:
    import jax.numpy as jnp

    def potential(position: Any) -> Any:
        mu, log_tau, own = position[0], position[1], position[2:]
        tau = jnp.exp(log_tau)
        effects, scores = (own, (own - mu) / tau) if centred else (mu + tau * own, own)
        squares = (((_EFFECTS - effects) / _ERRORS) ** 2).sum() + scores @ scores + mu**2 / 25
        return squares / 2 + jnp.log1p(tau**2 / 25) + (8 * centred - 1) * log_tau

    def report(positions: Matrix) -> Matrix:
        return np.column_stack([positions[:, 0], np.exp(positions[:, 1])])

    return [
        nuts.Target(potential, np.linspace(0.5, 1.5, 10), ["mu", "tau"], report, _form(centred))
    ]
