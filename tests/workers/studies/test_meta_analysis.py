"""Moderators, the conditional likelihood and what is reported, against independent computations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax
from statsmodels.stats.meta_analysis import effectsize_smd

from mcfusion_workers.kinds.studies.likelihoods import logistic_rows
from mcfusion_workers.kinds.studies.study import FourfoldTable
from support.harness import SIGMAS, assert_moments, fuse
from support.tables import owners, refusal, remarks

TRIALS = pd.DataFrame(
    {
        "study": list("ABCDEFGHI"),
        "estimate": [-0.9, -1.5, -0.2, 0.1, -0.7, -0.4, 0.35, -1.1, -0.05],
        "se": [0.5, 0.4, 0.2, 0.1, 0.3, 0.25, 0.22, 0.45, 0.15],
        "year": [1988, 1979, 2001, 2010, 1995, 1990, 2004, 1999, 2015],
        "design": ["open", "blind", "open", "cluster", "blind", "open", "blind", "cluster", "open"],
    }
)
X = np.column_stack([np.ones(9), TRIALS.design == "cluster", TRIALS.design == "open", TRIALS.year])
NAMES = ["mu", "C(design)[T.cluster]", "C(design)[T.open]", "year"]
COUNTS = ["events_treated", "n_treated", "events_control", "n_control"]
RARE = pd.DataFrame(
    [
        (0, 61, 4, 58),
        (2, 140, 9, 133),
        (0, 35, 0, 37),
        (3, 92, 1, 47),
        (1, 210, 12, 215),
        (9, 9, 5, 8),
    ],
    columns=COUNTS,
).assign(dose=[1.0, 2.0, 1.0, 0.0, 3.0, 0.5])


def studies(data=TRIALS, **keys):
    return {"kind": "studies", "data": data} | keys


def moments(weights, means, variances=0.0):
    """Of a mixture."""
    mean = np.sum(weights * means)
    return mean, np.sqrt(np.sum(weights * (variances + (means - mean) ** 2)))


def assert_summary(one, mean, sd):
    assert abs(one.mean - mean) < SIGMAS * one.mcse
    # These have a kurtosis below 9, so the sd's relative error is below √(2 / n).
    assert abs(one.sd / sd - 1) < SIGMAS * np.sqrt(2 / one.ess)


@pytest.mark.parametrize("columns", [1, 4])
def test_random_effects_and_all_that_is_reported_match_quadrature(columns):
    x, y, v = X[:, :columns], TRIALS.estimate.to_numpy(), TRIALS.se.to_numpy() ** 2
    prior = np.diag([0.0, 4.0, 4.0, 4.0][:columns])
    taus, log_weights, means, covariances = np.arange(0.001, 3.5, 0.002), [], [], []
    for tau in taus:
        w = 1 / (v + tau**2)
        covariances.append(np.linalg.inv(x.T * w @ x + prior))
        means.append(beta := covariances[-1] @ (x.T * w) @ y)
        squares = w @ (y - x @ beta) ** 2 + beta @ prior @ beta + (tau / 0.5) ** 2
        log_weights.append(np.log(w).sum() + np.linalg.slogdet(covariances[-1])[1] - squares)
    weights, means, covariances = (
        softmax(np.array(log_weights) / 2),
        np.array(means),
        np.array(covariances),
    )

    def linear(row):
        return means @ row, row @ covariances @ row

    keys = {"effect": "random", "prior": {"tau": {"scale": 0.5}}}
    if columns > 1:
        keys["moderators"], keys["prior"]["moderators"] = "C(design) + year", {"sd": 0.5}
    # The first table lacks a level, so the design must be agreed between them.
    run = fuse(studies(TRIALS[:3], **keys), studies(TRIALS[3:], **keys))
    assert run.summary.guarantee == "exact"
    assert list(run.draws) == [*NAMES[:columns], "tau"]
    assert_moments(run.draws["tau"], *moments(weights, taus))
    for name, row in zip(NAMES, np.eye(columns), strict=False):
        assert_moments(run.draws[name], *moments(weights, *linear(row)))
    meta, (centre, variance) = run.summary.meta_analysis, linear(x.mean(axis=0))
    assert_summary(meta.average, *moments(weights, centre, variance))
    assert_summary(meta.prediction, *moments(weights, centre, variance + taus**2))
    for level in (0.025, 0.975):
        end = meta.prediction.quantiles[str(level)]
        below = weights @ stats.norm.cdf(end, centre, np.sqrt(variance + taus**2))
        assert abs(below - level) < SIGMAS * np.sqrt(0.025 * 0.975 / meta.prediction.ess)
    w = np.diag(1 / v)
    typical = (9 - columns) / np.trace(w - w @ x @ np.linalg.inv(x.T @ w @ x) @ x.T @ w)
    assert_summary(meta.i_squared, *moments(weights, taus**2 / (taus**2 + typical)))
    for i, study in enumerate(meta.studies):
        (mean, variance), own = linear(x[i]), taus**2 / (taus**2 + v[i])
        shrunken = own * y[i] + (1 - own) * mean, own * v[i] + (1 - own) ** 2 * variance
        assert_summary(study.shrunken, *moments(weights, *shrunken))
        if columns > 1:
            assert_summary(study.fitted, *moments(weights, mean, variance))


def test_a_common_effect_with_moderators_is_weighted_least_squares():
    fit = sm.WLS(TRIALS.estimate.to_numpy(), X, TRIALS.se**-2).fit(cov_type="fixed scale")
    run = fuse(studies(moderators="~ C(design) + year"))
    assert run.summary.guarantee == "exact"
    for name, mean, sd in zip(NAMES, fit.params, fit.bse, strict=True):
        assert_moments(run.draws[name], mean, sd)
    assert run.summary.meta_analysis.prediction is None
    sharper = studies(TRIALS.assign(se=TRIALS.se / 2), moderators="C(design) + year")
    assert f"Q is {4 * fit.ssr:.1f} on 5 degrees" in remarks(owners(sharper))


def test_a_moderated_study_has_the_derivatives_of_its_density():
    held = owners(studies(moderators="I(year - 2000)", effect="random"))[1]
    point, steps = np.array([0.2, 0.03, 0.4]), 1e-6 * np.eye(3)
    slopes = (held.log_density(point + steps) - held.log_density(point - steps)) / 2e-6
    np.testing.assert_allclose(held.expand(point).gradient, slopes, rtol=1e-6)
    bends = [held.expand(point + h).gradient - held.expand(point - h).gradient for h in steps]
    np.testing.assert_allclose(held.expand(point).hessian, np.array(bends) / 2e-6, rtol=1e-6)


def conditional_log_likelihood(a, n, c, m, theta):
    """From the definition: a sum over every table with these margins."""
    j = np.arange(max(0, a + c - m), min(n, a + c) + 1)
    ways = -sum(gammaln(cell + 1) for cell in (j, n - j, a + c - j, m - a - c + j))
    return ways[j == a][0] - logsumexp(ways + (j - a) * np.asarray(theta)[..., None], axis=-1)


@pytest.mark.parametrize(
    "counts",
    [
        (0, 61, 4, 58),
        (9, 9, 5, 8),
        (1, 2, 1, 2),
        (30, 40, 3, 900),
        (505, 88_391, 499, 88_391),
        (3, 10**7, 40, 50),
    ],
)
def test_a_table_is_a_sum_of_logistic_trials(counts):
    a, n, c, m = counts
    rows = logistic_rows(FourfoldTable(a, n - a, c, m - c), np.ones(1))
    theta = np.linspace(-20, 8, 15)
    eta = theta[:, None] + rows.offset
    values = eta @ rows.totals - np.logaddexp(0, eta).sum(axis=1)
    assert np.ptp(values - conditional_log_likelihood(*counts, theta)) < 1e-6


def rare_tables(theta):
    return np.array([conditional_log_likelihood(*row, theta) for row in RARE[COUNTS].to_numpy()])


def test_the_conditional_likelihood_with_a_common_effect():
    mu = np.linspace(-5, 3, 2001)
    run = fuse(studies(RARE, likelihood="conditional"))
    assert (run.summary.guarantee, run.summary.warnings) == ("exact", [])
    assert_moments(run.draws["mu"], *moments(softmax(rare_tables(mu).sum(axis=0)), mu))
    assert run.summary.ratios == {"mu": "odds ratio"}
    assert not any("0.5 added" in note for note in run.summary.notes)


def test_the_conditional_likelihood_with_a_moderator():
    mu, slope = np.meshgrid(np.linspace(-6, 8, 200), np.linspace(-6, 2, 200))
    rows = zip(RARE[COUNTS].to_numpy(), RARE.dose, strict=True)
    weights = softmax(sum(conditional_log_likelihood(*row, mu + slope * x) for row, x in rows))
    run = fuse(studies(RARE, likelihood="conditional", moderators="dose"))
    assert_moments(run.draws["mu"], *moments(weights, mu))
    assert_moments(run.draws["dose"], *moments(weights, slope))


@pytest.mark.parametrize("method", ["auto", "smc"])
@pytest.mark.slow
def test_the_conditional_likelihood_with_random_effects(method):
    mu, tau = np.meshgrid(np.linspace(-6, 5, 111), np.arange(0.02, 5, 0.04))
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(61)
    theta, grid = mu[..., None] + tau[..., None] * nodes, np.linspace(-90, 90, 18_001)
    joint = np.exp([np.interp(theta, grid, row) for row in rare_tables(grid)]) * node_weights
    marginal = joint.sum(axis=-1)
    weights = softmax(np.log(marginal).sum(axis=0) - (mu / 2) ** 2 / 2 - tau**2 / 2)
    prior = {"mu": {"sd": 2}, "tau": {"scale": 1}}
    entry = studies(RARE, likelihood="conditional", effect="random", prior=prior)
    run = fuse(entry, method=method, draws=4000)
    assert run.summary.guarantee == ("exact" if method == "auto" else "consistent")
    assert any("relative error" in line for line in run.summary.assumptions)
    for name, values in {"mu": mu, "tau": tau}.items():
        assert_moments(run.draws[name], *moments(weights, values), run.summary.parameters[name].ess)
    reported = run.summary.meta_analysis.studies
    for study, own, total in zip(reported, joint, marginal, strict=True):
        assert_summary(study.shrunken, *moments((weights / total)[..., None] * own, theta))
    assert (reported[2].estimate, reported[2].weight) == (None, 0)


def test_the_conditional_likelihood_is_suggested_only_for_sparse_cells():
    assert "Consider `likelihood: conditional`" in remarks(owners(studies(RARE)))
    assert "conditional" not in remarks(owners(studies(RARE + 8 * np.array([1, 2, 1, 2, 0]))))


def test_mean_differences():
    arms = [
        [21.3, 18.2, 25.0],
        [6.1, 5.2, 7.7],
        [40, 22, 135],
        [24.9, 19.0, 26.1],
        [5.5, 6.0, 8.1],
        [38, 25, 131],
    ]
    keys = [f"{x}_{arm}" for arm in ("treated", "control") for x in ("mean", "sd", "n")]
    table, arms = pd.DataFrame(dict(zip(keys, arms, strict=True))), np.array(arms)

    def figures(**keys):
        held = owners(studies(table, **keys))
        return np.array([(x.estimate, x.se) for x in held[0].specification.studies.values()]).T

    difference, se = figures()
    np.testing.assert_allclose(difference, arms[0] - arms[3])
    welch = stats.ttest_ind_from_stats(*arms, equal_var=False)
    np.testing.assert_allclose(difference / se, welch.statistic)
    # statsmodels approximates the correction for bias, and divides by n − 3.94 in the variance.
    g, variance = effectsize_smd(*arms)
    np.testing.assert_allclose(
        figures(measure="standardized_mean_difference"), [g, variance**0.5], rtol=2e-3
    )


ONE_SIDED = RARE[:3].assign(events_treated=0)


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ([studies(moderators="yaer")], "did you mean `year`"),
        ([studies(moderators="estimate ~ year")], "moderators: takes only the right side"),
        ([studies(moderators="0 + design")], "moderators: needs its intercept"),
        ([studies(moderators="(1 | design)")], "moderators: cannot have a group term"),
        ([studies(moderators="year +* se")], "moderators: cannot read the terms"),
        ([studies(moderators=".")], "moderators: cannot use `.`"),
        ([studies(TRIALS.assign(tau=TRIALS.year), moderators="tau")], "`I(tau)`"),
        ([studies(TRIALS.replace({1995: np.nan}), moderators="year")], "`E` has no `year`"),
        ([studies(moderators="year + I(year - 2000)")], "the moderators are collinear"),
        ([studies(moderators="year"), studies()], "[1].moderators"),
        ([studies(prior={"moderators": {"sd": 1}})], "there are no `moderators`"),
        ([studies(estimate="estimate", likelihood="conditional")], "from 2×2 counts"),
        ([studies(RARE, measure="log_risk_ratio", likelihood="conditional")], "log odds ratios"),
        ([studies(ONE_SIDED, likelihood="conditional")], "set `prior.mu`"),
        ([studies(RARE[2:3], likelihood="conditional")], "no study has both"),
        ([studies(RARE, measure="mean_difference", events_treated="dose")], "is for means"),
    ],
)
def test_faults_are_explained(entries, words):
    assert words in refusal(*entries)


def test_an_answer_that_only_the_prior_limits_gets_a_warning():
    entry = studies(ONE_SIDED, likelihood="conditional", prior={"mu": {"sd": 2}})
    assert "Only the prior limits `mu`" in remarks(owners(entry))


@pytest.mark.slow
def test_a_thousand_studies_are_exact():
    rng = np.random.default_rng(0)
    se = rng.uniform(0.1, 0.5, 1_000)
    y = rng.normal(0.2, np.hypot(se, 0.3))
    entry = studies(pd.DataFrame({"estimate": y, "se": se}), effect="random")
    summary, found = fuse(entry | {"prior": {"tau": {"scale": 0.5}}}, draws=3_000)
    assert summary.guarantee == "exact"
    taus = np.linspace(0.2, 0.4, 400)
    w = 1 / (se**2 + taus[:, None] ** 2)
    means, variances = w @ y / w.sum(1), 1 / w.sum(1)
    squares = (w * (y - means[:, None]) ** 2).sum(1) + (taus / 0.5) ** 2
    weights = softmax((np.log(w).sum(1) + np.log(variances) - squares) / 2)
    assert_moments(found["tau"], *moments(weights, taus))
    assert_moments(found["mu"], *moments(weights, means, variances))
