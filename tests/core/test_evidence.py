"""The result's `evidence`, against integrals of SciPy's normalised densities."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, log_softmax, logsumexp

from mcfusion_core import engine
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.model.evidence import Constants
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.kinds.loading import load
from support.harness import SIGMAS, density, fuse, problem_of
from support.tables import regression

METHODS = ("envelope", "smc")
GENERATOR = np.random.default_rng(4)
ROWS = pd.DataFrame(
    {
        "x": np.tile([-1.0, 0.5, 2.0], 8),
        "o": np.repeat([0.3, 0.8], 12),
        "w": GENERATOR.integers(1, 4, 24),
        "n": GENERATOR.integers(5, 9, 24),
        "k": GENERATOR.integers(0, 6, 24),
        "hit": GENERATOR.integers(0, 2, 24),
        "level": GENERATOR.integers(0, 3, 24),
        "y": GENERATOR.gamma(4, 0.5, 24),
        "g": np.repeat(list("abcdef"), 4),
        "h": np.tile(list("pqrs"), 6),
    }
)
X, OFFSET, W, N, K, HIT, LEVEL, Y = ROWS.iloc[:, :8].to_numpy(float).T
NORMAL, HALF = stats.norm(0, 2).logpdf, stats.halfnorm(0, 1).logpdf


def integral(log_density, *ranges, nodes=48):
    """By Gauss-Legendre rules. Each argument of `log_density` is a column of points."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    axes = [(lower + upper + (upper - lower) * places) / 2 for lower, upper in ranges]
    logs = sum(np.meshgrid(*(np.log(weights * (upper - lower) / 2) for lower, upper in ranges)))
    values = log_density(*(axis.reshape(-1, 1) for axis in np.meshgrid(*axes)))
    return logsumexp(values.ravel() + logs.ravel())


def total(log_probabilities):
    return log_probabilities @ W[:, None]


def assert_evidence(truth, entry, methods=METHODS, **settings):
    for method in methods:
        summary = fuse(entry, method=method, draws=4_000, **settings).summary
        assert abs(summary.evidence.log - truth) < SIGMAS * summary.evidence.se < 0.15, method
        assert summary.diagnostics["log_evidence"] == summary.evidence.log
    return summary


def model(formula, family, data=ROWS, **keys):
    return regression(formula, data, family, **{"weights": "w", "prior": {"sd": 2}} | keys)


def poisson(eta):
    return stats.poisson.logpmf(K, np.exp(eta))


def ordinal(eta, first, second):
    chances = np.choose(LEVEL.astype(int), [first - eta, second - eta, np.inf])
    below = np.choose(LEVEL.astype(int), [-np.inf, first - eta, second - eta])
    return np.log(expit(chances) - expit(below))


def negative_binomial(eta, dispersion):
    return stats.nbinom.logpmf(K, 1 / dispersion, 1 / (1 + dispersion * np.exp(eta)))


@pytest.mark.parametrize(
    ("outcome", "family", "keys", "rows"),
    [
        ("k", "poisson", {}, poisson),
        ("hit", "bernoulli", {}, lambda eta: stats.bernoulli.logpmf(HIT, expit(eta))),
        ("k", "binomial", {"trials": "n"}, lambda eta: stats.binom.logpmf(K, N, expit(eta))),
        (
            "cbind(k, n - k)",
            "binomial",
            {"link": "probit"},
            lambda eta: stats.binom.logpmf(K, N, stats.norm.cdf(eta)),
        ),
    ],
)
@pytest.mark.parametrize("shards", [1, 5])
def test_merged_rows_keep_their_constants(outcome, family, keys, rows, shards):
    def joint(a, b):
        return total(rows(a + b * X + OFFSET)) + NORMAL(a) + NORMAL(b)

    truth = integral(joint, (-3, 2), (-1.5, 1.5), nodes=120)
    assert_evidence(truth, model(f"{outcome} ~ x + offset(o)", family, shards=shards, **keys))


