"""Mixed models, from the table to the draws and the groups' effects."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from support.harness import SIGMAS, assert_follows, assert_moments, fuse
from support.tables import log_likelihood, owners, refusal, regression, remarks, survey

PRIOR = {"sd": 1, "group_scale": 1}
SIZES = [1, 2, 4, 5]
PRIOR_DRAWS = 400_000


def clinics(sizes=SIZES, seed=0) -> pd.DataFrame:
    """The first group has one row, and the second no events."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=len(g))
    eta = 0.5 * x + rng.normal(size=len(sizes))[g]
    return pd.DataFrame(
        {
            "g": g,
            "h": np.arange(len(g)) % 2,
            "x": x,
            "y": rng.normal(eta),
            "hit": rng.binomial(1, special.expit(eta)) * (g != 1),
            "hits": rng.binomial(3, special.expit(eta)) * (g != 1),
            "calls": rng.poisson(np.exp(eta)) * (g != 1),
            "time": rng.exponential(np.exp(-eta)),
            "grade": np.digitize(eta + rng.logistic(size=len(g)), [-0.7, 0.7]),
            "n": 3,
        }
    )


ROWS = clinics()


class PriorDraws(dict):
    """Draws of every parameter and effect from the prior, to be weighted by a likelihood."""

    def __init__(self):
        super().__init__()
        self.rng = np.random.default_rng(0)

    def normal(self, name):
        self[name] = self.rng.standard_normal(PRIOR_DRAWS)
        return self[name][:, None]

    def half_normal(self, name, scale=1):
        self[name] = scale * np.abs(self.rng.standard_normal(PRIOR_DRAWS))
        return self[name][:, None]

    def effects(self, factor, term="1"):
        """Each row's."""
        levels = range(ROWS[factor].max() + 1)
        standard = self.rng.standard_normal((PRIOR_DRAWS, len(levels)))
        effects = self.half_normal(f"{term}|{factor}_sigma") * standard
        self.update({f"{term}|{factor}[{level}]": effects[:, level] for level in levels})
        return effects[:, ROWS[factor]]

    def slope(self, suffix=""):
        return self.normal(f"x{suffix}") * ROWS.x.values + self.effects("g", f"1{suffix}")

    def eta(self, suffix=""):
        return self.normal(f"Intercept{suffix}") + self.slope(suffix)


def logistic(eta, events=ROWS.hit, trials=1):
    return events.values * eta - trials * np.logaddexp(0, eta)


def normal(prior, *factors):
    """Only the sds are weighted. The rest are moved to their posterior given those, exactly."""
    sigma = prior.half_normal("sigma", 2.5 * ROWS.y.std(ddof=0))
    simulated = prior.rng.normal(prior.eta() + sum(map(prior.effects, factors)), sigma)
    columns = {"Intercept": (np.ones(len(ROWS)), 1), "x": (ROWS.x, 1)}
    for factor in ("g", *factors):
        sd = prior[f"1|{factor}_sigma"]
        columns |= {f"1|{factor}[{j}]": (ROWS[factor] == j, sd) for j in ROWS[factor].unique()}
    design = np.array([column for column, _ in columns.values()], float).T
    variances = np.column_stack(np.broadcast_arrays(*(sd**2 for _, sd in columns.values())))
    gram = (design * variances[:, None]) @ design.T + sigma[..., None] ** 2 * np.eye(len(ROWS))
    solved = np.linalg.solve(gram, np.stack(np.broadcast_arrays(ROWS.y, simulated), 2))
    for name, move in zip(columns, (variances * (solved @ [1, -1] @ design)).T, strict=True):
        prior[name] = prior[name] + move
    return -(np.linalg.slogdet(gram)[1] + solved[..., 0] @ ROWS.y.values)[:, None] / 2


def ordinal(prior):
    cuts = np.sort(prior.rng.standard_normal((PRIOR_DRAWS, 2)))
    prior.update({"threshold[0|1]": cuts[:, 0], "threshold[1|2]": cuts[:, 1]})
    cuts, eta = np.pad(cuts, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf)), prior.slope()
    return np.log(np.subtract(*(special.expit(cuts[:, ROWS.grade + k] - eta) for k in (1, 0))))


