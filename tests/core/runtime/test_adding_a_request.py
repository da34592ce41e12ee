"""The manual's example of a new request works as it is written."""

import re

import numpy as np
import pytest

from mcfusion_core.job.parsing import parse_job
from mcfusion_core.model.assembly import assemble
from mcfusion_core.runtime.requests import REQUESTS
from mcfusion_core.runtime.rounds import counted
from mcfusion_workers.kinds.loading import load
from support.executors import EncodingExecutor
from support.paths import ROOT
from support.tables import regression, survey


def test_the_request_of_the_manual_is_answered_in_one_round(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "architecture.md").read_text()
    code = re.search(r"# Adding a request\n.*?```python\n(.*?)```", page, re.DOTALL)[1]
    (tmp_path / "information.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    import information

    rows, executor = survey(), EncodingExecutor()
    entry = regression("calls ~ x", rows, "poisson", shards=3)
    job = parse_job({"sub_posteriors": [entry], "seed": 1})
    problem = assemble(job, executor, load(job, executor))
    trace, rounds = counted(information.total_information, problem, np.array([0.2, 0.5]))
    del REQUESTS["TraceInformation"]
    assert (trace, rounds) == (pytest.approx(np.exp(0.2 + 0.5 * rows.x) @ (1 + rows.x**2)), 1)
