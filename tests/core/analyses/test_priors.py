import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import mcfusion
from mcfusion_core.errors import InvalidInput
from support.sites import HOSPITALS, hospitals, patients

ROWS = pd.concat([patients(site).assign(site=site) for site in HOSPITALS], ignore_index=True)


def about(mean, sd):
    return {"sd": 10, "coefficients": {"treated": {"mean": mean, "sd": sd}}}


def fit(priors, formula="died ~ treated", family="bernoulli", rows=ROWS, **keys):
    entry = {"kind": "regression", "family": family, "formula": formula, "data": rows} | keys
    job = {"sub_posteriors": [entry], "draws": 2_000, "seed": 1, "analyses": {"priors": priors}}
    return mcfusion.fuse(job, local=True, progress=False)


def estimates(result, parameter="treated"):
    rows = pd.DataFrame(result.document.tables["priors"])
    return rows[rows.parameter == parameter].set_index("prior")


def assert_matches_quadrature(row, mean, sd):
    intercept, slope = np.meshgrid(np.linspace(-2, 2, 300), np.linspace(-2, 2, 900))
    logs = -(intercept**2) / 200 - (slope - mean) ** 2 / (2 * sd**2)
    for treated, died in ROWS.groupby("treated").died:
        eta = intercept + treated * slope
        logs += died.sum() * eta - len(died) * np.logaddexp(0, eta)
    weights = softmax(logs)
    centre = (weights * slope).sum()
    spread = (weights * (slope - centre) ** 2).sum() ** 0.5
    assert abs(row["mean"] - centre) < 4 * row.mcse
    assert row.sd == pytest.approx(spread, rel=4 / (2 * row.ess) ** 0.5)


@pytest.mark.parametrize(
    ("stated", "other", "method", "guarantee"),
    [
        ((0, 10), (0, 2), "reweighting", "consistent"),
        ((0, 10), (1, 0.05), "new draws by envelope", "exact"),
        ((0, 0.02), (0, 10), "new draws by envelope", "exact"),
    ],
)
def test_a_prior_near_far_or_wider_is_right(stated, other, method, guarantee):
    row = estimates(fit({"other": about(*other)}, prior=about(*stated), shards=2)).loc["other"]
    assert (row.method, row.guarantee) == (method, guarantee)
    assert_matches_quadrature(row, *other)


def test_a_group_scale_gives_what_a_job_with_it_gives():
    formula, tight = "marker ~ treated + (1 | age)", {"group_scale": 0.05}
    result = fit({"tight": tight}, formula, "gaussian")
    direct = fit({}, formula, "gaussian", prior=tight).summary()
    for name, expected in direct.iterrows():
        row = estimates(result, name).loc["tight"]
        assert abs(row["mean"] - expected["mean"]) < 4 * np.hypot(row.mcse, expected.mcse)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ({"coefficients": {"treatd": {"mean": 0, "sd": 1}}}, "not a coefficient"),
        ({"group_scale": 1}, "no group term"),
    ],
)
def test_a_prior_that_cannot_apply_is_refused(prior, words):
    with pytest.raises(InvalidInput, match=f"analyses.priors.other.*{words}"):
        fit({"other": prior})


def test_sites_flip_more_coins_or_the_row_is_empty(tmp_path):
    consortium = hospitals(tmp_path)
    job = consortium.job("died ~ treated", draws=1_000, prior={"sd": 10})
    priors = {"sceptic": about(0.3, 0.05), "absurd": about(30, 0.01)}
    result = consortium.run(job | {"analyses": {"priors": priors}})
    rows = estimates(result)
    assert rows.method["sceptic"] == "weighted coins"
    assert_matches_quadrature(rows.loc["sceptic"], 0.3, 0.05)
    assert np.isnan(rows["mean"]["absurd"])
    assert ["`absurd`" in warning for warning in result.warnings] == [True]
    assert "Under other priors" in (result.save(tmp_path / "out") / "report.html").read_text()
