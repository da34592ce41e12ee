"""Parametric survival and `cens`, from a table to the posterior, its evidence and predictions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import mcfusion
from support.harness import SIGMAS
from support.tables import log_likelihood, owners, refusal, regression, remarks

INTERVALS = 'Surv(lower, upper, type="interval2")'
POINTS = [[1.0, 0.2, 0.7], [0.5, -0.1, 1.1], [1.4, 0.6, 0.5]]
LAWS = {
    "weibull": lambda eta, sigma: stats.weibull_min(1 / sigma, scale=np.exp(eta)),
    "lognormal": lambda eta, sigma: stats.lognorm(sigma, scale=np.exp(eta)),
    "loglogistic": lambda eta, sigma: stats.fisk(1 / sigma, scale=np.exp(eta)),
    "gaussian": stats.norm,
    "student_t": lambda eta, sigma: stats.t(4, eta, sigma),
}


def table(n=40):
    """Sorted, so that some shards have no lower end at all, and some no upper one."""
    generator = np.random.default_rng(0)
    x, side = generator.normal(size=n), np.sort(generator.integers(-1, 2, n))
    time = np.exp(1 + 0.3 * x + 0.5 * generator.normal(size=n))
    upper = time * generator.choice([1, 1.5], n) ** (side == 0)
    ends = {"lower": np.where(side < 0, np.nan, time), "upper": np.where(side > 0, np.nan, upper)}
    words = np.array(["left", "none", "right"])[side + 1]
    columns = {"x": x, "time": time, "side": side, "word": words, "event": side < 1}
    return pd.DataFrame(columns | ends | {"start": time * generator.choice([0, 0.4], n)})


ROWS = table()


def log_probabilities(law, outcome):
    time, side = ROWS.time.values, ROWS.side.values
    if outcome == INTERVALS:
        lower, upper = ROWS.lower.fillna(0).values, ROWS.upper.fillna(np.inf).values
        return np.where(lower == upper, law.logpdf(time), np.log(law.sf(lower) - law.sf(upper)))
    if "cens" in outcome:
        return np.choose(side + 1, [law.logcdf(time), law.logpdf(time), law.logsf(time)])
    return np.where(ROWS.event, law.logpdf(time), law.logsf(time)) - law.logsf(ROWS.start.values)


@pytest.mark.parametrize(
    ("family", "outcome"),
    [
        ("weibull", "Surv(start, time, event)"),
        ("lognormal", INTERVALS),
        ("loglogistic", INTERVALS),
        ("gaussian", "time | cens(word)"),
        ("student_t", "time | cens(side)"),
    ],
)
def test_the_posterior_and_its_evidence_are_those_of_a_grid(family, outcome):
    entry = regression(f"{outcome} ~ 1", ROWS.sort_values("x"), family, shards=2, prior={"sd": 2})
    result = mcfusion.fuse({"sub_posteriors": [entry], "draws": 4_000, "seed": 1}, local=True)
    axes = np.linspace(-1, 7, 120), np.linspace(0.15, 7, 150)
    eta, sigma = (x.reshape(-1, 1) for x in np.meshgrid(*axes))
    scale = 2.5 * (ROWS.time.std(ddof=0) if "cens" in outcome else 1)
    with np.errstate(all="ignore"):
        logs = log_probabilities(LAWS[family](eta, sigma), outcome).sum(1, keepdims=True)
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    logs += stats.norm(0, 2).logpdf(eta) + stats.halfnorm(0, scale).logpdf(sigma)
    summary, weights = result.document, np.exp(logs - logsumexp(logs))
    for name, values in (("Intercept", eta), ("sigma", sigma)):
        found = summary.parameters[name]
        assert abs(found.mean - (weights * values).sum()) < SIGMAS * found.sd / found.ess**0.5
    evidence = logsumexp(logs) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    assert abs(summary.evidence.log - evidence) < SIGMAS * summary.evidence.se < 0.15
    assert not summary.warnings


@pytest.mark.parametrize(("lower", "upper"), [("", ""), ("0", "Inf"), ("-Inf", "NA")])
def test_open_ends_are_read_from_files_that_have_nothing_else(tmp_path, lower, upper):
    rows = ROWS.astype({"lower": object, "upper": object}).fillna({"lower": lower, "upper": upper})
    for side, part in rows.groupby("side"):
        part.to_csv(tmp_path / f"{side}.csv", index=False)
    held = owners(regression(f"{INTERVALS} ~ x", str(tmp_path / "*.csv"), "weibull"))
    whole = owners(regression(f"{INTERVALS} ~ x", ROWS, "weibull"))
    assert log_likelihood(held, POINTS) == pytest.approx(log_likelihood(whole, POINTS))
    assert not any(one.description.warnings for one in held)


def test_an_interval_without_either_end_is_missing():
    rows = ROWS.copy()
    rows.loc[0, ["lower", "upper"]] = np.nan
    said = remarks(
        owners(regression("Surv(lower / 12, upper / 12, type='interval2') ~ x", rows, "weibull"))
    )
    assert "Dropped 1 row of 40 for missing values (1 in `lower`, 1 in `upper`)" in said
    assert f"Of 39 rows, {ROWS.event.sum() - 1} end in an event" in said


def test_censored_rows_are_counted_and_all_of_them_are_suspect():
    some = remarks(owners(regression("time | cens(word) ~ x", ROWS, shards=2)))
    assert f"Of 40 rows, {(ROWS.side != 0).sum()} are censored" in some
    assert "Every row" not in some
    assert "Every row is censored" in remarks(owners(regression("time | cens(time > 0) ~ x", ROWS)))


def test_default_priors_follow_the_unit_of_time():
    def priors(unit):
        formula = f"Surv(lower * {unit}, upper * {unit}, type='interval2') ~ x"
        (held,) = owners(regression(formula, ROWS, "lognormal"))
        return np.array([(x.mean, x.sd) for x in held.specification.priors[0]])

    assert priors(365) - priors(1) == pytest.approx(np.array([[np.log(365), 0], [0, 0], [0, 0]]))


@pytest.mark.parametrize(
    ("family", "outcome"), [("weibull", "Surv(time, event)"), ("gaussian", "time | cens(word)")]
)
def test_a_saved_result_predicts_without_censoring(tmp_path, family, outcome):
    job = {"sub_posteriors": [regression(f"{outcome} ~ x", ROWS, family)], "draws": 1_000}
    mcfusion.fuse(job | {"seed": 1}, local=True).save(tmp_path)
    result = mcfusion.Result.load(tmp_path)
    intercept, slope, sigma = result.values.T
    mean = LAWS[family](intercept + 2 * slope, sigma).mean().mean()
    assert result.predict({"x": [2]})["mean"][0] == pytest.approx(mean)
    assert result.document.ratios == ({"x": "time ratio"} if family == "weibull" else {})


def test_an_infinite_mean_time_is_explained():
    entry = regression("Surv(time ** 4, event) ~ x", ROWS, "loglogistic")
    result = mcfusion.fuse({"sub_posteriors": [entry], "draws": 500, "seed": 1}, local=True)
    with pytest.warns(UserWarning, match="the mean time is infinite"):
        assert result.predict({"x": [0]})["mean"][0] == np.inf


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("Surv(start, event) ~ x", "weibull", "is not above zero"),
        ("Surv(x, event) ~ 1", "weibull", "is negative"),
        ("Surv(time, start, event) ~ x", "weibull", "is not after the row's start"),
        ("Surv(time, side) ~ x", "lognormal", "is not 0 (censored) or 1"),
        ("Surv(upper, lower, type='interval2') ~ x", "weibull", "is below the row's `upper`"),
        ("Surv(x, upper, type='interval2') ~ 1", "weibull", "is negative"),
        ("Surv(lower, start, type='interval2') ~ 1", "weibull", "leave it empty"),
        ("Surv(start, upper, type='interval2') ~ 1", "weibull", "say nothing of the time"),
        ("Surv(time, event, type='left') ~ x", "weibull", INTERVALS),
        ("Surv(lower, upper, event, type='interval2') ~ x", "weibull", INTERVALS),
        (f"{INTERVALS} ~ lower", "weibull", "on both sides"),
        (f"{INTERVALS} ~ x", "cox", "use `weibull`"),
        ("Surv(time, event) ~ x + strata(word)", "loglogistic", "takes no `strata`"),
        ("time ~ x", "weibull", "`Surv(time, event)`"),
        ("time | cens(side) ~ x", "weibull", "for times write `Surv(time, event)`"),
        ("time | cens(2 * side) ~ x", "gaussian", "nor -1, 0 or 1"),
        ("time ~ cens(side)", "gaussian", "`y | cens(column)`"),
    ],
)
def test_bad_outcomes_are_refused(formula, family, message):
    assert message in refusal(regression(formula, ROWS, family))