def categorical(prior):
    etas = np.stack([np.zeros((PRIOR_DRAWS, len(ROWS))), prior.eta("[1]"), prior.eta("[2]")], 2)
    return special.log_softmax(etas, 2)[:, ROWS.index, ROWS.grade]


def cox(prior):
    eta = prior.slope()
    at_risk = ROWS.time.values[:, None] >= ROWS.time.values
    return ROWS.hit.values * (eta - np.log(np.exp(eta) @ at_risk))


def poisson(eta):
    return ROWS.calls.values * eta - np.exp(eta)


# The formula, family and keys; the guarantee; and each row's log likelihood.
MODELS = {
    "logistic": (("hit ~ x + (1 | g)", "bernoulli", {}), "exact", lambda p: logistic(p.eta())),
    "binomial": (
        ("hits ~ x + (1 | g)", "binomial", {"trials": "n"}),
        "exact",
        lambda p: logistic(p.eta(), ROWS.hits, 3),
    ),
    "poisson": (("calls ~ x + (1 | g)", "poisson", {}), "exact", lambda p: poisson(p.eta())),
    "normal": (("y ~ x + (1 | g)", "gaussian", {}), "exact", normal),
    "normal, crossed": (
        ("y ~ x + (1 | g) + (1 | h)", "gaussian", {}),
        "exact",
        lambda p: normal(p, "h"),
    ),
    "logistic, crossed": (
        ("hit ~ x + (1 | h) + (1 | g)", "bernoulli", {}),
        "consistent",
        lambda p: logistic(p.eta() + p.effects("h")),
    ),
    "poisson, slopes": (
        ("calls ~ x + (1 + x || g)", "poisson", {}),
        "consistent",
        lambda p: poisson(p.eta() + p.effects("g", "x") * ROWS.x.values),
    ),
    "probit": (
        ("hit ~ x + (1 | g)", "bernoulli", {"link": "probit"}),
        "consistent",
        lambda p: special.log_ndtr((2 * ROWS.hit.values - 1) * p.eta()),
    ),
    "ordinal": (("grade ~ x + (1 | g)", "ordinal", {}), "consistent", ordinal),
    "categorical": (("grade ~ x + (1 | g)", "categorical", {}), "consistent", categorical),
    "cox": (("Surv(time, hit) ~ x + (1 | g)", "cox", {}), "consistent", cox),
}


@pytest.mark.parametrize("case", MODELS)
@pytest.mark.slow
def test_parameters_and_effects_match_importance_sampling_from_the_prior(case):
    (formula, family, keys), guarantee, row_terms = MODELS[case]
    entry = regression(formula, ROWS, family, shards=2, prior=PRIOR, **keys)
    summary = fuse(entry, draws=10_000 if guarantee == "exact" else 2_000).summary
    assert summary.guarantee == guarantee and not summary.warnings
    prior = PriorDraws()
    with np.errstate(all="ignore"):
        weights = special.softmax(row_terms(prior).sum(1))
    found = summary.parameters | {f"{x.term}|{x.factor}[{x.level}]": x for x in summary.groups}
    assert found.keys() == prior.keys()
    for name, values in prior.items():
        one, mean = found[name], weights @ values
        squares = (values - mean) ** 2
        variance, draws = weights @ squares, (one.sd / one.mcse) ** 2
        assert abs(one.mean - mean) < SIGMAS * np.sqrt(weights**2 @ squares + one.mcse**2), name
        error = np.sqrt((weights**2 + weights / draws) @ (squares - variance) ** 2)
        assert abs(one.sd**2 - variance) < SIGMAS * error, name


