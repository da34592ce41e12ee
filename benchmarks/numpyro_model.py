"""The nonlinear hierarchical model of `examples/sleep`, beside both peers on the pooled rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import nuts
from benchmarks.measuring import median_of
from benchmarks.pages import Row
from benchmarks.problems import DATA

_TABLE = DATA / "sleepstudy.csv"
_ENTRY = {
    "kind": "numpyro",
    "model": "examples.sleep.in_numpyro:model",
    "data": str(_TABLE),
    "split_by": "Subject",
    "local": ["baseline"],
}


def table() -> Iterator[Row]:
    with nuts.started() as peers:
        runs = peers.run(pooled, pd.read_csv(_TABLE), nuts.Effort())
    for draws in (10_000, 100_000, 1_000_000):
        ours = median_of(3, {"sub_posteriors": [_ENTRY], "draws": draws})
        yield nuts.compared(ours, runs) | {
            "disagreement": max(run.disagreement(ours.summary) for run in runs)
        }


def pooled(rows: pd.DataFrame) -> list[nuts.Target]:
    """The same model, written for all subjects at once."""
    import jax.numpy as jnp
    from jax.scipy.stats.norm import logpdf

    subject, labels = pd.factorize(rows["Subject"])
    days, reactions = rows["Days"].to_numpy(), rows["Reaction"].to_numpy()

    def potential(position: Any) -> Any:
        (typical, rate), baselines = position[:2], position[4:]
        spread, sigma = scales = jnp.exp(position[2:4])
        prior = logpdf(typical, 250, 50) + logpdf(rate, 0, 0.1) + logpdf(scales, 0, 50).sum()
        prior += position[2:4].sum() + logpdf(baselines, typical, spread).sum()
        return -prior - logpdf(reactions, baselines[subject] * jnp.exp(rate * days), sigma).sum()

    def report(positions: np.ndarray) -> np.ndarray:
        return np.hstack([positions[:, :2], np.exp(positions[:, 2:4]), positions[:, 4:]])

    start = np.array([250, 0.03, 3.5, 3.5, *[250] * len(labels)])
    names = ["typical", "rate", "spread", "sigma", *(f"baseline[{x}]" for x in labels)]
    return [nuts.Target(potential, start, names, report, form="centred")]
