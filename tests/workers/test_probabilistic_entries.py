"""What `numpyro` and `pymc` entries do before their library is needed. See also tests/libraries."""

import sys

import pandas as pd
import pytest

from mcfusion.client.upload import upload_job
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.io.access import Access
from mcfusion_workers.kinds import probabilistic
from mcfusion_workers.kinds.loading import load

pytestmark = pytest.mark.parametrize("kind", ["numpyro", "pymc"])


def job_of(kind, **keys):
    entry = {"kind": kind, "model": "growth:model", "data": pd.DataFrame({"y": [1.0, 2.0]})}
    return parse_job({"sub_posteriors": [entry | keys]})


def test_a_missing_library_is_named_with_its_extra(kind, monkeypatch):
    monkeypatch.setitem(sys.modules, kind, None)
    monkeypatch.delitem(sys.modules, f"{probabilistic.__name__}.{kind}_adapter", raising=False)
    with pytest.raises(InvalidInput, match=rf"pip install 'mcfusion\[{kind}\]'"):
        load(job_of(kind), LocalExecutor())


def test_a_service_runs_only_the_modules_that_it_lists(kind):
    with pytest.raises(InvalidInput, match="`growth` is not listed; use one of `decay`"):
        load(job_of(kind), LocalExecutor(), Access(modules=frozenset({"decay"})))


def test_a_function_is_never_sent_to_a_server(kind, tmp_path):
    with pytest.raises(InvalidInput, match="cannot be sent to a server"):
        upload_job(job_of(kind, model=len), tmp_path, send=list, files=False)


def test_local_variables_need_tables_that_mean_something(kind):
    with pytest.raises(InvalidInput, match="split_by"):
        job_of(kind, local=["offset"], shards=2)
