"""The test of proportional hazards, against the partial likelihood of a time-varying term."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata

import mcfusion


def patients(rows, fading=False):
    generator = np.random.default_rng(3)
    treated, age = generator.integers(2, size=rows), generator.normal(size=rows)
    time = generator.exponential(np.exp(-age / 2)) ** (1 + 2 * treated * fading)
    end = generator.uniform(0, 4, rows)
    table = {"time": np.minimum(time, end).round(2) + 0.01, "event": 1 * (time < end)}
    ward = generator.choice(["east", "north", "west"], rows)
    return pd.DataFrame(table | {"treated": treated, "age": age, "ward": ward})


def fit(table, terms, **keys):
    entry = {"kind": "regression", "family": "cox", "formula": f"Surv(time, event) ~ {terms}"}
    job = {"sub_posteriors": [entry | {"data": table} | keys], "draws": 1_000, "seed": 1}
    return mcfusion.fuse(job, local=True, progress=False)


def test_the_statistic_is_the_score_test_of_a_term_times_the_rank_of_time():
    table = patients(300)
    result = fit(table, "treated + age + ward", ties="breslow", shards=3)
    x = np.column_stack([table.treated, table.age, table.ward == "north", table.ward == "west"])
    names = ["treated", "age", "ward[T.north]", "ward[T.west]"]
    risks = np.exp(x @ result.draws[names].median().to_numpy())
    ranks, score, information = rankdata(table.time), 0, 0
    for row in np.flatnonzero(table.event):
        z, weights = np.hstack([x, x * ranks[row]]), risks * (table.time >= table.time[row])
        score += z[row] - np.average(z, axis=0, weights=weights)
        information += np.cov(z.T, aweights=weights, bias=True)

    def statistic(added):
        kept = [0, 1, 2, 3, *added]
        return score[kept] @ np.linalg.solve(information[np.ix_(kept, kept)], score[kept])

    found = {one.term: (one.statistic, one.df) for one in result.document.checks}
    for term, added in {"treated": [4], "age": [5], "ward": [6, 7]}.items():
        assert found[term] == (pytest.approx(statistic(added) - statistic([])), len(added))
    assert not result.warnings


def test_an_effect_that_fades_is_named_with_the_cure(tmp_path):
    with pytest.warns(UserWarning, match="not proportional"):
        result = fit(patients(500, fading=True), "treated + age")
    assert [one.term for one in result.document.checks if one.rejected] == ["treated"]
    (finding,) = result.document.findings
    assert finding.code == "proportional-hazards"
    assert "in `treated`" in finding.message and "`strata(...)`" in finding.message
    result.save(tmp_path / "out")
    assert "Checks of the model" in (tmp_path / "out" / "report.html").read_text()


def test_a_cause_that_no_row_has_is_named():
    generator = np.random.default_rng(1)
    table = pd.DataFrame({"time": generator.random(60), "x": generator.normal(size=60)})
    entry = {"kind": "regression", "family": "cox", "formula": "Surv(time, cause) ~ x"}
    entry |= {"data": table.assign(cause="death"), "causes": ["relapse", "death"]}
    job = {"sub_posteriors": [entry], "draws": 200, "seed": 1}
    with pytest.warns(UserWarning, match="nothing about the cause `relapse`"):
        result = mcfusion.fuse(job, local=True, progress=False)
    assert not any("`death`" in line for line in result.document.warnings)
