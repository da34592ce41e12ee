"""Draws from sites against quadrature on the pooled rows, and the rounds that they take."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mcfusion
from mcfusion_workers.sites.messages import Item
from support.harness import SIGMAS, assert_moments
from support.paths import ROOT
from support.sites import Consortium, hospitals, rewritten

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PRIOR = {"sd": 2.5, "group_scale": 1}


def assert_follows_grid(result, axes, log_posterior):
    """`log_posterior` has every constant, and is on the grid of these evenly spaced axes."""
    weights = special.softmax(log_posterior)
    for name, values in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True):
        mean = (weights * values).sum()
        sd = (weights * (values - mean) ** 2).sum() ** 0.5
        assert_moments(column(result, name), mean, sd)
    cell = sum(np.log(axis[1] - axis[0]) for axis in axes.values())
    evidence = result.document.evidence
    assert abs(evidence.log - special.logsumexp(log_posterior) - cell) < SIGMAS * evidence.se
    assert result.document.guarantee == "exact"


def column(result, name):
    return result.values[:, [*result.document.parameters].index(name)]


def few_events():
    """So few that the posterior is skewed, and the sites' bounds are loose."""
    generator = np.random.default_rng(3)
    x = generator.normal(size=(3, 40))
    y = generator.binomial(1, special.expit(1.5 * x - 1.5))
    tables = {name: pd.DataFrame({"x": x[k], "y": y[k]}) for k, name in enumerate("abc")}
    axes = {"Intercept": np.linspace(-5, 1, 200), "x": np.linspace(-1, 5, 200)}
    a, b = np.meshgrid(*axes.values(), indexing="ij")
    eta = a[..., None] + b[..., None] * x.ravel()
    log_likelihood = (y.ravel() * eta - np.logaddexp(0, eta)).sum(-1)
    return tables, axes, log_likelihood + stats.norm.logpdf([a, b], scale=2.5).sum(0)


def test_a_skewed_posterior_is_drawn_exactly_and_not_without_one_sites_coins(tmp_path):
    tables, *truth = few_events()
    study = Consortium(tmp_path, tables)
    job = study.job("y ~ x", prior={"sd": 2.5}, draws=20_000)
    result = study.run(job)
    assert_follows_grid(result, *truth)

    last = result.document.diagnostics["rounds"]
    (coins,) = (reply := study.reply("b", last)).items
    assert coins.request == "FlipCoins"
    all_yes = Item(request="FlipCoins", version=1, content="1" * len(coins.content))
    study.exchange.mailbox("b").write(
        last, "reply.json", rewritten(reply, items=[all_yes]).to_bytes()
    )
    with pytest.raises(AssertionError, match=r"sd|mean"):
        assert_follows_grid(study.run(job), *truth)


def test_sites_and_shards_make_one_posterior_on_ray_and_in_process(tmp_path, cluster):
    tables, *truth = few_events()
    tables.pop("a").to_csv(path := tmp_path / "ours.csv", index=False)
    study = Consortium(tmp_path, tables)
    job = study.job("y ~ x", prior={"sd": 2.5})
    ours = {key: job["sub_posteriors"][0][key] for key in ("kind", "family", "formula", "prior")}
    job["sub_posteriors"].append(ours | {"data": str(path), "shards": 2})
    assert_follows_grid(result := study.run(job), *truth)
    on_ray = mcfusion.fuse(job, progress=False, exchange=study.exchange.folder)
    assert np.array_equal(on_ray.values, result.values)


def test_group_intercepts_are_drawn_exactly_down_to_an_sd_of_zero(tmp_path):
    generator = np.random.default_rng(5)
    counts = generator.poisson(np.exp(0.3 * generator.normal(size=(18, 1))), (18, 4))
    rows = pd.DataFrame({"y": counts.ravel(), "patient": np.repeat(np.arange(18), 4)})
    study = Consortium(tmp_path, {f"s{k}": part for k, part in rows.groupby(rows.patient % 3)})
    result = study.run(study.job("y ~ (1 | patient)", "poisson", 10_000, prior=PRIOR))

    axes = {
        "Intercept": np.linspace(-1.5, 1.5, 120),
        "1|patient_sigma": (np.arange(120) + 0.5) / 60,
    }
    a, sd = np.meshgrid(*axes.values(), indexing="ij")
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    eta = (a[..., None] + sd[..., None] * nodes)[..., None]
    groups = counts.sum(1) * eta - 4 * np.exp(eta) - special.gammaln(counts + 1).sum(1)
    integrals = special.logsumexp(groups, axis=2, b=weights[:, None] / weights.sum())
    log_prior = stats.norm.logpdf(a, scale=2.5) + stats.halfnorm.logpdf(sd)
    assert_follows_grid(result, axes, integrals.sum(-1) + log_prior)
    assert result.document.diagnostics["rounds"] <= 10
    assert not result.document.groups
    assert any("counts as that site's own" in note for note in result.document.notes)


