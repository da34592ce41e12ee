"""Leave-one-out, ranking, validation and the checks of counts, against pooled rows."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, logsumexp
from typer.testing import CliRunner

import mcfusion
from mcfusion.cli import app
from mcfusion_core.numerics.concordance import concordant_pairs
from support.harness import fuse
from support.sites import hospitals
from support.tables import regression

LOO, VALIDATION = {"loo": True}, {"validation": True}


def table(seed=0, rows=360):
    generator = np.random.default_rng(seed)
    x, z = generator.normal(size=(2, rows))
    site, g = np.arange(rows) % 3, np.arange(rows) // 2 % 20
    eta = x / 2 + generator.normal(0, 0.5, 20)[g]
    columns = {"x": x, "z": z, "site": site, "g": g, "n": 8, "high": (x > 0) * 1}
    columns["hit"] = generator.binomial(1, expit(x * (1 + site / 2) + site / 2 - 1))
    columns["y"] = generator.normal(eta)
    columns["count"] = generator.poisson(np.exp(1 + x / 2))
    columns["grouped"] = generator.poisson(np.exp(1 + eta))
    columns["wide"] = generator.poisson(np.exp(1 + eta) * generator.gamma(1, 1, rows))
    columns["inflated"] = generator.negative_binomial(20, 0.7, rows) * (
        generator.random(rows) > 0.1
    )
    columns["k"] = generator.binomial(8, expit(x))
    columns["wide_k"] = generator.binomial(8, expit(x + generator.normal(0, 1.5, rows)))
    columns["time"] = np.ceil(10 * generator.exponential(np.exp(-x)))
    return pd.DataFrame(columns)


ROWS = table()


def result(formula, family="gaussian", analyses=LOO, data=ROWS, **keys):
    job = {"sub_posteriors": [regression(formula, data, family, **keys)], "analyses": analyses}
    return mcfusion.fuse(job | {"draws": 1_000, "seed": 1}, local=True, progress=False)


def pointwise(log_likelihoods):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        weights, k = arviz.psislw(-log_likelihoods.T.copy())
    return logsumexp(weights + log_likelihoods.T, axis=1), k


def normal_terms(fitted, data=ROWS):
    draws = fitted.draws
    slopes = [x for x in "xz" if x in draws]
    means = draws[["Intercept"]].to_numpy() + draws[slopes].to_numpy() @ data[slopes].to_numpy().T
    return stats.norm.logpdf(data.y.to_numpy(), means, draws[["sigma"]].to_numpy())


def test_loo_is_that_of_arviz_even_for_an_outlier():
    data = ROWS[:40].copy()
    data.loc[0, ["x", "y"]] = 6, -8
    fitted = result("y ~ x", data=data, shards=3)
    loo, terms = fitted.document.loo, normal_terms(fitted, data)
    elpd, k = pointwise(terms)
    assert (loo.elpd, loo.se) == pytest.approx((elpd.sum(), elpd.std() * 40**0.5), abs=0.02)
    assert loo.p_loo == pytest.approx((logsumexp(terms, 0, 1e-3) - elpd).sum(), abs=0.02)
    assert loo.high_k == (k > 2 / 3).sum() > 0
    assert any("Pareto k" in warning for warning in fitted.warnings)


@pytest.mark.parametrize(("outcome", "family"), [("grouped", "poisson"), ("y", "gaussian")])
def test_a_mixed_model_leaves_out_groups_whose_rows_were_merged_and_moved(outcome, family):
    fitted = result(f"{outcome} ~ high + (1 | g)", family, shards=3)
    draws, (nodes, weights) = fitted.draws, np.polynomial.hermite_e.hermegauss(120)
    a, b, sd = (draws[x].to_numpy()[:, None, None] for x in ("Intercept", "high", "1|g_sigma"))
    terms = []
    for _, group in ROWS.groupby("g"):
        y, eta = group[outcome].to_numpy(), a + b * group.high.to_numpy() + sd * nodes[:, None]
        if family == "poisson":
            logs = y * eta - np.exp(eta) + stats.poisson.logpmf(y, 1) + 1
        else:
            sigma = draws.sigma.to_numpy()[:, None, None]
            logs = -(((y - eta) / sigma) ** 2) / 2 - np.log(sigma * (2 * np.pi) ** 0.5)
        terms.append(logsumexp(logs.sum(2), 1, weights / weights.sum()))
    loo, elpd = fitted.document.loo, pointwise(np.transpose(terms))[0]
    assert (loo.unit, loo.count, sum(loo.bucket_rows)) == ("group", 20, len(ROWS))
    assert (loo.elpd, loo.se) == pytest.approx((elpd.sum(), elpd.std() * 20**0.5), abs=0.05)


def test_weights_are_repeated_rows():
    counted = ROWS.groupby(["hit", "high"]).size().reset_index(name="w")
    merged = result("hit ~ high", "bernoulli", data=counted, weights="w").document.loo
    whole = result("hit ~ high", "bernoulli").document.loo
    assert merged.elpd == pytest.approx(whole.elpd, abs=4 * np.hypot(merged.mcse, whole.mcse))
    assert merged.se == pytest.approx(whole.se, rel=0.05)


def test_rank_pairs_results_under_any_split(tmp_path):
    good, poor = result("y ~ x", shards=4), result("y ~ z", split_by="site")
    good.save(tmp_path / "good")
    poor.save(tmp_path / "poor")
    run = CliRunner().invoke(app, ["rank", str(tmp_path / "poor"), str(tmp_path / "good")])
    best, worst = pd.read_csv(io.StringIO(run.stdout)).itertuples()
    differences = pointwise(normal_terms(poor))[0] - pointwise(normal_terms(good))[0]
    assert best.result.endswith("good")
    assert (best.elpd_difference, best.difference_se, best.log_bayes_factor) == (0, 0, 0)
    assert worst.elpd_difference == pytest.approx(differences.sum(), abs=0.05)
    # From 90 buckets, an sd is good to 1 / √180.
    assert worst.difference_se == pytest.approx(differences.std() * 360**0.5, rel=3 / 180**0.5)
    assert worst.log_bayes_factor == pytest.approx(poor.evidence.log - good.evidence.log)
    assert 'id="loo"' in (tmp_path / "good" / "report.html").read_text()
    for other, fault in [
        (result("y ~ x", data=ROWS[1:]), "rows differ"),
        (result("y ~ x", data=ROWS.assign(y=ROWS.y.to_numpy()[::-1])), "outcomes or weights"),
        (result("y ~ x", analyses={}), "has no leave-one-out"),
    ]:
        with pytest.raises(mcfusion.InvalidInput, match=fault):
            mcfusion.rank(good, other)


def test_rank_pairs_tables_that_are_sorted_alike_in_any_order():
    generator, x = np.random.default_rng(0), np.linspace(-2, 2, 60)
    tables = [pd.DataFrame({"x": x, "y": generator.normal(x, 0.5)}) for _ in range(6)]
    good, poor = result("y ~ x", data=tables), result("y ~ 1", data=tables[::-1], shards=2)
    pooled = pd.concat(tables)
    terms = [normal_terms(one, pooled) for one in (good, poor)]
    differences = pointwise(terms[0])[0] - pointwise(terms[1])[0]
    found = mcfusion.rank(good, poor).difference_se[1]
    assert found == pytest.approx(differences.std() * 360**0.5, rel=3 / 180**0.5)


@pytest.mark.parametrize(
    ("entry", "analyses", "fault"),
    [
        (regression("Surv(time, hit) ~ x", ROWS, "cox"), LOO, "partial likelihood"),
        (regression("y ~ x", ROWS), VALIDATION, "at least two sites"),
        (regression("y ~ x", [ROWS[:99], ROWS[99:]], shards=2), VALIDATION, "only a piece"),
    ],
)
def test_what_cannot_apply_is_refused(entry, analyses, fault):
    with pytest.raises(mcfusion.InvalidInput, match=fault):
        fuse(entry, analyses=analyses)


def test_validation_is_that_of_fits_without_each_site(tmp_path):
    fitted = result("hit ~ x + z", "bernoulli", VALIDATION, split_by="site", prior="flat")
    design = sm.add_constant(ROWS[["x", "z"]])
    for site, row in enumerate(fitted.document.tables["validation"]):
        here, y = ROWS.site == site, ROWS.hit[ROWS.site == site]
        p = sm.Logit(ROWS.hit[~here], design[~here]).fit(disp=0).predict(design[here])
        slope = sm.Logit(y, sm.add_constant(stats.logistic.ppf(p))).fit(disp=0).params.iloc[1]
        auc = stats.mannwhitneyu(p[y == 1], p[y == 0]).statistic / y.sum() / (1 - y).sum()
        assert (row["n"], row["note"]) == (120, None)
        assert (row["auc"], row["brier"]) == pytest.approx((auc, ((y - p) ** 2).mean()), abs=0.003)
        # A posterior mean differs from a prediction at the mode by about parameters over rows.
        assert row["observed_over_expected"] == pytest.approx(y.sum() / p.sum(), rel=0.02)
        assert row["calibration_slope"] == pytest.approx(slope, rel=0.03)
    fitted.save(tmp_path)
    assert "Calibration" in (tmp_path / "report.html").read_text()


def test_a_site_whose_rows_were_moved_is_predicted_as_by_a_job_without_it():
    data = ROWS.assign(y=ROWS.y + (ROWS.site == 2) / 2)
    row = result("y ~ x + (1 | g)", "gaussian", VALIDATION, data, split_by="site").document.tables
    means = result("y ~ x + (1 | g)", analyses={}, data=data[data.site < 2]).draws.mean()
    errors = (data.y - means.Intercept - means.x * data.x)[data.site == 2]
    assert row["validation"][2]["mean_error"] == pytest.approx(errors.mean(), abs=0.04)


def test_a_site_that_the_subset_empties_is_not_validated():
    fitted = result("y ~ x", analyses=VALIDATION, split_by="site", subset="site > 0")
    assert fitted.tables["validation"].site.tolist() == ["site=1", "site=2"]
    assert fitted.warnings == []


def test_concordance_with_ties_strata_weights_and_late_entry():
    generator = np.random.default_rng(0)
    start, length, event, strata, risk, w = generator.integers(
        0, [[4], [5], [2], [2], [9], [3]], (6, 80)
    )
    stop, w = start + length + 1.0, w + 1.0
    outlasts = (stop > stop[:, None]) | ((stop == stop[:, None]) & (event == 0))
    pairs = (
        outlasts * (start < stop[:, None]) * (strata == strata[:, None]) * np.outer(w * event, w)
    )
    right = (pairs * (np.sign(risk[:, None] - risk) + 1) / 2).sum()
    found = concordant_pairs(start, stop, np.where(event, stop, np.inf), strata, risk, w)
    assert found.tolist() == [right, pairs.sum()]


@pytest.mark.parametrize(
    ("formula", "family", "codes"),
    [
        ("count ~ x", "poisson", set()),
        ("grouped ~ x + (1 | g)", "poisson", set()),
        ("grouped ~ x", "poisson", {"overdispersion"}),
        ("wide ~ x + (1 | g)", "poisson", {"overdispersion", "excess-zeros"}),
        ("wide ~ x", "negative_binomial", set()),
        ("k | trials(n) ~ x", "binomial", set()),
        ("wide_k | trials(n) ~ high", "binomial", {"overdispersion", "excess-zeros"}),
        ("inflated ~ x", "negative_binomial", {"excess-zeros"}),
    ],
)
def test_counts_are_checked_without_being_asked(formula, family, codes):
    keys = {"trials": "n"} if "trials" in formula else {}
    entry = regression(formula.replace(" | trials(n)", ""), ROWS, family, shards=2, **keys)
    summary = fuse(entry, draws=200).summary
    rejected = {one.check for one in summary.checks if one.rejected}
    assert summary.checks
    assert rejected >= codes if codes else not rejected
    assert rejected <= {one.code for one in summary.findings}


def test_sites_give_no_small_cell(tmp_path):
    sites = hospitals(tmp_path, min_cell=5)
    job = sites.job("died ~ age + treated", draws=1_000) | {"analyses": LOO | VALIDATION}
    found = sites.run(job).document
    pooled = pd.concat([x.assign(site=name) for name, x in sites.tables.items()])
    whole = result("died ~ age + treated", "bernoulli", job["analyses"], pooled, split_by="site")
    loo = whole.document.loo
    assert found.loo.elpd == pytest.approx(loo.elpd, abs=4 * np.hypot(loo.mcse, found.loo.mcse))
    assert found.warnings == []
    assert min(x for x in found.loo.bucket_rows if x) >= 20
    aucs = [sorted(x["auc"] for x in one.tables["validation"]) for one in (found, whole.document)]
    assert aucs[0] == pytest.approx(aucs[1], abs=0.01)
    for cell in found.tables["validation_bins"]:
        assert 5 <= round(cell["n"] * cell["observed"]) <= cell["n"] - 5