@pytest.mark.parametrize(
    ("outcome", "family", "rows"),
    [
        ("y", "gaussian", lambda eta, s: stats.norm.logpdf(Y, eta, s)),
        ("y", "student_t", lambda eta, s: stats.t.logpdf(Y, 4, eta, s)),
        ("y", "gamma", lambda eta, s: stats.gamma.logpdf(Y, 1 / s, scale=s * np.exp(eta))),
        ("k", "negative_binomial", negative_binomial),
    ],
)
def test_families_with_a_scale(outcome, family, rows):
    entry = model(f"{outcome} ~ 1 + offset(o)", family, shards=2)
    scale = stats.halfnorm(0, problem_of(entry).priors[-1].sd)

    def joint(a, s):
        return total(rows(a + OFFSET, s)) + NORMAL(a) + scale.logpdf(s)

    truth = integral(joint, (-1.5, 3), (0, 3), nodes=160)
    assert_evidence(truth, entry, METHODS if family == "gaussian" else ["smc"])


def test_thresholds_have_a_prior_only_in_order():
    def joint(b, first, gap):
        prior = NORMAL(b) + NORMAL(first) + NORMAL(first + gap) + np.log(2)
        return total(ordinal(b * X + OFFSET, first, first + gap)) + prior

    truth = integral(joint, (-1.5, 1.5), (-2.5, 2), (0, 3.5), nodes=36)
    assert_evidence(truth, model("level ~ x + offset(o)", "ordinal", levels=[0, 1, 2]))


def test_categories():
    def joint(a, b):
        logs = log_softmax([0 * a * X, a + OFFSET, b + OFFSET], axis=0)
        return total(np.choose(LEVEL.astype(int), logs)) + NORMAL(a) + NORMAL(b)

    truth = integral(joint, (-3, 2), (-3, 2))
    assert_evidence(truth, model("level ~ 1 + offset(o)", "categorical", levels=[0, 1, 2]))


def test_cox_has_the_evidence_of_its_partial_likelihood():
    def joint(b):
        eta = b * X + OFFSET
        at_risk = (W * np.exp(eta)) @ (N[:, None] >= N)
        return total(HIT * (eta - np.log(at_risk))) + NORMAL(b)

    entry = model("Surv(n, hit) ~ x + offset(o)", "cox", ties="breslow", shards=2)
    assert_evidence(integral(joint, (-2, 2)), entry)


def test_default_priors_give_one_evidence_in_any_units():
    a, b = problem_of(entry := model("k ~ x", "poisson", prior=None)).priors

    def joint(centre, slope):
        prior = stats.norm.logpdf(centre, a.mean, a.sd) + stats.norm.logpdf(slope, 0, b.sd)
        return total(poisson(centre + slope * (X - a.shift["x"]))) + prior

    truth = integral(joint, (0, 2), (-1, 1))
    for x in (X, 2000 + X / 100):
        assert_evidence(truth, entry | {"data": ROWS.assign(x=x)})


