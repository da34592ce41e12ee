"""Survival times, levels, other links, amounts and weights, from the table to the draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.duration.hazard_regression import PHReg

from mcfusion_core.errors import InvalidInput
from support.harness import LEVEL, assert_follows, assert_moments, fuse
from support.tables import log_likelihood, owners, refusal, regression, remarks, survey

GRADES = ["low", "mid", "high"]
MODELS = {
    "cox": ("Surv(start, stop, hit)", "cox", {}),
    "breslow": ("Surv(stop, hit)", "cox", {"ties": "breslow"}),
    "ordinal": ("grade", "ordinal", {"levels": GRADES}),
    "categorical": ("grade", "categorical", {}),
    "probit": ("hit", "bernoulli", {"link": "probit"}),
    "cloglog": ("hits", "binomial", {"link": "cloglog", "trials": "n"}),
    "gamma": ("cost", "gamma", {}),
    "logit": ("cbind(hits, n - hits)", "binomial", {}),
    "poisson": ("calls", "poisson", {}),
    "negative_binomial": ("claims", "negative_binomial", {}),
    "gaussian": ("y", "gaussian", {}),
    "student_t": ("y", "student_t", {}),
}
EXACT = list(MODELS)[:6]


def patients(rows=300) -> pd.DataFrame:
    """Times are whole and few, so most are tied."""
    table, rng = survey(rows), np.random.default_rng(1)
    start = rng.integers(0, 3, rows)
    return table.assign(
        start=start,
        stop=start + np.ceil(rng.exponential(2 * np.exp(-0.7 * table.x))),
        grade=np.array(GRADES)[np.digitize(table.x + rng.logistic(size=rows), [-0.5, 0.5])],
        cost=rng.gamma(3, np.exp(0.5 * table.x) / 3),
        count=rng.integers(0, 4, rows),
    )


def model(case, terms, table, **keys):
    outcome, family, own = MODELS[case]
    return regression(f"{outcome} ~ {terms}", table, family, **own | keys)


def some_points(held):
    """Increasing and positive, as thresholds and scales must be."""
    d = len(held[0].description.parameters)
    return np.sort(np.random.default_rng(0).uniform(0.05, 0.6, (4, d)))


def assert_margins(draws, names, grid, log_density):
    """Each parameter follows its margin of a density on a cubic grid."""
    mass = special.softmax(log_density)
    for axis, name in enumerate(names):
        margin = np.moveaxis(mass, axis, 0).reshape(len(grid), -1).sum(1)
        cdf = margin.cumsum() - margin / 2
        assert_follows(draws[name], lambda at, cdf=cdf: np.interp(at, grid, cdf))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_draws_follow_the_partial_likelihood_with_heavy_ties(ties):
    table = patients(60)
    formula = "Surv(start, stop, hit) ~ x + strata(h)"
    entry = regression(formula, table, "cox", ties=ties, shards=3, prior={"sd": 2})
    summary, draws = fuse(entry, draws=20_000)
    assert (summary.method, summary.guarantee) == ("envelope", "exact")
    assert f"partial likelihood, which leaves out the baseline hazard, with {ties.title()}" in str(
        summary.assumptions
    )
    columns = table.stop, table[["x"]], table.hit, table.start + 0.5, table.h
    theirs, grid = PHReg(*map(np.asarray, columns), ties=ties), np.linspace(-1, 3, 401)
    heights = np.array([theirs.loglike(np.array([at])) for at in grid])
    assert_margins(draws, ["x"], grid, heights - grid**2 / 8)


def test_ordinal_draws_follow_a_posterior_that_the_order_constrains():
    """One row is at the middle level, and no shard has more than one level."""
    table = patients(30).query("grade != 'mid' or x == x[grade == 'mid'].max()")
    entry = model("ordinal", "x", table, split_by="grade", prior={"sd": 1})
    summary, draws = fuse(entry, draws=10_000)
    assert summary.guarantee == "exact"
    names = ["x", "threshold[low|mid]", "threshold[mid|high]"]
    assert (draws[names[1]] < draws[names[2]]).all()
    grid = np.linspace(-2.5, 3.5, 121)
    slope, *cuts = np.meshgrid(grid, grid, grid, indexing="ij", sparse=True)
    mass = np.exp(-(slope**2 + cuts[0] ** 2 + cuts[1] ** 2) / 2) * (cuts[0] < cuts[1])
    for x, level in zip(table.x, map(GRADES.index, table.grade), strict=True):
        below = [0, *(special.expit(cut - slope * x) for cut in cuts), 1]
        mass *= below[level + 1] - below[level]
    with np.errstate(divide="ignore"):
        assert_margins(draws, names, grid, np.log(np.abs(mass)))


def test_categorical_draws_follow_the_posterior():
    table = patients(30)
    entry = model("categorical", "0 + x", table, split_by="grade", levels=GRADES, prior={"sd": 2})
    summary, draws = fuse(entry, draws=20_000)
    assert summary.guarantee == "exact"
    grid = np.linspace(-4, 6, 201)
    slopes = np.array(np.broadcast_arrays(0, *np.meshgrid(grid, grid, indexing="ij")))
    rows = zip(table.x, map(GRADES.index, table.grade), strict=True)
    heights = sum(special.log_softmax(slopes * x, axis=0)[level] for x, level in rows)
    assert_margins(draws, ["x[mid]", "x[high]"], grid, heights - (slopes**2).sum(0) / 8)


@pytest.mark.parametrize(("link", "cdf"), [("probit", stats.norm), ("cloglog", stats.gumbel_l)])
def test_draws_under_another_link_follow_the_posterior(link, cdf):
    table = patients(25)
    entry = regression("hit ~ x", table, "bernoulli", link=link, split_by="hit", prior={"sd": 2})
    summary, draws = fuse(entry, draws=20_000)
    assert summary.guarantee == "exact"
    grid = np.linspace(-3, 4, 201)
    a, b = np.meshgrid(grid, grid, indexing="ij")
    eta = a[..., None] + b[..., None] * table.x.to_numpy()
    heights = np.where(table.hit, cdf.logcdf(eta), cdf.logsf(eta)).sum(-1)
    assert_margins(draws, ["Intercept", "x"], grid, heights - (a**2 + b**2) / 8)


def test_gamma_draws_have_the_posteriors_moments():
    table = patients(30)
    summary, draws = fuse(model("gamma", "1", table, shards=2, prior={"sd": 2}), draws=4_000)
    a, spread = np.meshgrid(np.linspace(-1.5, 1.5, 151), np.linspace(0.05, 3, 200))
    rows = stats.gamma(1 / spread[..., None], scale=(np.exp(a) * spread)[..., None])
    mass = special.softmax(rows.logpdf(table.cost).sum(-1) - a**2 / 8 - spread**2 / 50)
    for name, grid in (("Intercept", a), ("dispersion", spread)):
        mean = (mass * grid).sum()
        sd = np.sqrt((mass * (grid - mean) ** 2).sum())
        assert_moments(draws[name], mean, sd, summary.parameters[name].ess)


@pytest.mark.parametrize(
    ("case", "terms"),
    [(case, "x + g") for case in EXACT] + [("cox", "x + strata(g, h)"), ("gamma", "x + g")],
)
def test_the_split_changes_neither_the_likelihood_nor_the_default_prior(case, terms):
    whole = owners(model(case, terms, patients()))
    for split in ({"shards": 7}, {"split_by": "grade"}):
        parts = owners(model(case, terms, patients(), **split))
        points = some_points(whole)
        assert log_likelihood(parts, points) == pytest.approx(log_likelihood(whole, points))
        assert_same_priors(parts, whole)


def assert_same_priors(first, second):
    for one, other in zip(
        first[0].specification.priors[0], second[0].specification.priors[0], strict=True
    ):
        assert (one.parameter, one.mean, one.sd) == pytest.approx(
            (other.parameter, other.mean, other.sd)
        )
        assert {x: one.shift.get(x, 0) for x in other.shift} == pytest.approx(other.shift)


@pytest.mark.parametrize("case", MODELS)
def test_weights_give_the_posterior_of_repeated_rows(case):
    table, terms = patients(120), "scale(x) + bs(z, df=4) + g + offset(z / 9)"
    table.loc[table["count"].idxmin(), ["g", "z"]] = "unseen", 99
    weighted = owners(model(case, terms, table, weights="count", shards=3))
    repeated = owners(model(case, terms, table.loc[table.index.repeat(table["count"])]))
    assert weighted[0].description.parameters == repeated[0].description.parameters
    points = some_points(repeated)
    assert log_likelihood(weighted, points) == pytest.approx(log_likelihood(repeated, points))
    assert_same_priors(weighted, repeated)


@pytest.mark.parametrize("case", EXACT)
def test_a_change_of_units_only_moves_the_answer_under_the_default_prior(case):
    table = patients(100)
    before = fuse(model(case, "x", table), draws=2_000)
    after = fuse(model(case, "x", table.assign(x=1e4 * table.x + 3e5)), draws=2_000)
    assert after.summary.guarantee == "exact"
    for name in (name for name in before.draws if name.startswith("x")):
        assert (
            stats.ks_2samp(before.draws[name], 1e4 * after.draws[name], method="asymp").pvalue
            > LEVEL
        )


def test_the_default_prior_of_gamma_follows_the_outcomes_units():
    tables = patients(), patients().eval("cost = cost * 1e-9")
    usual, tiny = (owners(model("gamma", "x", x))[0].specification.priors[0][0] for x in tables)
    assert (tiny.mean, tiny.sd) == pytest.approx((usual.mean + np.log(1e-9), usual.sd))


def test_cutting_follow_up_into_rows_changes_nothing():
    table = patients().eval("middle = start + 0.5")
    pieces = table.assign(stop=table.middle, hit=0), table.assign(start=table.middle)
    whole, cut = (owners(model("cox", "x + g", x, shards=2)) for x in (table, pd.concat(pieces)))
    points = some_points(whole)
    assert log_likelihood(cut, points) == pytest.approx(log_likelihood(whole, points))


@pytest.mark.parametrize("case", EXACT)
def test_separation_under_a_flat_prior_names_the_column(case):
    table = patients(80).assign(n=1, hits=lambda t: t.hit)
    table["cut"] = (table.grade == "high" if "grade" in MODELS[case] else table.hit == 0) & (
        table.z > 2
    )
    with pytest.raises(InvalidInput, match=r"cannot be normalised.*cut"):
        fuse(model(case, "x + cut", table, shards=2, prior="flat"))
    assert fuse(model(case, "x + cut", table, shards=2), draws=100).summary.guarantee == "exact"


@pytest.mark.parametrize(
    ("case", "terms", "message"),
    [
        *((case, "x + I(2 * x)", "`x`, `I(2 * x)` are collinear") for case in [*EXACT, "gamma"]),
        ("ordinal", "x + I(1 - x)", "`x`, `I(1 - x)` are collinear"),
        ("ordinal", "x + I(0 * x + 1)", "is constant"),
        ("cox", "x + k + strata(k)", "`k` is constant within every risk set"),
        ("cox", "x + I(x + k) + strata(k)", "are collinear within every risk set"),
    ],
)
def test_collinear_columns_are_named(case, terms, message):
    assert message in refusal(model(case, terms, patients(), shards=3, prior="flat"))
    assert message in remarks(owners(model(case, terms, patients(), shards=3)))


def test_a_column_that_varies_only_between_the_shards_of_a_stratum_is_identified():
    assert "risk set" not in remarks(owners(model("cox", "k", patients(), split_by="k")))


@pytest.mark.parametrize(
    ("formula", "family", "keys", "message"),
    [
        ("Surv(stop, hit + 1) ~ x", "cox", {}, "as in `Surv(time, status == 2)`"),
        ("Surv(stop - 2, hit) ~ x", "cox", {}, "is negative"),
        ("Surv(start - 1, stop, hit) ~ x", "cox", {}, "is negative"),
        ("Surv(stop, start, hit) ~ x", "cox", {}, "is not after the row's start"),
        ("Surv(start, start, hit) ~ x", "cox", {}, "is not after the row's start"),
        ("Surv(stop, hit == 2) ~ x", "cox", {}, "no row has an event"),
        (
            "Surv(stop, status=hit) ~ x",
            "cox",
            {},
            "`Surv(time, event)` or `Surv(start, stop, event)`",
        ),
        ("stop ~ x", "cox", {}, "`Surv(time, event)` or `Surv(start, stop, event)`"),
        ("Surv(stop, hit) ~ strata(g)", "cox", {}, "no coefficient"),
        ("Surv(stop, hit) ~ x * strata(g, h)", "cox", {}, "is in an interaction"),
        ("Surv(stop, hit) ~ x + stop", "cox", {}, "is on both sides"),
        ("Surv(stop, hit) ~ x", "poisson", {}, "`Surv` needs the family `cox`"),
        ("hit ~ x + strata(g)", "bernoulli", {}, "`strata` needs a `Surv` outcome"),
        ("hit ~ x", "bernoulli", {"ties": "efron"}, "applies only to the family `cox`"),
        ("cbind(hits, n) ~ x", "bernoulli", {"link": "probit"}, "needs the family `binomial`"),
        ("grade ~ x", "ordinal", {}, "nothing gives the order of `high`, `low`, `mid`"),
        ("grade ~ x", "ordinal", {"levels": ["low", "Mid", "high"]}, "`mid`, which is not in"),
        ("grade ~ x", "categorical", {"levels": [*GRADES, "low"]}, "twice"),
        ("I(0 * k) ~ x", "categorical", {}, "in every row"),
        ("grade ~ x + grade", "categorical", {}, "is on both sides"),
        ("z ~ x", "categorical", {}, "looks like a measurement"),
        ("calls ~ x", "gamma", {}, "is not positive"),
        ("exp(x) ~ x", "gamma", {}, "leaves `dispersion` no posterior"),
        ("y ~ x", "gaussian", {"weights": "z"}, "is not a frequency"),
        ("y ~ x", "gaussian", {"weights": "g"}, "is text where a number is needed"),
    ],
)
def test_bad_input_is_refused_with_its_cure(formula, family, keys, message):
    assert message in refusal(regression(formula, patients(), family, shards=2, **keys))


def test_weights_that_are_all_zero_are_refused():
    entry = model("gaussian", "x", patients().assign(count=0), weights="count")
    assert "no row with a weight above zero" in refusal(entry)


def test_a_dot_leaves_out_the_times_the_strata_and_the_weights():
    table = patients()[["start", "stop", "hit", "x", "g", "count"]]
    (held,) = owners(model("cox", ". + strata(g)", table, weights="count"))
    assert held.description.parameters == ("x",)


@pytest.mark.parametrize(
    ("values", "keys", "names"),
    [
        (lambda t: t.k, {}, ["1|2", "2|10"]),
        (lambda t: t.k * 1.0, {"levels": [10, 2, 1]}, ["10|2", "2|1"]),
        (lambda t: pd.Categorical(t.grade, GRADES, ordered=True), {}, ["low|mid", "mid|high"]),
    ],
)
def test_an_ordinal_outcome_takes_its_order_from_numbers_levels_or_the_table(values, keys, names):
    held = owners(regression("v ~ 0 + g", patients().assign(v=values), "ordinal", shards=3, **keys))
    thresholds = (f"threshold[{name}]" for name in names)
    assert {one.description.parameters for one in held} == {("g[T.b]", "g[T.c]", *thresholds)}


def test_entries_agree_on_the_outcomes_levels():
    first, second = (patients().query(f"grade != '{level}'") for level in ("high", "mid"))
    held = owners(model("categorical", "0 + x", first), model("categorical", "0 + x", second))
    assert {one.description.parameters for one in held} == {("x[low]", "x[mid]")}
    other = model("categorical", "x", patients(), levels=GRADES)
    assert "same `levels`" in refusal(model("categorical", "x", first), other)


def test_a_level_that_no_row_has_is_left_to_the_prior():
    table = patients(20).query("grade != 'mid'")
    summary, draws = fuse(model("ordinal", "1", table, prior={"sd": 2}), draws=4_000)
    assert "No row of `grade` is `mid`" in str(summary.warnings)
    low, high = np.meshgrid(np.linspace(-4, 4, 800), np.linspace(-3.995, 4.005, 800))
    counts = table.grade.value_counts()
    mass = special.expit(low) ** counts["low"] * special.expit(-high) ** counts["high"]
    mass *= np.exp(-(low**2 + high**2) / 8) * (low < high)
    for name, grid in (("threshold[low|mid]", low), ("threshold[mid|high]", high)):
        mean = np.average(grid, weights=mass)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=mass))
        assert_moments(draws[name], mean, sd, summary.parameters[name].ess)


def test_one_stratum_cannot_span_pinned_sites():
    def sites(terms):
        keys = ({"name": x, "resources": {x: 1}, "site_column": "site"} for x in ("north", "south"))
        return [model("cox", terms, patients()[k::2], **own) for k, own in enumerate(keys)]

    assert "add `strata(site)`" in refusal(*sites("x"))
    assert "were moved" not in remarks(owners(*sites("x + strata(site)")))


def test_an_ordinal_shard_is_drawn_by_itself_from_a_start_that_is_in_order():
    """With one shard, consensus is that shard's exact sampler."""
    entry = model("ordinal", "x", patients(60))
    alone, whole = (fuse(entry, method=x, draws=3_000).draws for x in ("consensus", "envelope"))
    for name, values in alone.items():
        assert stats.ks_2samp(values, whole[name], method="asymp").pvalue > LEVEL