def test_a_cox_model_with_a_stratum_for_each_site_is_drawn_exactly(tmp_path):
    study = hospitals(tmp_path)
    formula = "Surv(years, died) ~ treated + strata(site)"
    result = study.run(study.job(formula, "cox", site_column="site", prior={"sd": 2.5}))
    beta = np.linspace(-2, 1, 600)
    log_posterior = stats.norm.logpdf(beta, scale=2.5)
    for table in study.tables.values():
        rows = table.sort_values("years", ascending=False)
        eta = np.outer(beta, rows.treated)
        log_posterior += (eta - np.logaddexp.accumulate(eta, axis=1)) @ rows.died.to_numpy()
    assert_follows_grid(result, {"treated": beta}, log_posterior)


@pytest.mark.parametrize(
    ("formula", "family", "keys", "rounds"),
    [
        ("died ~ treated * ward + center(age) + (1 | site)", "bernoulli", {}, 10),
        ("died ~ scale(marker) + poly(age, 2)", "bernoulli", {"link": "probit"}, 8),
        ("died ~ ns(age, knots=[60], lower_bound=45, upper_bound=75)", "bernoulli", {}, 6),
        ("grade ~ treated + ward", "ordinal", {"levels": ["low", "mid", "high"]}, 6),
        ("grade ~ treated", "categorical", {}, 6),
        ("marker ~ age + C(treated, Sum)", "gaussian", {"weights": "copies"}, 2),
        ("marker ~ age + (1 | site)", "gaussian", {}, 3),
        ("marker ~ age + (1 | site:ward) + (1 | grade)", "gaussian", {}, 6),
    ],
)
def test_sites_give_the_answer_of_the_same_tables_as_shards(
    tmp_path, formula, family, keys, rounds
):
    tables = hospitals(tmp_path).tables
    for table in tables.values():
        table["grade"] = pd.qcut(table.years, 3, ["low", "mid", "high"]).astype(str)
        table["copies"] = 1 + table.index % 3
    study = Consortium(tmp_path, tables)
    job = study.job(formula, family, 2_000, site_column="site", **keys)
    ours = study.run(job).document
    entry = {key: x for key, x in job["sub_posteriors"][0].items() if key not in ("sites", "table")}
    entries = [entry | {"data": table, "name": name} for name, table in tables.items()]
    pooled = mcfusion.fuse(job | {"sub_posteriors": entries, "draws": 20_000}, local=True).document
    assert (ours.guarantee, [*ours.parameters]) == ("exact", [*pooled.parameters])
    assert ours.diagnostics["rounds"] <= rounds
    assert not [warning for warning in ours.warnings if "analysis" in warning]
    for name, theirs in pooled.parameters.items():
        error = theirs.sd * (1 / 2_000 + 1 / theirs.ess) ** 0.5
        assert abs(ours.parameters[name].mean - theirs.mean) < SIGMAS * error
    assert abs(ours.evidence.log - pooled.evidence.log) < SIGMAS * 1.1 * ours.evidence.se
    assert len(ours.groups or ()) == len(pooled.groups or ())


def test_influence_at_sites_is_within_its_stated_error_of_a_run_without_the_site(tmp_path):
    wells = pd.read_csv(ROOT / "examples/data/wells.csv")
    study = Consortium(tmp_path, {f"s{k}": wells[k::4] for k in range(4)})
    job = study.job("switched ~ arsenic + distance", prior={"sd": 2.5})
    result = study.run(job).document
    assert result.diagnostics["rounds"] <= 6
    entry = {key: job["sub_posteriors"][0][key] for key in ("kind", "family", "formula", "prior")}

    def means(rows):
        pooled = {"sub_posteriors": [entry | {"data": rows}], "draws": 200_000, "seed": 1}
        return mcfusion.fuse(pooled, local=True).values.mean(0)

    first, sds = result.influence.without[0], np.array([x.sd for x in result.parameters.values()])
    shift = means(wells[wells.index % 4 > 0]) - means(wells)
    assert first.reliable
    assert (np.abs(first.shift - shift) < np.array(first.error) + SIGMAS * sds / 250).all()


def test_a_study_takes_a_second_batch_if_the_first_falls_short(tmp_path, monkeypatch):
    monkeypatch.setattr("mcfusion_core.methods.sites._MARGIN", 0.7)
    tables, *truth = few_events()
    study = Consortium(tmp_path, tables)
    result = study.run(study.job("y ~ x", prior={"sd": 2.5}))
    last = result.document.diagnostics["rounds"]
    assert [study.request("a", k).items[0].request for k in (last - 1, last)] == ["FlipCoins"] * 2
    assert_follows_grid(result, *truth)
