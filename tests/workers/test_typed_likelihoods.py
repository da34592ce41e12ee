"""`kind: likelihood`: its answers, its evidence, its memory and its refusals."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from mcfusion_core.errors import InvalidInput
from support.harness import SIGMAS, assert_matches, assert_moments, fuse
from support.paths import ROOT
from support.tables import owners, refusal, regression, remarks, survey

PUROMYCIN = ROOT / "examples" / "data" / "puromycin.csv"
FREE, POSITIVE = {}, {"lower": 0}
NORMAL = {"mu": FREE, "sigma": POSITIVE}


def typed(log_likelihood, data, **keys):
    return {"kind": "likelihood", "log_likelihood": log_likelihood, "data": data} | keys


def prior(log_density):
    return {"log_density": log_density, "included": "none"}


@pytest.mark.parametrize("split", [{"shards": 3}, {"split_by": "conc"}])
def test_a_saturation_curve_matches_a_grid(split):
    rows = pd.read_csv(PUROMYCIN)
    axes = np.linspace(150, 290, 70), np.linspace(0.002, 0.25, 90), np.linspace(4, 60, 80)
    top, half, sigma = grid = np.meshgrid(*axes, indexing="ij")
    squares = sum(
        (y - top * x / (half + x)) ** 2 for x, y in zip(rows.conc, rows.rate, strict=True)
    )
    log = -squares / sigma**2 / 2 - len(rows) * np.log(sigma * np.sqrt(2 * np.pi))
    log += sum(stats.halfnorm.logpdf(x, 0, s) for x, s in zip(grid, (500, 1, 50), strict=True))
    weights = special.softmax(log)
    means = [(weights * x).sum() for x in grid]
    sds = [np.sqrt((weights * (x - m) ** 2).sum()) for x, m in zip(grid, means, strict=True)]

    # A name may be used before the line that defines it.
    define = {"mean": "top * share", "share": "conc / (half + conc)"}
    run = fuse(
        typed("normal_lpdf(rate | mean, sigma)", str(PUROMYCIN), define=define, **split),
        parameters=dict.fromkeys(["top", "half", "sigma"], POSITIVE),
        prior=prior("-((top/500)^2 + half^2 + (sigma/50)^2)/2"),
    )
    assert_matches(run, means, sds)
    evidence = special.logsumexp(log) + sum(np.log(x[1] - x[0]) for x in axes)
    assert abs(run.summary.evidence.log - evidence) < SIGMAS * run.summary.evidence.se
    assert run.summary.warnings == []


def test_a_family_and_its_typed_likelihood_agree():
    rows = survey()
    family = fuse(regression("calls ~ x", rows, "poisson", prior={"sd": 0.2}, shards=3)).summary
    run = fuse(
        typed("poisson_log_lpmf(calls, Intercept + slope * x)", rows, shards=3),
        parameters={"Intercept": FREE, "slope": FREE},
        prior=prior("-(Intercept^2 + slope^2) / 0.08"),
    )
    ours = run.summary
    for name, theirs in zip(run.draws, family.parameters.values(), strict=True):
        size = 1 / (1 / theirs.ess + 1 / ours.parameters[name].ess)
        assert_moments(run.draws[name], theirs.mean, theirs.sd, size)
    error = np.hypot(ours.evidence.se, family.evidence.se)
    assert abs(ours.evidence.log - family.evidence.log) < SIGMAS * error
    for left, right in zip(ours.influence.without, family.influence.without, strict=True):
        gaps = np.abs(np.subtract(left.shift, right.shift))
        assert left.reliable and (gaps < SIGMAS * np.hypot(left.error, right.error)).all()


@pytest.mark.parametrize(("gap", "warned"), [(0, False), (1, True)])
def test_shards_that_differ_are_noticed(gap, warned):
    y = np.random.default_rng(0).normal(np.repeat([0, 0, gap], 100))
    entry = typed("normal_lpdf(y, mu, sigma)", pd.DataFrame({"y": y}), shards=3)
    warnings = fuse(entry, parameters=NORMAL, draws=500).summary.warnings
    assert ["for what differs between them" in x for x in warnings] == [True] * warned


def test_both_modes_are_found_without_a_prior():
    rows = pd.DataFrame({"y": np.random.default_rng(0).normal(9, 1, 50)})
    run = fuse(typed("normal_lpdf(y, root^2, 1)", rows), parameters={"root": FREE}, draws=2000)
    share, size = (run.draws["root"] > 0).mean(), run.summary.parameters["root"].ess
    assert abs(share - 0.5) < SIGMAS * 0.5 / np.sqrt(size)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("gamma_lpdf(z, a, b * n)", lambda r, a, b: stats.gamma.logpdf(r.z, a, 0, 1 / b / r.n)),
        # The formula for its slope in `a` fails in rows without a dose.
        (
            "normal_lpdf(y, (calls / b)^a, 2)",
            lambda r, a, b: stats.norm.logpdf(r.y, (r.calls / b) ** a, 2),
        ),
        (
            "if_else(calls > 0, gamma_lccdf(calls, a, b), -a * b)",
            lambda r, a, b: np.where(r.calls > 0, stats.gamma.logsf(r.calls, a, 0, 1 / b), -a * b),
        ),
        (
            "if_else(calls == 0, -a, lognormal_lpdf(calls, a, b))",
            lambda r, a, b: np.where(r.calls, stats.lognorm.logpdf(r.calls, b, 0, np.exp(a)), -a),
        ),
    ],
)
def test_values_and_derivatives(text, truth):
    rows = survey(60)
    (held,) = owners(typed(text, rows), parameters={"a": POSITIVE, "b": POSITIVE})

    def slopes(function, point):
        return (
            np.array([function(point + h) - function(point - h) for h in 1e-4 * np.eye(2)]) / 2e-4
        )

    def total(point):
        return truth(rows, *point).sum()

    points = np.random.default_rng(0).uniform(0.8, 1.5, (100, 2))
    for count in (2, 100):
        some = points[:count]
        np.testing.assert_allclose(held.log_density(some)[-2:], [*map(total, some[-2:])])
        np.testing.assert_allclose(held.gradient(some)[-1], slopes(total, some[-1]), rtol=1e-5)
    hessian = slopes(lambda point: slopes(total, point), points[0])
    np.testing.assert_allclose(held.expand(points[0]).hessian, hessian, rtol=1e-4, atol=1e-3)


def test_memory_does_not_grow_with_rows_times_points():
    y = np.random.default_rng(0).normal(size=50_000)
    (held,) = owners(typed("normal_lpdf(y, mu, sigma)", pd.DataFrame({"y": y})), parameters=NORMAL)
    points = np.tile([0.1, 1.2], (200, 1))
    tracemalloc.start()
    values, _ = held.log_density(points), held.gradient(points)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * len(y) * len(points) / 20
    np.testing.assert_allclose(values, stats.norm.logpdf(y, 0.1, 1.2).sum())


def test_missing_rows_are_dropped_aloud_and_an_empty_shard_does_no_harm(tmp_path):
    (tmp_path / "a.csv").write_text("y,yes,unused\n1,true,\n999,false,1\n3,false,1\n")
    (tmp_path / "b.csv").write_text("y,yes,unused\n,true,1\n")
    entry = typed("normal_lpdf(y, mu + yes, sigma)", f"{tmp_path}/*.csv", missing={"y": [999]})
    held = owners(entry, parameters=NORMAL)
    assert "Dropped 2 rows of 4 for missing values (2 in `y`)" in remarks(held)
    total = sum(one.expand(np.array([0.0, 1.0])).value for one in held)
    assert total == pytest.approx(stats.norm.logpdf([0, 3]).sum())


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("poisson_lpmf(y, mu)", {}, "row 3: where `y` is 2.5, the outcome of poisson_lpmf is 2.5"),
        ("gamma_lpdf(y - 1, mu, 1)", {}, "the outcome of gamma_lpdf is 0, but must be above 0"),
        ("binomial_lpmf(n, k, mu)", {}, "binomial_lpmf is 4, but must be at most `k`"),
        ("bernoulli_logit_lpmf(n, mu)", {}, "is 2, but must be at most 1"),
        ("normal_lpdf(y, mu, y - 2)", {}, "the sigma of normal_lpdf is -1, but must be above 0"),
        ("normal_lpdf(y, mu, -1)", {}, "must be above 0"),
        ("normal_lpdf(y, mu * log(y - 2), 1)", {}, "row 2: where `y` is 1, a part of the log"),
        ("normal_lpdf(y, mu * arm, 1)", {}, "column `arm`: `a` is text"),
        ("normal_lpdf(y, mu, tau)", {}, "`tau` is both a column and a parameter"),
        ("normal_lpdf(y, mu * e, 1)", {}, "`e` is both a column and a constant"),
        ("normal_lpdf(y, n, 1)", {"define": {"n": "mu"}}, "`n` is both a column and a name under"),
        ("normal_lpdf(y, mu, sgima)", {}, "nor listed under the job's `parameters`; list it there"),
        ("normal_lpdf(y, a, 1)", {"define": {"a": "mu + b", "b": "a"}}, "by way of itself"),
        ("normal_lpdf(y, a, 1)", {"define": {"a": "mu) + (1"}}, "define.a: this is not a well-"),
        ("normal_lpdf(y, mu, 1)", {"define": {"mu": "1"}}, "`mu` is a parameter"),
        ("normal_lpdf(y, mu)", {}, "give normal_lpdf 3 argument(s)"),
        ("poisson_lpdf(n, mu)", {}, "did you mean poisson_lpmf?"),
        ("normal_lpdf(y, y > mu, 1)", {}, "may depend on columns, but not on a parameter"),
        ("normal_lpdf(y, 0, 1)", {}, "this has no parameter"),
        ("-mu^2", {}, "uses no column"),
        ("__import__('os').system('true')", {}, "is not allowed in an expression"),
        ("normal_lpdf(y, mu, 1)", {"missing": {"z": [9]}}, "there is no column `z`"),
        (
            "x0",
            {"define": {f"x{k}": f"x{k + 1} * y + sin(x{k + 1})" for k in range(60)}},
            "characters",
        ),
    ],
)
def test_refusals(tmp_path, text, keys, message):
    (path := tmp_path / "rows.csv").write_text(
        "y,n,k,arm,tau,e\n1,2,3,a,1,1\n2.5,4,3,b,1,1\n3,1,3,a,1,1\n"
    )
    parameters = dict.fromkeys(["mu", "sigma", "tau"], FREE)
    assert message in refusal(typed(text, str(path), **keys), parameters=parameters)


def test_a_nan_where_the_posterior_has_mass_names_the_row_and_the_cure():
    entry = typed("bernoulli_lpmf(y, chance)", pd.DataFrame({"y": [1, 1, 1, 1, 1]}))
    with pytest.raises(InvalidInput, match=r"probability of bernoulli_lpmf is .* `parameters`"):
        fuse(entry, parameters={"chance": FREE}, prior=prior("-chance^2"))


def test_a_row_that_no_parameters_allow_is_named():
    entry = typed("poisson_lpmf(y, rate * days)", pd.DataFrame({"y": [0, 1], "days": [0, 0]}))
    with pytest.raises(InvalidInput, match=r"row 2: where `days` is 0.* is -inf"):
        fuse(entry, parameters={"rate": POSITIVE})


def test_a_peak_where_the_likelihood_ends_asks_for_bounds():
    entry = typed("poisson_lpmf(y, rate)", pd.DataFrame({"y": [0] * 40}))
    with pytest.raises(InvalidInput, match="must be 0 or more; give the parameters' bounds"):
        fuse(entry, parameters={"rate": None})


@pytest.mark.parametrize("cells", [["1", "2", "<5"], ["2020-01-31"] * 3, pd.to_datetime([0] * 3)])
def test_no_formula_is_advised_for_a_column_that_is_not_numbers(cells):
    with pytest.raises(InvalidInput, match=r"; (correct it|convert it to numbers)$"):
        fuse(typed("normal_lpdf(y, mu, 1)", pd.DataFrame({"y": cells})), parameters={"mu": FREE})


def test_a_mixture_under_a_flat_prior_is_refused_as_improper():
    generator = np.random.default_rng(0)
    rows = pd.DataFrame({"y": np.append(generator.normal(-2, 1, 100), generator.normal(2, 1, 100))})
    mixture = "log(exp(normal_lpdf(y, a, 1))*w + exp(normal_lpdf(y, b, 1))*(1 - w))"
    with pytest.raises(InvalidInput, match="cannot be normalised, since it does not fall away"):
        fuse(typed(mixture, rows), parameters={"a": FREE, "b": FREE, "w": {"lower": 0, "upper": 1}})
