"""Jobs for the cluster's tests, and one way to run them."""

import threading
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.special import expit

from mcfusion_coordinator.cluster import LocalCluster
from mcfusion_coordinator.run.journal import Journal
from mcfusion_core.job.parsing import parse_job
from mcfusion_workers.io.access import Access
from support.harness import Run


def survey(rows=600, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    return pd.DataFrame({"x": x, "y": (rng.random(rows) < expit(0.3 + x)).astype(int)})


def regression(data=None, shards=3, family="bernoulli", **settings):
    entry = {"kind": "regression", "family": family, "formula": "y ~ x", "shards": shards}
    entry["data"] = survey() if data is None else data
    return {"sub_posteriors": [entry], "seed": 1} | settings


class _WatchedJournal(Journal):
    """Progress reports come by the clock, and could miss a quick job. A journal misses nothing."""

    at_first_draws = None

    def append(self, batch, seconds):
        first = len(batch.draws) and not self.position.draws
        super().append(batch, seconds)
        if first and self.at_first_draws:
            self.at_first_draws()


def run(
    job, cluster=None, folder=None, on_progress=None, cancel=None, base=Path(), at_first_draws=None
):
    """In this process unless a cluster is given. `folder` holds the journal, to resume from."""
    with TemporaryDirectory() as scratch:
        journal = _WatchedJournal(folder or scratch)
        journal.at_first_draws = at_first_draws
        summary = (cluster or LocalCluster()).run(
            parse_job(job), Access(base), journal, on_progress, cancel
        )
        return Run(summary, dict(zip(summary.parameters, journal.draws().T, strict=True)))


def assert_same(one, other):
    """To the last bit, with the same counts."""
    assert one.summary.complete and other.summary.complete
    assert one.summary.diagnostics == other.summary.diagnostics
    np.testing.assert_equal(one.draws, other.draws)


def cancelled_midway(job, folder):
    """Its journal, in `folder`, ends with the first batch that has draws."""
    cancel = threading.Event()
    part = run(job, folder=folder, cancel=cancel, at_first_draws=cancel.set)
    assert 0 < part.summary.draws < job["draws"]
    return part