@pytest.mark.slow
def test_a_spread_with_its_mass_at_zero_follows_its_posterior():
    table = pd.DataFrame({"g": range(30), "hits": 20, "n": 50})
    entry = regression("hits ~ (1 | g)", table, "binomial", trials="n", prior=PRIOR)
    run = fuse(entry, draws=20_000)
    a, sd = np.linspace(-0.8, 0, 161)[:, None], (np.arange(600) + 0.5) / 1_500
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    chances = special.expit(a[..., None] + sd[:, None] * nodes)
    log_density = 30 * np.log(stats.binom.pmf(20, 50, chances) @ weights) - (a**2 + sd**2) / 2
    mass = special.softmax(log_density).sum(0)
    assert run.summary.guarantee == "exact" and mass.argmax() == 0
    cdf = np.append(0, mass.cumsum())
    assert_follows(run.draws["1|g_sigma"], lambda x: np.interp(x, np.arange(601) / 1_500, cdf))


def test_a_plain_normal_regression_is_exact():
    """Under flat priors, a coefficient has a t with n − 3 degrees."""
    table = survey(40)
    run = fuse(regression("y ~ x", table, prior="flat", shards=3), draws=20_000)
    fit = stats.linregress(table.x, table.y)
    assert run.summary.guarantee == "exact"
    assert_follows(run.draws["x"], stats.t(37, fit.slope, fit.stderr * (38 / 37) ** 0.5).cdf)


def test_correlated_slopes_have_the_multivariate_normal_likelihood():
    table = clinics([1, 3, 8, 8, 20])
    held = owners(regression("y ~ x + (x | g)", table, shards=3))
    names = ("Intercept", "x", "sigma", "1|g_sigma", "x|g_sigma", "g_cor[1,x]")
    assert held[0].description.parameters == names
    points = [[0, 0, 1, 1, 1, 0], [0.3, 0.5, 0.8, 0.4, 2, -0.9], [-1, 1, 2, 1e-6, 0.1, 0.5]]
    design, together = np.c_[np.ones(len(table)), table.x], table.g.values == table[["g"]].values
    truth = [
        stats.multivariate_normal.logpdf(
            table.y,
            design @ [a, b],
            sigma**2 * np.eye(len(table))
            + together * (design @ [[s * s, r * s * t], [r * s * t, t * t]] @ design.T),
        )
        for a, b, sigma, s, t, r in points
    ]
    np.testing.assert_allclose(log_likelihood(held, points), np.subtract(truth, truth[0]), 1e-9)


@pytest.mark.parametrize(
    ("outcome", "family", "law"),
    [
        ("time", "gamma", lambda eta, s: stats.gamma(1 / s, scale=s * np.exp(eta)).logpdf),
        ("y", "student_t", lambda eta, s: stats.t(4, eta, s).logpdf),
        (
            "calls",
            "negative_binomial",
            lambda eta, s: stats.nbinom(1 / s, 1 / (1 + s * np.exp(eta))).logpmf,
        ),
    ],
)
def test_quadrature_converges_to_the_integral_over_correlated_effects(outcome, family, law):
    keys = {"df": 4} if family == "student_t" else {}
    held = owners(regression(f"{outcome} ~ x + (x | g)", ROWS, family, shards=2, **keys))
    points = np.array([[0, 0, 1, 1, 1, 0], [0.3, 0.5, 0.8, 0.4, 0.7, -0.6]])
    u, v = (x.reshape(-1, 1) for x in np.meshgrid(*[np.linspace(-7, 7, 141)] * 2))
    truth = []
    for a, b, scale, s, t, r in points:
        eta = a + s * u + (b + t * (r * u + (1 - r**2) ** 0.5 * v)) * ROWS.x.values
        groups = law(eta, scale)(ROWS[outcome].values) @ np.eye(len(SIZES))[ROWS.g]
        truth.append(special.logsumexp(groups - (u**2 + v**2) / 2, axis=0).sum())
    found = sum(one.log_density_at_order(points, 43) for one in held)
    assert np.diff(found) == pytest.approx(np.diff(truth), abs=1e-4)


