"""Jobs for the cluster's tests, and one way to run them."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.special import expit

from harness import Run
from mcfusion_coordinator.cluster import LocalCluster
from mcfusion_coordinator.journal import Journal
from mcfusion_core.job.parsing import parse_job
from mcfusion_workers.io.access import Access


def survey(rows=600, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    return pd.DataFrame({"x": x, "y": (rng.random(rows) < expit(0.3 + x)).astype(int)})


def regression(data=None, shards=3, family="bernoulli", **settings):
    entry = {"kind": "regression", "family": family, "formula": "y ~ x", "shards": shards}
    entry["data"] = survey() if data is None else data
    return {"sub_posteriors": [entry], "seed": 1} | settings


def run(job, cluster=None, folder=None, on_progress=None, cancel=None, base=Path()):
    """In this process unless a cluster is given. `folder` holds the journal, to resume from."""
    with TemporaryDirectory() as scratch:
        journal = Journal(folder or scratch)
        summary = (cluster or LocalCluster()).run(
            parse_job(job), Access(base), journal, on_progress, cancel
        )
        return Run(summary, dict(zip(summary.parameters, journal.draws().T, strict=True)))


def assert_same(one, other):
    """To the last bit, with the same counts."""
    assert one.summary.complete and other.summary.complete
    assert one.summary.diagnostics == other.summary.diagnostics
    np.testing.assert_equal(one.draws, other.draws)


class AtFirstDraws:
    """A progress callback that acts once in mid-job, and notes the stages."""

    def __init__(self, action):
        self.action, self.acted, self.stages = action, False, []

    def __call__(self, progress):
        self.stages.append(progress.stage)
        if progress.draws and not self.acted:
            self.acted = True
            self.action()
