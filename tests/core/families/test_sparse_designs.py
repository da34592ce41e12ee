"""A design that is mostly zeros stays sparse, and gives what the dense one gives."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from mcfusion_core.glm import design_matrix
from mcfusion_core.model.capabilities import HasGradient
from mcfusion_core.model.subposterior import has
from mcfusion_workers.io import spilling
from support.executors import sub_posterior_at
from support.harness import problem_of


def table_of(rows, levels):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "x": rng.normal(size=rows),
            "g": rng.integers(levels, size=rows),
            "h": rng.integers(5, size=rows),
            "event": rng.integers(2, size=rows),
            "count": rng.poisson(2, rows),
            "level": rng.integers(3, size=rows),
            "amount": rng.gamma(2, size=rows),
        }
    )


def loaded(table, family, formula, **keys):
    entry = {"kind": "regression", "family": family, "formula": formula, "data": table} | keys
    return problem_of(entry)


@pytest.mark.parametrize(
    ("family", "outcome", "keys"),
    [
        ("bernoulli", "event", {}),
        ("bernoulli", "event", {"link": "probit"}),
        ("poisson", "count", {}),
        ("negative_binomial", "count", {}),
        ("gaussian", "amount", {}),
        ("gamma", "amount", {}),
        ("ordinal", "level", {}),
        ("categorical", "level", {}),
        ("cox", "Surv(amount, event)", {}),
    ],
)
def test_every_family_gives_what_it_gives_on_dense_rows(family, outcome, keys, monkeypatch):
    model = table_of(900, 40), family, f"{outcome} ~ x + C(g) + offset(x / 3)"
    one = loaded(*model, shards=2, **keys)
    monkeypatch.setattr(design_matrix, "_MOST_FILLED", 0)
    other = loaded(*model, shards=2, **keys)
    assert [x.digest for x in one.descriptions] == [x.digest for x in other.descriptions]
    z = one.product.start() + np.random.default_rng(1).normal(0, 0.1, (9, one.space.dimension))
    found, expected = (x.product.log_density(x.executor, z) for x in (one, other))
    assert found == pytest.approx(expected, rel=1e-12)
    expansions = (x.product.expand(x.executor, z[0]) for x in (one, other))
    for found, expected in zip(*expansions, strict=True):
        assert found == pytest.approx(expected, rel=1e-10, abs=1e-10)
    if has(held := sub_posterior_at(one.executor, 0), HasGradient):
        x = one.space.constrain(z)
        assert held.gradient(x) == pytest.approx(
            sub_posterior_at(other.executor, 0).gradient(x), abs=1e-5
        )


def test_a_factor_with_many_levels_is_never_held_as_dense_columns(monkeypatch):
    loaded(table_of(100, 3), "bernoulli", "event ~ x + C(g)")  # Imports are not counted.
    monkeypatch.setattr(spilling, "RESIDENT_BYTES", 0)
    table = table_of(100_000, 200)
    tracemalloc.start()
    problem = loaded(table, "bernoulli", "event ~ x + C(g)")
    problem.product.expand(problem.executor, problem.product.start())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sparse.issparse(sub_posterior_at(problem.executor, 0).rows.design)
    assert peak < 100_000 * 201 * 8 / 2
