"""Loading entries that hold tables, and looking at what their owners then hold."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_workers.kinds.loading import load
from support.executors import EncodingExecutor, sub_posterior_at


def regression(formula, data, family="gaussian", **keys):
    return {"kind": "regression", "family": family, "formula": formula, "data": data} | keys


def owners(*entries, executor=None, **settings):
    """Each has the job's `specification`, whose notes and warnings are added to its own."""
    executor = executor or EncodingExecutor()
    specification = load(parse_job({"sub_posteriors": list(entries)} | settings), executor)
    held = [sub_posterior_at(executor, owner) for owner in range(executor.size)]
    for one in held:
        one.specification, about = specification, one.description
        one.description = replace(
            about,
            notes=(*about.notes, *specification.notes),
            warnings=(*about.warnings, *specification.warnings),
        )
    return held


def refusal(*entries, **settings) -> str:
    with pytest.raises(InvalidInput) as caught:
        owners(*entries, **settings)
    return str(caught.value)


def log_likelihood(held, points):
    """Of all the shards, relative to the first point."""
    values = sum(one.log_density(np.array(points, dtype=float)) for one in held)
    return values - values[0]


def remarks(held) -> str:
    return " ".join(s for one in held for s in (*one.description.notes, *one.description.warnings))


def survey(rows=300, seed=0) -> pd.DataFrame:
    """Sorted by `g`, so that consecutive shards have different levels."""
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": generator.normal(size=rows),
            "z": generator.uniform(1, 3, rows),
            "g": np.sort(generator.choice(["a", "b", "c"], rows)),
            "h": generator.choice(["u", "v"], rows),
            "k": generator.choice([1, 2, 10], rows),
            "n": generator.integers(1, 9, rows),
        }
    )
    eta = 0.3 + 0.5 * frame.x - 0.4 * (frame.g == "b")
    chance, rate = 1 / (1 + np.exp(-eta)), frame.z * np.exp(eta)
    return frame.assign(
        y=eta + 0.7 * generator.standard_t(5, rows),
        hit=generator.binomial(1, chance),
        hits=generator.binomial(frame.n, chance),
        calls=generator.poisson(rate),
        claims=generator.poisson(rate * generator.gamma(2, 0.5, rows)),
    )
