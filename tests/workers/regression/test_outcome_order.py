"""Shards that differ get a warning, unless the outcome itself put the rows in them."""

import numpy as np
import pandas as pd
import pytest

import mcfusion
from support.tables import regression

pytestmark = pytest.mark.filterwarnings("ignore:The shards differ")

GENERATOR = np.random.default_rng(0)
COUNTS = GENERATOR.poisson(1.0, 600)
HEIGHTS = GENERATOR.normal(170, 8, 600)
EVENTS = 1 * (GENERATOR.random(600) < np.repeat([0.3, 0, 0.05, 0.6], 150))


@pytest.mark.parametrize(
    ("y", "family", "split", "differ"),
    [
        (HEIGHTS / np.repeat([1, 100], 300), "gaussian", {"shards": 2}, True),
        (EVENTS, "bernoulli", {"shards": 4}, True),
        (EVENTS[150:], "bernoulli", {"shards": 3}, True),
        (np.sort(EVENTS)[::-1], "bernoulli", {"shards": 4}, False),
        (EVENTS, "bernoulli", {"split_by": "y"}, False),
        (np.sort(COUNTS), "poisson", {"shards": 3}, False),
        (COUNTS[np.argsort(COUNTS > 0, kind="stable")], "poisson", {"shards": 6}, False),
    ],
    ids=["units", "no events", "none first", "events first", "split", "sorted", "zeros first"],
)
def test_shards_are_said_to_differ_unless_cut_by_the_outcome(y, family, split, differ):
    entry = regression("y ~ 1", pd.DataFrame({"y": y}), family, **split)
    said = mcfusion.fuse({"sub_posteriors": [entry], "draws": 200, "seed": 1}, local=True).document
    assert ("shards differ" in " ".join(said.warnings)) == differ
    assert ("not tested for differences" in " ".join(said.notes)) != differ
