"""The quick part of `make sweep`: one job of each sort."""

import pytest

from support.sweep_jobs import MAKERS
from sweep import run_job


@pytest.mark.parametrize("which", range(len(MAKERS)), ids=[maker.__name__ for maker in MAKERS])
def test_an_ordinary_job_is_right_and_raises_no_warning(which):
    assert run_job(len(MAKERS) + which).faults == []


def test_a_search_that_overflows_lgamma_does_not_end_the_job():
    outcome = run_job(7)
    assert outcome.name == "typed_counts, auto" and outcome.faults == []