@pytest.mark.parametrize("shards", [1, 7])
@pytest.mark.parametrize("term", ["1", "0 + x"])
def test_ordinal_groups_have_the_integral_of_their_chances(term, shards):
    """With its constant, at close thresholds and far in both tails. Some rows are merged."""
    table = clinics([1, 2, 6, 9]).assign(x=lambda t: t.x.round() + 0.5, o=lambda t: t.h / 3)
    table = pd.concat([table.assign(grade=table.index % 4), table[4:]])
    formula = f"grade ~ x + offset(o) + ({term} | g)"
    held = owners(regression(formula, table, "ordinal", shards=shards))
    points = np.array(
        [
            [0.5, -1, 0, 1, 0.8],
            [-1, 0.3, 0.3 + 1e-12, 2, 0.5],
            [400, -1, 0, 1, 0.3],
            [0.2, -900, -899, 750, 0.4],
            [0.5, -1, 0, 1, 1e-9],
        ]
    )
    u, step = np.linspace(-12, 12, 2401, retstep=True)
    truth, grade = [], table.grade.values
    for beta, *cuts, sd in points:
        eta = (
            beta * table.x.values
            + table.o.values
            + sd * u[:, None] * (1 if term == "1" else table.x.values)
        )
        below, above = (np.r_[-np.inf, cuts, np.inf][grade + k] for k in (0, 1))
        rows = stats.logistic.logcdf(above - eta) + stats.logistic.logsf(below - eta)
        groups = (rows + np.log(-np.expm1(below - above))) @ np.eye(4)[table.g]
        truth.append(special.logsumexp(groups.T + stats.norm.logpdf(u), 1, step).sum())
    found = sum(one.log_density_at_order(points, 43) for one in held)
    np.testing.assert_allclose(found, truth, rtol=1e-12, atol=1e-8)
    out_of_order = np.array([[0.5, 0, -1, 1, 0.8], [0.5, 0, 0, 1, 0.8]])
    assert (sum(one.log_density(out_of_order) for one in held) == -np.inf).all()


def test_the_slope_of_a_large_group_is_integrated_whatever_its_rows_trials():
    """The product of all its logistic factors would overflow."""
    table = clinics([3_000, 2]).assign(n=lambda t: 3 + t.index % 6)
    (held,) = owners(regression("hits ~ x + (0 + x | g)", table, "binomial", trials="n"))
    points, truth = np.array([[0, 0, 1], [-0.5, 0.4, 0.3]]), []
    u, step = np.linspace(-8, 8, 2001, retstep=True)
    for a, b, sd in points:
        rows = logistic(a + (b + sd * u[:, None]) * table.x.values, table.hits, table.n.values)
        groups = rows @ np.eye(2)[table.g]
        truth.append(special.logsumexp(groups.T + stats.norm.logpdf(u), 1, step).sum())
    np.testing.assert_allclose(held.log_density_at_order(points, 43), truth, 1e-11)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("hit ~ x + (1 | g)", "bernoulli"),
        ("y ~ x + (1 | h / g)", "gaussian"),
        ("calls ~ x + (x | g) + (1 | h)", "negative_binomial"),
    ],
)
def test_the_posterior_does_not_depend_on_the_split(formula, family):
    table = clinics([1, 2, 9, 14, 30, 4]).sample(frac=1, random_state=1)
    whole = owners(regression(formula, table, family))
    points = np.random.default_rng(0).uniform(0.1, 0.7, (4, len(whole[0].description.parameters)))
    for split in ({"shards": 7}, {"shards": 60}, {"split_by": "g"}, {"split_by": "h"}):
        held = owners(regression(formula, table, family, **split))
        assert held[0].description.parameters == whole[0].description.parameters
        np.testing.assert_allclose(log_likelihood(held, points), log_likelihood(whole, points))


def test_nested_groups_are_their_own_in_each_outer_one():
    table = clinics([6] * 5).assign(gh=lambda x: x.h * 10 + x.g)
    nested, spelt = (
        owners(regression(f"y ~ {terms}", table)) for terms in ("(1 | h/g)", "(1 | h) + (1 | gh)")
    )
    assert {"1|h_sigma", "1|h:g_sigma"} < set(nested[0].description.parameters)
    points = np.random.default_rng(0).uniform(0.1, 0.7, (4, 6))
    np.testing.assert_allclose(log_likelihood(nested, points), log_likelihood(spelt, points))


