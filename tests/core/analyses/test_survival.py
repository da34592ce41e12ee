"""Curves, standardised risks and competing risks, against direct sums over the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import mcfusion
from support.sites import Consortium

TIMES = [0.3, 0.8, 1.5]
ASKED = {"survival": {"times": TIMES, "by": "treated"}, "effects": [{"of": "treated"}]}
CAUSES = {"causes": ["relapse", "death"], "censored": "none"}


def patients(rows=400, seed=1):
    generator = np.random.default_rng(seed)
    treated, age = generator.integers(2, size=rows), generator.normal(size=rows)
    scales = [np.full(rows, 2.0), np.exp(0.5 + treated / 2), np.exp(0.5 - age / 2)]
    times = generator.exponential(scales)
    table = {"time": times.min(0).round(2) + 0.013, "event": 1 * (times.argmin(0) > 0)}
    table["cause"] = np.array(["none", "relapse", "death"])[times.argmin(0)]
    table["start"] = (table["time"] * generator.random(rows) * (age > 1)).round(4)
    table |= {"copies": generator.integers(1, 3, rows), "ward": generator.choice(["a", "b"], rows)}
    return pd.DataFrame(table | {"treated": treated, "age": age})


def fit(table, formula, analyses=ASKED, family="cox", **keys):
    entry = {"kind": "regression", "family": family, "formula": formula, "data": table} | keys
    job = {"sub_posteriors": [entry], "analyses": analyses, "draws": 500, "seed": 1}
    return mcfusion.fuse(job, local=True, progress=False)


def table_of(result, name):
    return pd.DataFrame(result.document.tables[name])


def expected_survival(rows, eta, new_eta, time):
    """Over the gamma law of each jump, E exp(−r · jump) is (1 + r / rate)^−d."""
    logs = np.zeros_like(new_eta)
    for at, deaths in rows[(rows.event == 1) & (rows.time <= time)].time.value_counts().items():
        rate = np.exp(eta) @ ((rows.start < at) & (at <= rows.time)).to_numpy()
        logs -= deaths * np.log1p(np.exp(new_eta) / rate[:, None])
    return np.exp(logs)


def test_cox_curves_with_late_entry_weights_ties_and_moved_strata():
    table = patients()
    formula = "Surv(start, time, event) ~ treated + age + strata(ward)"
    result = fit(table, formula, weights="copies", shards=3)
    pooled, beta = table.loc[table.index.repeat(table.copies)], result.draws.to_numpy()
    treated = []
    for ward, rows in pooled.groupby("ward"):
        eta = beta @ rows[["treated", "age"]].to_numpy().T
        given = beta[:, :1] + np.outer(beta[:, 1], rows.age)
        treated.append(1 - expected_survival(rows, eta, given, 0.8))
        for row in table_of(result, "survival").query(f"stratum == '{ward}'").itertuples():
            chosen = (rows.treated == int(row.group)).to_numpy()
            group = rows[chosen]
            curve = SurvfuncRight(group.time, group.event, entry=group.start)
            assert row.observed == pytest.approx(curve.surv_prob[curve.surv_times <= row.time][-1])
            assert row.at_risk == ((group.start < row.time) & (group.time >= row.time)).sum()
            assert row.events == group.event[group.time <= row.time].sum()
            truth = expected_survival(rows, eta, eta[:, chosen], row.time).mean()
            assert abs(row.mean - truth) < 4 * row.mcse
    risk = table_of(result, "effects").query("quantity == '1' and time == 0.8").iloc[0]
    assert abs(risk["mean"] - np.hstack(treated).mean()) < 4 * risk.mcse
    assert any("Gamma" in line for line in result.document.assumptions)

    patient = result.predict({"treated": 1, "age": rows.age.iloc[0], "ward": "b"}).iloc[0]
    assert abs(patient["mean[0.8]"] - treated[1][:, 0].mean()) < 4 * patient["sd[0.8]"] / 500**0.5
    with pytest.raises(mcfusion.InvalidInput, match="not a stratum"):
        result.predict({"treated": 1, "age": 0, "ward": "c"})


def test_weibull_risks_slopes_and_restricted_means_of_more_rows_than_are_followed(tmp_path):
    table, asked = patients(1_500), {"survival": {"times": [1.5]}, "effects": [{"of": "age"}]}
    result = fit(table, "Surv(time, event) ~ age", asked, "weibull", shards=2)
    intercept, slope, sigma = np.hsplit(result.draws.to_numpy(), 3)

    def survival(time, shift=0.0):
        eta = intercept + slope * (table.age.to_numpy() + shift)
        return np.exp(-np.exp((np.log(time) - eta) / sigma)).mean(1)

    nodes, weights = np.polynomial.legendre.leggauss(8)
    truths = {
        "survival": survival(1.5),
        "effects": (survival(1.5, -1e-4) - survival(1.5, 1e-4)) / 2e-4,
        "restricted_means": 0.75 * weights @ [survival(0.75 * (1 + x)) for x in nodes],
    }
    for name, draws in truths.items():
        (row,) = result.document.tables[name]
        assert abs(row["mean"] - draws.mean()) < row["mcse"]
        assert row["sd"] == pytest.approx(draws.std(), rel=1 / 1_000**0.5)
    curve = SurvfuncRight(table.time, table.event)
    steps = np.diff([0, *curve.surv_times[(early := curve.surv_times <= 1.5)], 1.5])
    assert row["observed"] == pytest.approx(steps @ [1, *curve.surv_prob[early]])
    assert result.predict({"age": 0})["mean[1.5]"][0] == pytest.approx(
        1 - np.exp(-np.exp((np.log(1.5) - intercept) / sigma)).mean()
    )
    result.save(tmp_path / "out")
    assert "Restricted means" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
def test_competing_risks_have_each_causes_own_cox_fit_and_incidence():
    table = patients(600)
    result = fit(table, "Surv(time, cause) ~ treated + age", shards=2, prior="flat", **CAUSES)
    assert result.guarantee == "exact"
    for cause in CAUSES["causes"]:
        alone = PHReg(table.time, table[["treated", "age"]], table.cause == cause, ties="efron")
        draws, fitted = result.draws[[f"treated[{cause}]", f"age[{cause}]"]], alone.fit()
        assert (abs(draws.mean() - fitted.params) < 4 * fitted.bse / 500**0.5).all()
        assert result.document.ratios[f"age[{cause}]"] == "hazard ratio"
    codes = table.cause.map({"none": 0, "relapse": 1, "death": 2})
    for row in table_of(result, "survival").itertuples():
        rows = table[table.treated == int(row.group)]
        curve = CumIncidenceRight(rows.time, codes[rows.index])
        incidence = curve.cinc[CAUSES["causes"].index(row.cause)][curve.times <= row.time][-1]
        assert row.observed == pytest.approx(incidence)
    patient = result.predict(table[table.treated == 1])["mean[death by 1.5]"].mean()
    assert (row.cause, row.group, row.time, row.mean) == ("death", "1", 1.5, pytest.approx(patient))
    assert abs(row.mean - row.observed) < 2 * row.sd
    assert "mean[death]" in result.predict(table.head(2), reference="means")


def test_sites_give_exact_competing_risks_and_withhold_times_with_few_events(tmp_path):
    tables = {"leeds": patients(500, 2), "york": patients(500, 3)}
    sites, formula = Consortium(tmp_path, tables), "Surv(time, cause) ~ treated + strata(site)"
    job = sites.job(formula, "cox", draws=300, site_column="site", **CAUSES)
    asked = ASKED | {"survival": {"times": [0.3, 0.305, 0.8], "by": "treated"}}
    with pytest.warns(UserWarning, match="withheld"):
        result = sites.run(job | {"analyses": asked})
    assert result.guarantee == "exact"
    curves, effects = table_of(result, "survival"), table_of(result, "effects")
    close = curves.time == 0.305
    assert curves[close][["at_risk", "events", "observed", "mean"]].isna().all(axis=None)
    for row in curves[~close].itertuples():
        rows = tables[row.stratum].query(f"treated == {row.group} and time <= {row.time}")
        assert row.events == (rows.cause == row.cause).sum()
    assert (effects["mean"].isna() == (effects.time == 0.305)).all()
    risks = result.predict({"treated": 1, "site": "york"}, reference="zero")
    assert risks.notna().all(axis=None)


@pytest.mark.parametrize(
    ("formula", "keys", "words"),
    [
        ("event ~ treated", {"family": "bernoulli"}, "needs a `regression` of the family `cox`"),
        ("Surv(time, event) ~ treated", {"analyses": {"effects": ASKED["effects"]}}, "add `surv"),
        ("Surv(time, cause) ~ treated", {"causes": ["relapse", "death"]}, "name it as `censored`"),
        ("Surv(time, cause) ~ treated", {"family": "weibull", **CAUSES}, "only to the family"),
        ("Surv(time, event) ~ treated", {"censored": "none"}, "needs `causes`"),
    ],
)
def test_what_cannot_apply_is_refused(formula, keys, words):
    with pytest.raises(mcfusion.InvalidInput, match=words):
        fit(patients(), formula, **keys)
