import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import mcfusion
from mcfusion_core.analyses import effects
from mcfusion_core.errors import InvalidInput
from support.sites import HOSPITALS, Consortium, patients

ROWS = pd.concat([patients(site, 200).assign(site=site) for site in HOSPITALS], ignore_index=True)


def fit(formula, asked, rows=ROWS, family="bernoulli", draws=1_000, seed=1, **keys):
    entry = {"kind": "regression", "family": family, "formula": formula, "data": rows} | keys
    job = {"sub_posteriors": [entry], "draws": draws, "seed": seed, "analyses": {"effects": asked}}
    return mcfusion.fuse(job, local=True, progress=False)


def table(result, name="effects", **chosen):
    rows = result.document.tables[name]
    rows = pd.DataFrame([row for row in rows if chosen.items() <= row.items()])
    return rows.set_index("quantity" if name == "effects" else "value")


def assert_summarises(row, draws, rel=1e-5):
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
    assert [*row[["mean", "sd", "2.5%", "97.5%"]]] == pytest.approx(expected, rel=rel)


def risks(result, rows):
    """Of `died ~ treated * log(age) + ward`, with a column for each draw."""
    logs = np.log(rows.age)
    columns = {"Intercept": 1, "treated": rows.treated, "log(age)": logs}
    columns |= {"treated:log(age)": rows.treated * logs, "ward[T.west]": rows.ward == "west"}
    design = pd.DataFrame(columns).astype(float)
    return expit(design.to_numpy() @ result.draws[[*design]].to_numpy().T)


@pytest.mark.parametrize("split", [{"shards": 2}, {"split_by": "site"}])
def test_effects_are_weighted_averages_over_the_pooled_rows(split):
    rows = ROWS.assign(w=1 + ROWS.index % 3)
    asked = [{"of": "treated"}, {"of": "treated", "by": "site"}, {"of": "age"}, {"of": "ward"}]
    result = fit("died ~ treated * log(age) + ward", asked, rows, weights="w", **split)

    def average(some=rows, **settings):
        return np.average(risks(result, some.assign(**settings)), axis=0, weights=some.w)

    for level, some in [(None, rows), *rows.groupby("site")]:
        found = table(result, of="treated", by=level)
        untreated, treated = average(some, treated=0), average(some, treated=1)
        assert [*found.index] == ["0", "1", "1 - 0", "1 / 0"]
        assert_summarises(found.loc["0"], untreated)
        assert_summarises(found.loc["1 - 0"], treated - untreated)
        assert_summarises(found.loc["1 / 0"], treated / untreated)
    assert_summarises(table(result).loc["west - east"], average(ward="west") - average(ward="east"))
    slope = (average(age=rows.age + 1e-3) - average(age=rows.age - 1e-3)) / 2e-3
    assert_summarises(table(result).loc["slope"], slope)
    assert_summarises(table(result, "effect_curves").loc[60], average(age=60.0))
    assert not result.warnings


def test_margins_match_statsmodels():
    result = fit("died ~ treated + age", [{"of": "treated"}, {"of": "age"}], prior="flat")
    margins = smf.logit("died ~ treated + age", ROWS).fit(disp=0).get_margeff(dummy=True)
    found = table(result).loc[["1 - 0", "slope"]]
    assert (abs(found["mean"] - margins.margeff) < 4 * found.mcse).all()
    assert [*found.sd] == pytest.approx(margins.margeff_se, rel=0.1)


def test_groups_and_offsets_enter_by_their_distribution():
    generator, group = np.random.default_rng(2), ROWS.index % 25
    rate = np.exp(generator.normal(0, 0.6, 25)[group] + ROWS.treated / 2)
    rows = ROWS.assign(group=group, count=generator.poisson(rate * ROWS.age / 60))
    formula = "count ~ C(treated) + offset(log(age)) + (1 | group)"
    result = fit(formula, [{"of": "treated"}], rows, "poisson", 300, shards=2)
    intercept, _, sd = result.draws.to_numpy().T
    row = table(result).loc["0"]
    assert_summarises(row, rows.age.mean() * np.exp(intercept + sd**2 / 2), rel=1e-4)
    assert "distribution of the groups" in row.note


