"""An analysis is added as docs/architecture.md says: with one file, and no other change."""

import re
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mcfusion
from mcfusion_core import analyses
from mcfusion_core.runtime.requests import REQUESTS
from support.harness import fuse
from support.paths import ROOT
from support.tables import regression, survey

PAGE = (ROOT / "docs" / "architecture.md").read_text()
NAME, CODE = re.search(r"`analyses/(\w+)\.py`:\n\n```python\n(.*?)```", PAGE, re.S).groups()
TABLE = survey()
pytestmark = pytest.mark.filterwarnings("ignore:The (analysis|shards differ)")


@pytest.fixture
def add(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("analyses")
    monkeypatch.setattr(analyses, "__path__", [*analyses.__path__, str(folder)])
    yield lambda code: (folder / f"{NAME}.py").write_text(code)
    sys.modules.pop(f"{analyses.__name__}.{NAME}", None)
    REQUESTS.pop("SumOutcomes", None)


def entry(split="g"):
    return regression("hit ~ x + z", TABLE, "bernoulli", split_by=split, weights="n")


def result():
    return mcfusion.fuse({"sub_posteriors": [entry()], "seed": 1, "draws": 600}, local=True)


@pytest.mark.parametrize("split", ["g", "h"])
def test_the_analysis_of_the_manual_gives_its_table_in_no_more_rounds(add, split):
    rounds = fuse(entry(split), draws=600).summary.diagnostics["rounds"]
    add(CODE)
    summary, draws = fuse(entry(split), draws=600)
    beta = np.array([draws[name][:500] for name in ("Intercept", "x", "z")])
    chance = expit(TABLE.assign(one=1)[["one", "x", "z"]].to_numpy() @ beta).mean(1)
    totals = pd.DataFrame({"observed": TABLE.hit * 1.0, "expected": chance}).mul(TABLE.n, axis=0)
    truth = totals.groupby(f"{split}=" + TABLE[split].rename("site")).sum().reset_index()
    pd.testing.assert_frame_equal(pd.DataFrame(summary.tables[NAME]), truth, rtol=1e-12)
    assert summary.diagnostics["rounds"] == rounds


def test_what_it_expects_counts_every_trial(add):
    add(CODE)
    summary, _ = fuse(regression("hits | trials(n) ~ x", TABLE, "binomial"), draws=600)
    (row,) = summary.tables[NAME]
    assert row["observed"] == TABLE.hits.sum() == pytest.approx(row["expected"], rel=0.01)


def test_its_table_is_saved_beside_the_user_s_file_and_removed_once_stale(add, tmp_path):
    plain = result()
    add(CODE)
    found, ours, theirs = result(), tmp_path / "ours", tmp_path / "theirs"
    saved = pd.read_csv(found.save(ours) / f"{NAME}.csv")
    pd.testing.assert_frame_equal(saved, pd.DataFrame(found.document.tables[NAME]))
    assert mcfusion.Result.load(ours).document.tables == found.document.tables
    theirs.mkdir()
    (theirs / f"{NAME}.csv").write_text("ward,beds\n")
    assert (found.save(theirs) / f"{NAME}.result.csv").exists()
    assert not [*plain.save(ours).glob(f"{NAME}*")]
    assert [x.read_text() for x in plain.save(theirs).glob(f"{NAME}*")] == ["ward,beds\n"]


@pytest.mark.parametrize("before", ["return observed, expected", 'return {"tables"'])
def test_one_that_fails_costs_no_draw_and_no_other_analysis(add, before):
    plain = result()
    add(CODE.replace(before, f"1 / 0; {before}"))
    failed = result()
    (warning,) = set(failed.warnings) - set(plain.warnings)
    assert f"The analysis `{NAME}` failed" in warning and "division by zero" in warning
    np.testing.assert_array_equal(failed.values, plain.values)
    assert failed.complete and failed.document.influence == plain.document.influence