def test_a_whole_site_can_be_a_group():
    table = clinics([20, 30, 25, 40, 35])
    keys = {"family": "bernoulli", "prior": PRIOR, "site_column": "site"}
    sites = [
        regression("hit ~ x + (1 | site)", rows, name=f"site {g}", **keys)
        for g, rows in table.groupby("g")
    ]
    pooled = owners(regression("hit ~ x + (1 | g)", table, "bernoulli"))
    points = [[0, 0, 1], [0.2, 0.5, 0.3]]
    np.testing.assert_allclose(
        log_likelihood(owners(*sites), points), log_likelihood(pooled, points)
    )
    groups = fuse(*sites, draws=200).summary.groups
    assert [(x.level, x.size) for x in groups[:2]] == [("site 0", 20), ("site 1", 30)]


def test_the_number_of_groups_is_no_limit():
    table = clinics([3] * 3_000)
    summary = fuse(regression("y ~ x + (1 | g)", table, shards=4), draws=200).summary
    assert summary.guarantee == "exact" and len(summary.groups) == 3_000


def test_a_job_can_ask_for_the_effects_draws_or_for_nothing_of_them():
    entry = regression("hit ~ x + (1 | g)", ROWS, "bernoulli", prior=PRIOR, shards=2)
    plain, drawn, silent = (
        fuse(entry | {"group_effects": wish}) for wish in ("summary", "draws", "none")
    )
    assert list(drawn.draws) == [*plain.draws, *(f"1|g[{g}]" for g in range(4))]
    for one in plain.summary.groups:
        assert_moments(drawn.draws[f"1|g[{one.level}]"], one.mean, one.sd, ess=5_000)
    assert not silent.summary.groups
    np.testing.assert_equal(silent.draws, plain.draws)


def test_a_group_in_two_pinned_tables_is_refused():
    entries = [
        regression("y ~ (1 | g)", ROWS[site::2], resources={f"site{site}": 1}) for site in (0, 1)
    ]
    assert "pinned rows never move" in refusal(*entries)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("(1 | n)", "same in every row"),
        ("(1 | g) + (x | g)", "has the term `1` twice"),
        ("x * (1 | g)", "can only be added"),
        ("( | g)", "write it as in `(1 + x | site)`"),
        ("(1 | ward)", "`ward`"),
        ("(1 | g:h) + (0 + x | h:g)", "same grouping in two ways"),
    ],
)
def test_a_bad_group_term_is_refused(terms, cause):
    assert cause in refusal(regression(f"y ~ {terms}", ROWS))


def test_doubtful_groups_are_remarked_on():
    table = ROWS.assign(g=np.array(["Leeds", "leeds", "York", "Hull"])[ROWS.g])
    text = remarks(owners(regression("y ~ (1 | g)", table)))
    assert "only in case, spacing, width or leading zeros" in text
    assert "set `prior.group_scale`" in text


@pytest.mark.parametrize(
    ("outcome", "family"), [("hit", "bernoulli"), ("calls", "poisson"), ("y", "gaussian")]
)
@pytest.mark.slow
def test_shards_that_differ_are_told_of_the_group_term(outcome, family):
    table = clinics([100] * 6)

    def warnings(terms, **split):
        entry = regression(f"{outcome} ~ {terms}", table, family, **split)
        return " ".join(fuse(entry, draws=300).summary.warnings)

    assert "Add a group term such as `(1 | g)`" in warnings("x", split_by="g")
    assert "shards differ" not in warnings("x + (1 | g)", split_by="g") + warnings(
        "x + C(g)", split_by="g"
    )


@pytest.mark.parametrize("shards", [2, 12, 100])
@pytest.mark.parametrize(("outcome", "family"), [("hit", "bernoulli"), ("calls", "poisson")])
def test_shards_that_are_alike_are_not(outcome, family, shards):
    terms = "x + g + h" + " + offset(log(z))" * (family == "poisson")
    entry = regression(f"{outcome} ~ {terms}", survey(600), family, shards=shards)
    assert fuse(entry, draws=300).summary.warnings == []