def test_each_level_of_an_outcome_has_its_probability():
    rows = ROWS.assign(grade=np.digitize(ROWS.marker, [6, 7]))
    asked = [{"of": "treated"}, {"of": "age"}]
    result = fit("grade ~ treated + I(age > 60)", asked, rows, "categorical", 300)
    found = table(result, of="treated").loc["1"]
    shares = rows[rows.treated == 1].grade.value_counts(normalize=True).sort_index()
    assert found["mean"].sum() == pytest.approx(1)
    assert (abs(found["mean"].to_numpy() - shares.to_numpy()) < 2 * found.sd).all()
    assert table(result, of="age")["mean"].isna().all()  # A jump has no slope.


def test_few_draws_are_extended_only_where_the_average_is_linear(monkeypatch):
    arguments = "marker ~ treated + bs(age, df=4)", [{"of": "age"}], ROWS, "gaussian"
    whole = table(fit(*arguments))
    monkeypatch.setattr(effects, "_SECONDS", 0.0)
    pd.testing.assert_frame_equal(table(fit(*arguments)), whole, rtol=1e-4)
    curved = fit("died ~ age", [{"of": "age"}], ROWS[:25])
    row = table(curved, "effect_curves").iloc[0]
    assert row.mcse == pytest.approx(row.sd / 28**0.5)


def test_intervals_cover_the_rows_own_average_risk():
    """The truth is the true risk averaged over the fitted rows, not over their population."""
    generator, covered, runs = np.random.default_rng(3), [], 60
    for seed in range(runs):
        x, treated = generator.normal(size=200), generator.integers(2, size=200)
        y = generator.binomial(1, expit(x - treated))
        rows = pd.DataFrame({"x": x, "treated": treated, "y": y})
        found = table(fit("y ~ treated + x", [{"of": "treated"}], rows, draws=400, seed=seed))
        base, other = expit(x).mean(), expit(x - 1).mean()
        truth = np.array([base, other, other - base, other / base])
        covered.append((found["2.5%"] < truth) & (truth < found["97.5%"]))
    assert (np.mean(covered, axis=0) > 0.95 - 3 * (0.95 * 0.05 / runs) ** 0.5).all()


@pytest.mark.parametrize(
    ("effect", "words"),
    [
        ({"of": "treatd"}, "not a predictor.*treated"),
        ({"of": "died"}, "not a predictor"),
        ({"of": "ward", "by": "ward"}, "both"),
    ],
)
def test_an_effect_that_cannot_apply_is_refused(effect, words):
    with pytest.raises(InvalidInput, match=words):
        fit("died ~ treated + ward", [effect])


def test_sites_take_one_round_and_withhold_a_rare_subgroup(tmp_path):
    tables = {site: rows.drop(columns="site") for site, rows in ROWS.groupby("site")}
    for rows in tables.values():
        rows["unit"] = np.repeat(["large", "small"], [150, 50])
    tables["york"].iloc[:2, -1] = "zebra"
    consortium = Consortium(tmp_path, tables)
    job = consortium.job("died ~ treated * log(age) + ward", draws=500)
    asked = [{"of": "treated"}, {"of": "treated", "by": "unit"}, {"of": "age"}]
    result = consortium.run(job | {"analyses": {"effects": asked}})
    difference = risks(result, ROWS.assign(treated=1)) - risks(result, ROWS.assign(treated=0))
    assert_summarises(table(result, by=None).loc["1 - 0"], difference.mean(0), rel=5e-3)
    assert "zebra" not in consortium.sent()
    assert table(result, by="large").note.isna().all()
    assert table(result, by="small").note.str.contains("york").all()
    assert sum("AverageOutcomes" in x.read_text() for x in tmp_path.glob("*/york/*.request.*")) == 1
    page = (result.save(tmp_path / "out") / "report.html").read_text()
    assert 'aria-label="Average outcome against age"' in page


def test_a_site_refuses_a_slope_over_a_step_that_would_count_its_oldest_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("mcfusion_workers.kinds.regression.coordinator.effect_values._STEP", 1.0)
    consortium = Consortium(tmp_path, dict([*ROWS.groupby("site")]))
    job = consortium.job("died ~ age", draws=200) | {"analyses": {"effects": [{"of": "age"}]}}
    with pytest.warns(UserWarning, match="`effects` failed.*refused"):
        assert "effects" not in consortium.run(job).document.tables