def test_sparse_levels_that_have_tables():
    sizes = 2 + np.arange(40) % 5
    events = np.where(np.arange(40) % 2, 0, sizes // 2)
    table = pd.DataFrame({"g": range(40), "n": sizes, "k": events})
    places, weights = np.polynomial.hermite_e.hermegauss(300)

    def joint(a):
        first = stats.binom.logpmf(events[0], sizes[0], expit(a))
        others = stats.binom.pmf(events[1:], sizes[1:], expit(a + 4 * places)[..., None])
        logs = np.log(weights @ others / weights.sum()).sum(1, keepdims=True)
        return first + logs + stats.norm.logpdf(a, 0, 4)

    entry = regression("k ~ C(g)", table, "binomial", trials="n", prior={"sd": 4})
    summary = assert_evidence(integral(joint, (-8, 3)), entry, ["envelope"])
    assert summary.diagnostics["tabulated_levels"]


@pytest.mark.parametrize(("link", "methods"), [("logit", METHODS), ("probit", ["smc"])])
def test_group_intercepts(link, methods):
    places, weights = np.polynomial.hermite_e.hermegauss(150)
    inverse = expit if link == "logit" else stats.norm.cdf

    def joint(a, sd):
        chances = inverse((a + sd * places)[..., None] + OFFSET)
        groups = (W * stats.binom.logpmf(K, N, chances)).reshape(len(a), -1, 6, 4).sum(3)
        logs = logsumexp(groups, 1, weights[:, None] / weights.sum()).sum(1, keepdims=True)
        return logs + NORMAL(a) + HALF(sd)

    prior = {"sd": 2, "group_scale": 1}
    entry = model("k ~ offset(o) + (1 | g)", "binomial", trials="n", link=link, prior=prior)
    truth = integral(joint, (-3, 1), (0, 2.5), nodes=32)
    assert_evidence(truth, entry | {"shards": 4}, methods)


def test_group_intercepts_of_counts():
    places, weights = np.polynomial.hermite_e.hermegauss(150)

    def joint(a, sd):
        means = np.exp((a + sd * places)[..., None] + OFFSET)
        groups = (W * stats.poisson.logpmf(K, means)).reshape(len(a), -1, 6, 4).sum(3)
        logs = logsumexp(groups, 1, weights[:, None] / weights.sum()).sum(1, keepdims=True)
        return logs + NORMAL(a) + HALF(sd)

    entry = model("k ~ offset(o) + (1 | g)", "poisson", prior={"sd": 2, "group_scale": 1})
    assert_evidence(integral(joint, (-1.5, 2.5), (0, 2.5), nodes=32), entry | {"shards": 4})


@pytest.mark.parametrize("terms", ["(1 | g)", "(1 | g) + (1 | h)"])
def test_normal_groups_that_are_integrated_or_sampled(terms):
    prior = {"sd": 2, "group_scale": 1}
    entry = regression(f"y ~ x + {terms}", ROWS, prior=prior, shards=2)
    scale = stats.halfnorm(0, problem_of(entry).priors[-1].sd)
    alike = [np.equal.outer(*[ROWS[x].to_numpy()] * 2) for x in "gh" if x in terms]

    def joint(sigma, *sds):
        covariance = 4 + 4 * np.outer(X, X) + sigma[..., None] ** 2 * np.eye(24)
        covariance += sum(sd[..., None] ** 2 * x for sd, x in zip(sds, alike, strict=True))
        logs = np.linalg.slogdet(2 * np.pi * covariance)[1] + np.linalg.solve(covariance, Y) @ Y
        return scale.logpdf(sigma) + sum(map(HALF, sds)) - logs[:, None] / 2

    assert_evidence(integral(joint, (0.3, 2.5), *[(0, 3.5)] * len(alike), nodes=20), entry)


@pytest.mark.parametrize(
    ("outcome", "family", "terms"),
    [
        ("y", "gaussian", "(x + k | g)"),
        ("k", "poisson", "(x | g) + (1 | h)"),
        ("k", "negative_binomial", "(1 | g)"),
        ("y", "gamma", "(1 | g)"),
        ("level", "ordinal", "(1 | g)"),
        ("level", "categorical", "(1 | h)"),
        ("Surv(n, hit)", "cox", "(1 | h)"),
    ],
)
def test_groups_that_cannot_differ_leave_it_as_it_was(outcome, family, terms):
    formula, keys = (
        f"{outcome} ~ x + offset(o)",
        {"levels": [0, 1, 2]} if outcome == "level" else {},
    )
    plain = fuse(model(formula, family, **keys), draws=1_000).summary.evidence
    keys |= {"prior": {"sd": 2, "group_scale": 1e-3}, "shards": 2}
    grouped = fuse(model(f"{formula} + {terms}", family, **keys), draws=1_000).summary.evidence
    assert abs(grouped.log - plain.log) < SIGMAS * np.hypot(grouped.se, plain.se) < 0.2


def test_correlations_have_the_volume_of_their_matrices():
    entry = regression("y ~ 1 + (x + k | g)", ROWS, prior={"sd": 2, "group_scale": 1})
    problem = problem_of(entry)
    normals = sum(np.log(one.sd * np.sqrt(2 * np.pi)) for one in problem.priors)
    expected = normals - 4 * np.log(2) + np.log(np.pi**2 / 2)
    assert Constants(problem).prior_mass == pytest.approx((expected, 0))
    assert Constants(problem_of(entry, parameters={"g_cor[1,x]": {"lower": 0}})).prior_mass is None


@pytest.mark.parametrize(
    ("formula", "family", "bounds"),
    [
        ("k ~ x", "poisson", {"x": (0.3, 1)}),
        ("k ~ x", "poisson", {"x": (0.3, 1), "Intercept": (-1, 0.5)}),
        ("level ~ x", "ordinal", {"threshold[0|1]": (0, 9)}),
    ],
)
def test_bounds_cut_the_prior(formula, family, bounds):
    entry = model(
        formula, family, prior=None, **{"levels": [0, 1, 2]} if "level" in formula else {}
    )
    parameters = {x: {"lower": a, "upper": b} for x, (a, b) in bounds.items()}
    cut = problem_of(entry, parameters=parameters)
    draws, generator = {}, np.random.default_rng(1)
    for one in sorted(cut.priors, key=lambda one: bool(one.shift)):
        shift = sum(weight * draws[name] for name, weight in one.shift.items())
        draws[one.parameter] = generator.normal(one.mean, one.sd, 10**6) - shift
    if family == "ordinal":
        names = [name for name in draws if name != "x"]
        draws.update(zip(names, np.sort([draws[name] for name in names], axis=0), strict=True))
    inside = np.all([(a < draws[x]) & (draws[x] < b) for x, (a, b) in bounds.items()], axis=0)
    (mass, variance), (whole, _) = (Constants(x).prior_mass for x in (cut, problem_of(entry)))
    assert abs(mass - whole - np.log(inside.mean())) < SIGMAS * (variance + 1 / inside.sum()) ** 0.5


@pytest.mark.parametrize(
    ("settings", "prior", "methods"),
    [
        ({"prior": {"log_density": "7 - x^2/8", "included": "none"}}, NORMAL, METHODS),
        ({"prior": {"log_density": "-abs(x)", "included": "none"}}, stats.laplace.logpdf, ["smc"]),
        ({"parameters": {"x": {"lower": 0, "upper": 2}}}, stats.uniform(0, 2).logpdf, ["smc"]),
    ],
)
def test_the_users_own_prior_is_normalised(settings, prior, methods):
    truth = integral(lambda b: total(poisson(b * X)) + prior(b), (0, 2))
    assert_evidence(truth, model("k ~ 0 + x", "poisson", prior="flat"), methods, **settings)


def test_no_envelope_drops_a_prior_on_the_log_of_an_sd():
    def joint(a, s):
        return total(stats.norm.logpdf(Y, a, s)) + NORMAL(a) + stats.lognorm.logpdf(s, 0.1)

    prior = {"log_density": "-log(sigma) - 50*log(sigma)^2", "included": "none"}
    truth = integral(joint, (1, 3), (0.5, 1.7))
    assert_evidence(truth, model("y ~ 1", "gaussian"), ["auto"], prior=prior)


STUDIES = pd.DataFrame({"a": [3, 0, 9, 4], "m": [20, 15, 40, 12], "c": [6, 2, 8, 9]})
ESTIMATES = pd.DataFrame({"y": Y, "se": 0.2 + W / 5, "x": X})


@pytest.mark.parametrize("count", [6, 24])
@pytest.mark.parametrize("effect", ["common", "random"])
def test_meta_analyses(count, effect):
    table, random = ESTIMATES[:count], effect == "random"

    def joint(mu, tau=None):
        logs = stats.norm.logpdf(table.y, mu, np.hypot(table.se.to_numpy(), tau if random else 0))
        return logs.sum(1, keepdims=True) + NORMAL(mu - 1) + (HALF(tau) if random else 0)

    prior = {"mu": {"mean": 1, "sd": 2}} | ({"tau": {"scale": 1}} if random else {})
    entry = {"kind": "studies", "data": table, "estimate": "y", "se": "se", "effect": effect}
    truth = integral(joint, (-2, 6), *[(0, 4)] * random, nodes=200)
    summary = fuse(entry | {"prior": prior}, method="envelope").summary
    assert summary.evidence.log == pytest.approx(truth, abs=SIGMAS * summary.evidence.se + 1e-6)
    assert_evidence(truth, entry | {"prior": prior}, ["smc"])


@pytest.mark.parametrize("effect", ["common", "random"])
def test_tables_given_their_margins(effect):
    places, weights = np.polynomial.hermite_e.hermegauss(60)
    prior = {"mu": {"sd": 2}} | ({"tau": {"scale": 1}} if effect == "random" else {})

    def joint(mu, tau=None):
        theta, logs = mu + (0 if tau is None else tau) * places, NORMAL(mu)
        for a, m, c in STUDIES.to_numpy():
            counts = np.arange(a + c + 1)
            tilted = stats.hypergeom.logpmf(counts, 2 * m, m, a + c) + theta[..., None] * counts
            logs += logsumexp(log_softmax(tilted, 2)[..., a], 1, weights / weights.sum())[:, None]
        return logs + (0 if tau is None else HALF(tau))

    columns = {"events_treated": "a", "n_treated": "m", "events_control": "c", "n_control": "m2"}
    entry = {"kind": "studies", "data": STUDIES.assign(m2=STUDIES.m), "effect": effect} | columns
    truth = integral(joint, (-5, 4), *[(0, 4)] * (effect == "random"))
    assert_evidence(truth, entry | {"likelihood": "conditional", "prior": prior})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("entry", "settings"),
    [
        (model("k ~ x", "poisson", prior="flat"), {}),
        (model("k ~ x", "poisson"), {"sub_posteriors": [density("-x^2")]}),
        (
            model("k ~ x", "poisson", prior=None),
            {"prior": {"log_density": "x", "included": "none"}},
        ),
        ({"kind": "studies", "data": ESTIMATES, "estimate": "y", "se": "se"}, {}),
    ],
)
def test_there_is_none_if_a_constant_is_infinite_or_unknown(method, entry, settings):
    assert fuse(entry, method=method, draws=200, **settings).summary.evidence is None


@pytest.mark.parametrize("tempered", [False, True])
def test_weights_with_a_long_tail_leave_none_after_tempering(monkeypatch, tempered):
    if tempered:
        monkeypatch.setattr("mcfusion_core.smc.proposals.importance._MIN_TRIAL_DRAWS", np.inf)
    monkeypatch.setattr("mcfusion_core.smc.samplers.sampler.weights_are_reliable", lambda _: False)
    summary = fuse(model("k ~ x", "poisson"), method="smc", draws=200).summary
    assert "is rough" in str(summary.notes + summary.warnings)
    assert (summary.evidence is None) == tempered


def test_a_resumed_job_gives_the_same(monkeypatch):
    monkeypatch.setattr("mcfusion_core.methods.envelope.batch_draws", lambda *_: 100)
    job = parse_job({"sub_posteriors": [model("k ~ x", "poisson")], "seed": 1, "draws": 500})
    _, first, *rest, whole = engine.run(job, LocalExecutor(), load, Position())
    *_, resumed = engine.run(job, LocalExecutor(), load, Position().after(first))
    assert isinstance(rest[0], Batch)
    assert resumed.outline.evidence == whole.outline.evidence is not None
