"""What could be worked out from a site's curves, and what its coarse baseline costs."""

import numpy as np
import pandas as pd
import pytest

import mcfusion
from mcfusion_core.glm.risks import StoredRisks
from support.sites import Consortium

pytestmark = pytest.mark.filterwarnings("ignore:.*withheld")


def patients():
    generator = np.random.default_rng(1)
    table = pd.DataFrame({"age": generator.normal(size=240), "ward": [*"abc"] * 80})
    table["arm"] = 1 * np.where(table.ward == "a", table.index < 9, table.index % 2)
    table["time"] = 0.1 + generator.exponential(np.exp(-table.age / 2))
    table["cause"] = np.where(table.time < 0.6, "relapse", "death")
    table.loc[::7, "cause"] = "censored"
    table.loc[0, ["time", "age"]] = 0.01, 2.0  # The only row that is never at risk.
    return table


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    sites = Consortium(tmp_path_factory.mktemp("study"), {"leeds": patients()})
    formula = "Surv(time, cause) ~ age + strata(site, ward)"
    job = sites.job(formula, "cox", draws=300, site_column="site", causes=["relapse", "death"])
    return sites.run(job | {"analyses": {"survival": {"times": [1.0], "by": "arm"}}})


def test_a_small_group_of_one_stratum_cannot_be_had_from_the_other_strata(result):
    assert len({row["stratum"] for row in result.document.tables["survival"]}) == 1


def test_a_baseline_does_not_show_the_row_that_was_never_at_risk(result):
    risks = StoredRisks(**result.document.predictors[0]["risks"])
    for stratum in risks.baselines:
        means = risks.baseline(stratum).centres / result.draws.to_numpy()
        assert means == pytest.approx(patients().age.mean(), rel=1e-5)


def test_predictions_keep_the_total_risk_and_say_that_its_causes_are_blurred(result):
    rows = patients().query("ward == 'c' and arm == 1").assign(site="leeds")
    with pytest.warns(UserWarning, match="which cause comes first"):
        risks = result.predict(rows)
    curves = result.tables["survival"].query("group == '1'")
    assert risks.filter(like="mean").mean().sum() == pytest.approx(curves["mean"].sum(), abs=1e-3)


def test_a_column_of_the_strata_has_no_average_effect():
    formula = "Surv(time, cause == 'death') ~ age + age:arm + strata(arm)"
    entry = {"kind": "regression", "family": "cox", "formula": formula, "data": patients()}
    analyses = {"survival": {"times": [1.0]}, "effects": [{"of": "arm"}]}
    with pytest.raises(mcfusion.InvalidInput, match="is in `strata`"):
        mcfusion.fuse({"sub_posteriors": [entry], "analyses": analyses}, local=True, progress=False)


def test_an_early_risk_that_is_mostly_one_rows_is_withheld(tmp_path):
    table = patients()[1:].assign(dead=lambda x: 1 * (x.cause != "censored"))
    table.loc[1, "age"] = 7.0
    sites = Consortium(tmp_path, {"leeds": table}, {"values": True})
    job = sites.job("Surv(time, dead) ~ age + arm", "lognormal", draws=200)
    asked = {"survival": {"times": [0.001, 1.0]}, "effects": [{"of": "arm"}]}
    tables = sites.run(job | {"analyses": asked}).tables
    for rows in (tables["survival"], tables["effects"]):
        assert (rows["mean"].isna() == (rows.time == 0.001)).all()
