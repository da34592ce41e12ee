"""Predictions for known and new groups, for a site's own file, and of relative hazards."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import mcfusion


def fit(family, formula, data, draws=4000, **keys):
    entry = {"kind": "regression", "family": family, "formula": formula, "data": data, **keys}
    return mcfusion.fuse({"sub_posteriors": [entry], "draws": draws, "seed": 5}, local=True)


def without_effect_draws(result):
    """The same result, as `group_effects: summary` would have stored it."""
    document = result.document
    shared = {
        name: one
        for name, one in document.parameters.items()
        if not name.endswith("]") or "|" not in name
    }
    columns = [list(document.parameters).index(name) for name in shared]
    return document.model_copy(update={"parameters": shared}), result.values[:, columns]


def from_summaries(result, rows, **older):
    from mcfusion.prediction.new_rows import source_of
    from mcfusion.prediction.predictor import Predictor

    document, values = without_effect_draws(result)
    document.groups = [one.model_copy(update=older) for one in document.groups]
    found = Predictor(document, [values], None).predict(source_of(rows, None, None), False)
    table = pd.DataFrame(np.concatenate(list(found.blocks)), columns=found.columns)
    assert any("too skewed" in x for x in found.warnings) if older else not found.warnings
    return table


def sparse_counts():
    generator = np.random.default_rng(3)
    arm = np.arange(16) % 2
    counts = generator.poisson(np.exp(arm + generator.normal(-0.5, 2.5, 16)))
    return pd.DataFrame({"g": [f"g{k}" for k in range(16)], "arm": arm, "y": counts})


def test_a_group_without_events_keeps_its_short_upper_tail():
    rows = sparse_counts()
    result = fit("poisson", "y ~ arm + (1 | g)", rows, 10_000, group_effects="draws")
    empty = rows[rows.y == 0].reset_index(drop=True)
    drawn, summarised = result.predict(empty), from_summaries(result, empty)
    drawn = drawn.groupby(empty.arm).transform("mean")  # These groups have one posterior.
    assert (from_summaries(result, empty, given=None, shape=None)["mean"] > 2 * drawn["mean"]).all()
    errors = np.sqrt(2 / 10_000) * drawn["sd"]
    assert (abs(summarised["mean"] - drawn["mean"]) < 4 * errors).all()
    # Each ratio's Monte Carlo error is about 0.04.
    assert np.allclose(summarised["97.5%"] / drawn["97.5%"], 1, atol=4 * 0.04)


@pytest.mark.parametrize("terms", ["(1 | site / ward)", "(1 | site) + (1 | ward)"])
def test_the_effects_of_two_factors_stay_correlated(terms):
    generator = np.random.default_rng(4)
    site, ward = np.repeat(np.arange(6), 160), np.tile(np.arange(8), 120)
    y = generator.normal(0, 2, 6)[site] + generator.normal(0, 2, 8)[ward]
    rows = pd.DataFrame({"site": site, "ward": ward, "y": y + generator.normal(0, 0.5, 960)})
    result = fit("gaussian", f"y ~ 1 + {terms}", rows, group_effects="draws")
    new = rows.iloc[[0, 333, 959]].reset_index(drop=True)
    assert np.allclose(from_summaries(result, new)["sd"] / result.predict(new)["sd"], 1, atol=0.07)


def test_each_level_of_a_categorical_outcome_takes_its_own_group_effect():
    generator = np.random.default_rng(5)
    school, x = np.repeat(np.arange(5), 60), generator.normal(size=300)
    eta = generator.normal(size=(5, 3))[school] + generator.gumbel(size=(300, 3))
    rows = pd.DataFrame({"school": school, "x": x, "c": np.array(list("abc"))[eta.argmax(1)]})
    result = fit("categorical", "c ~ x + (1 | school)", rows, 500, group_effects="draws")
    draws = dict(zip(result.document.parameters, result.values.T, strict=True))
    etas = [draws[f"Intercept[{k}]"] + draws[f"x[{k}]"] + draws[f"1[{k}]|school[2]"] for k in "bc"]
    expected = softmax([np.zeros(500), *etas], axis=0).mean(1)
    assert np.allclose(result.predict({"x": 1, "school": 2}).filter(like="mean").iloc[0], expected)


def counts_in(groups):
    generator = np.random.default_rng(6)
    g = np.repeat(np.arange(groups), 8)
    return pd.DataFrame(
        {"g": g, "y": generator.poisson(np.exp(generator.normal(1, 0.5, groups)[g]))}
    )


def test_a_new_groups_mean_is_given_only_where_it_is_steady():
    with pytest.warns(UserWarning, match="mean and sd are left empty.*quantiles"):
        few = fit("poisson", "y ~ (1 | g)", counts_in(5)).predict({"g": [None, "0"]})
    assert few["mean"].isna().tolist() == [True, False]
    assert few["50%"].notna().all()
    for result in (
        fit("poisson", "y ~ (1 | g)", counts_in(60)),
        fit("poisson", "y ~ (1 | g)", counts_in(5), prior={"group_scale": 0.4}),
    ):
        intercept, sd = result.values.T
        found = result.predict({"x": [0]}).iloc[0]
        assert (
            abs(found["mean"] - np.exp(intercept + sd**2 / 2).mean()) < 4 * found["sd"] / 4000**0.5
        )


@pytest.mark.parametrize("formula", ["y ~ (1 | site)", "y ~ site"])
@pytest.mark.parametrize("pattern", ["{}.csv", "{}/rows.csv"])
def test_a_sites_file_is_predicted_for_that_site(tmp_path, formula, pattern):
    generator = np.random.default_rng(7)
    for level, site in enumerate("abcde"):
        (path := tmp_path / pattern.format(site)).parent.mkdir(exist_ok=True)
        pd.DataFrame({"y": generator.normal(10 * level, 1, 40)}).to_csv(path, index=False)
    result = fit("gaussian", formula, str(tmp_path / pattern.format("*")), 500, site_column="site")
    assert np.allclose(result.predict(tmp_path / pattern.format("d"))["mean"], 30, atol=0.6)


def test_hazards_are_relative_to_the_means_when_asked_or_when_zero_is_out_of_reach():
    generator = np.random.default_rng(8)
    since = generator.integers(0, 6, 200)
    rows = pd.DataFrame({"since": since, "year": 2015 + since, "dead": 1})
    rows["time"] = generator.exponential(np.exp(0.5 * since))
    near = fit("cox", "Surv(time, dead) ~ since", rows, 500)
    slope = near.values[:, 0]
    assert near.predict({"since": 1})["mean"][0] == pytest.approx(np.exp(slope).mean())
    relative = np.exp(slope * (1 - since.mean())).mean()
    assert near.predict({"since": 1}, reference="means")["mean"][0] == pytest.approx(relative)
    far = fit("cox", "Surv(time, dead) ~ year", rows, 500)
    with pytest.warns(UserWarning, match="relative to the means of the fitted rows"):
        found = far.predict({"year": 2016})
    assert found["mean"][0] == pytest.approx(np.exp(far.values * (1 - since.mean())).mean())
