import tracemalloc

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
from scipy import stats
from scipy.special import expit

from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.io.tables.delimited import Delimited
from support.tables import log_likelihood, owners, refusal, regression, remarks, survey

DATA = survey()
X = np.column_stack([np.ones(len(DATA)), DATA.x, DATA.g == "b", DATA.g == "c"])
POINTS = np.random.default_rng(1).uniform(0.1, 0.9, (70, 5))
FAMILIES = {
    "bernoulli": ("hit", lambda eta, _: stats.bernoulli.logpmf(DATA.hit, expit(eta))),
    "binomial": (
        "cbind(hits, n - hits)",
        lambda eta, _: stats.binom.logpmf(DATA.hits, DATA.n, expit(eta)),
    ),
    "poisson": ("calls", lambda eta, _: stats.poisson.logpmf(DATA.calls, np.exp(eta))),
    "negative_binomial": (
        "claims",
        lambda eta, d: stats.nbinom.logpmf(DATA.claims, 1 / d, 1 / (1 + d * np.exp(eta))),
    ),
    "gaussian": ("y", lambda eta, sigma: stats.norm.logpdf(DATA.y, eta, sigma)),
    "student_t": ("y", lambda eta, sigma: stats.t.logpdf(DATA.y, 4, eta, sigma)),
}


def model(family, data=DATA, **keys):
    held = owners(
        regression(f"{FAMILIES[family][0]} ~ x + g + offset(log(z))", data, family, **keys)
    )
    return held, POINTS[:, : len(held[0].description.parameters)]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_shards_add_up_to_the_pooled_likelihood(family):
    held, points = model(family, pd.concat([DATA, DATA]).sort_values("x"), shards=7)
    pooled = [2 * FAMILIES[family][1](X @ p[:4] + np.log(DATA.z), p[-1]).sum() for p in points]
    np.testing.assert_allclose(log_likelihood(held, points), pooled - pooled[0], atol=1e-8)
    assert sum(one.description.size for one in held) < len(DATA) + 7


@pytest.mark.parametrize("family", ["negative_binomial", "gaussian", "student_t"])
def test_extreme_scales_are_never_nan(family):
    (held,), points = model(family)
    points = np.column_stack([points[:6, :4] * 1e3, [0, 1e-310, 1e-200, 1e200, 1e308, np.inf]])
    assert (held.log_density(points) < np.inf).all()


def test_the_negative_binomial_reaches_its_poisson_limit():
    held = owners(regression("calls ~ x", DATA, "negative_binomial"))
    limit = owners(regression("calls ~ x", DATA, "poisson"))
    points = np.column_stack([POINTS[:, :2], np.geomspace(1e-12, 1e-30, len(POINTS))])
    expected = log_likelihood(limit, points[:, :2])
    np.testing.assert_allclose(log_likelihood(held, points), expected, atol=1e-6)


def test_the_gaussian_keeps_its_digits_far_from_zero():
    near, far = (owners(regression("y ~ x", DATA.assign(y=DATA.y + y0))) for y0 in (0, 1e8))
    expected = log_likelihood(near, POINTS[:, :3])
    moved = POINTS[:, :3] + [1e8, 0, 0]
    np.testing.assert_allclose(log_likelihood(far, moved), expected, rtol=1e-5, atol=1e-3)


def test_memory_does_not_grow_with_rows_times_points():
    (held,) = owners(regression("y ~ x", survey(10_000), "student_t"))
    tracemalloc.start()
    held.log_density(np.ones((2000, 3)))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * 10_000 * 2000 / 20


@pytest.mark.parametrize("family", FAMILIES)
def test_empty_shards_do_no_harm(family):
    few = DATA.iloc[::25]
    (whole, points), (held, _) = model(family, few), model(family, few, shards=20)
    np.testing.assert_allclose(
        log_likelihood(held, points), log_likelihood(whole, points), atol=1e-9
    )
    assert held[0].description.rows == 0
    assert not held[0].expand(points[0]).hessian.any()


class OwnersApart(LocalExecutor):
    """Each owner is alone in its process, as on a large cluster."""

    def hold(self, index, value):
        super().hold(index, value)
        value.connect(self.exchange, [value])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    DATA.to_csv(folder / "all.csv", index=False)
    DATA.to_parquet(folder / "all.parquet", row_group_size=40)
    DATA[DATA.g == "a"].to_csv(folder / "site-a.csv", sep=";", decimal=",", encoding="utf-16")
    DATA[DATA.g == "b"].to_excel(folder / "site-b.xlsx")
    DATA[DATA.g == "c"].rename(columns=str.upper).to_parquet(folder / "site-c.parquet")
    return folder


@pytest.mark.parametrize(
    ("files", "keys", "names"),
    [
        (["all.csv"], {"shards": 2}, ["all 1/2", "all 2/2"]),
        (["all.csv"], {"split_by": "k"}, ["k=1", "k=2", "k=10"]),
        (["all.parquet"], {"shards": 3, "name": "n"}, ["n 1/3", "n 2/3", "n 3/3"]),
        (["all.parquet"], {"split_by": "g"}, ["g=a", "g=b", "g=c"]),
        (["site-*"], {}, ["site-a", "site-b", "site-c"]),
        (
            ["site-a*", "site-b*", "site-c*"],
            {"resources": {"n": 1}},
            ["site-a", "site-b", "site-c"],
        ),
    ],
)
def test_any_division_gives_the_pooled_model(folder, files, keys, names):
    formula = "hit ~ scale(x) + g + z"
    (pooled,) = owners(regression(formula, DATA, "bernoulli"))
    entries = [regression(formula, folder / file, "bernoulli", **keys) for file in files]
    held, apart = owners(*entries), owners(*entries, executor=OwnersApart())
    assert [one.description.name for one in held] == names
    assert [one.description for one in held] == [one.description for one in apart]
    np.testing.assert_allclose(log_likelihood(held, POINTS), log_likelihood([pooled], POINTS))
    for one in held:
        for prior, expected in zip(
            one.specification.priors[0], pooled.specification.priors[0], strict=True
        ):
            assert (prior.parameter, prior.sd) == (expected.parameter, pytest.approx(expected.sd))


def test_a_process_parses_a_file_once(folder, monkeypatch):
    calls, parse = [], Delimited._parse
    monkeypatch.setattr(Delimited, "_parse", lambda *args: calls.append(1) or parse(*args))
    owners(regression("y ~ x", folder / "all.csv", shards=16))
    assert len(calls) == 1


def test_an_owner_reads_only_its_own_columns_and_row_groups(folder, monkeypatch):
    calls, read = [], pyarrow.parquet.ParquetFile.read_row_groups

    def recording(file, groups, columns, **options):
        calls.append((groups, columns))
        return read(file, groups, columns, **options)

    monkeypatch.setattr(pyarrow.parquet.ParquetFile, "read_row_groups", recording)
    owners(regression("y ~ x", folder / "all.parquet", shards=3))
    assert calls == [(groups, ["x", "y"]) for groups in [(0, 1, 2), (2, 3, 4), (5, 6, 7)]]


def test_rows_with_missing_values_are_dropped_and_counted():
    gaps = DATA.assign(unused=np.nan, h=DATA.h.where(DATA.index > 20))
    gaps.loc[[0, 150], "x"], gaps.loc[[150, 299], "g"] = np.nan, [None, None]
    gaps.loc[0, "g"] = "only in a dropped row"
    held = owners(regression("y ~ x + g", gaps, split_by="h"))
    kept = owners(regression("y ~ x + g", DATA.drop([0, 150, 299])))
    np.testing.assert_allclose(log_likelihood(held, POINTS), log_likelihood(kept, POINTS))
    assert {one.description.warnings for one in held} == {
        ("Dropped 3 rows of 300 for missing values (2 in `x`, 2 in `g`).",)
    }


@pytest.mark.parametrize(
    ("no", "yes", "outcome", "note"),
    [
        ("no", "Yes", "hit", "`yes` is 1"),
        ("FALSE", "TRUE", "hit", "`true` is 1"),
        (False, True, "hit", "`true` is 1"),
        ("alive", "dead", "hit == 'dead'", ""),
    ],
)
def test_outcomes_in_words(no, yes, outcome, note):
    words = DATA.assign(hit=np.where(DATA.hit, yes, no))
    held = owners(regression(f"{outcome} ~ x", words, "bernoulli", split_by="hit"))
    plain = owners(regression("hit ~ x", DATA, "bernoulli"))
    points = POINTS[:, :2]
    np.testing.assert_allclose(log_likelihood(held, points), log_likelihood(plain, points))
    assert note in remarks(held)


def test_trials_may_be_a_column():
    held = owners(regression("hits ~ x + g + offset(log(z))", DATA, "binomial", trials="n"))
    paired, points = model("binomial")
    np.testing.assert_array_equal(log_likelihood(held, points), log_likelihood(paired, points))


def test_sites_may_spell_a_numeric_level_differently():
    sites = [{"y": [1, 2, 4], "k": ["10", "2", "2"]}, {"y": [3, 5, 9], "k": ["2.0", "10.0", "1"]}]
    held = owners(regression("y ~ C(k)", sites))
    assert held[0].description.parameters == ("Intercept", "C(k)[T.2]", "C(k)[T.10]", "sigma")


def test_levels_that_differ_only_in_case_get_a_warning():
    held = owners(regression("y ~ g", DATA.replace({"c": "A"})))
    assert "`A`, `a` are separate values" in remarks(held)


@pytest.mark.parametrize("formula", ["y ~ x * g", "y ~ 0 + g + x"])
def test_default_priors_follow_the_units(formula):
    usual, large = (
        owners(regression(formula, DATA.assign(x=DATA.x / unit, y=DATA.y * unit)))[0].specification
        for unit in (1, 1e9)
    )
    for one, other in zip(usual.priors[0], large.priors[0], strict=True):
        unit = 1e18 if one.parameter.startswith("x") else 1e9
        assert (other.mean, other.sd) == pytest.approx((one.mean * unit, one.sd * unit))
        assert other.default


COLLINEAR = DATA.assign(twice=2e9 * DATA.x, rest=1 - DATA.hit, zero=0.0)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("x + z + twice", "`x`, `twice` are collinear"),
        ("hit + rest + z", "`Intercept`, `hit`, `rest` are collinear"),
        ("0 + h + hit + rest + z", "`h[u]`, `h[v]`, `hit`, `rest` are collinear"),
        ("x + zero", "`zero` is zero"),
    ],
)
def test_collinear_columns_are_named(terms, words):
    entry = regression(f"calls ~ {terms}", COLLINEAR, "poisson", shards=4)
    assert f": {words}" in refusal(entry | {"prior": "flat"})
    assert words in remarks(owners(entry))


def test_a_column_far_from_zero_is_not_taken_for_the_intercept():
    held = owners(regression("y ~ I(x + 1e9) + g", DATA, shards=4, prior="flat"))
    assert not held[0].description.warnings
    assert not held[0].specification.priors[0]


def test_a_default_prior_that_matters_gets_a_warning():
    years = DATA.assign(year=2000 + 5 * DATA.x)
    assert "nearly collinear" in remarks(owners(regression("y ~ year + log(year)", years)))
    assert "collinear" not in remarks(owners(regression("y ~ year + I(year**2)", years)))
    assert "nearly collinear" not in remarks(owners(regression("y ~ poly(year, 2)", years)))


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ([regression("y ~ x", {"y": [0, 2], "x": [1, 2]}, "bernoulli")], "row 2, column `y`: `2`"),
        ([regression("g ~ x", DATA, "bernoulli", name="Oslo")], "Oslo (table), row 1, column `g`"),
        ([regression("y ~ x", DATA, "poisson")], "not a count"),
        ([regression("n ~ x", DATA, "binomial", trials="hits")], "more than the row's trials"),
        ([regression("y ~ x", DATA.assign(x=np.inf))], "row 1, column `x`: `inf`"),
        ([regression("y ~ x", DATA.assign(x=np.nan))], "every row has a missing value"),
        ([regression("y ~ x", DATA.iloc[:0], split_by="g")], "no rows"),
        ([regression("y ~ g", DATA[DATA.g == "a"])], "`a` in every row"),
        ([regression("y ~ g", [DATA, DATA.assign(g=1)])], "numbers in table 2 but text"),
        ([regression("y ~ x", DATA.iloc[:3], prior="flat")], "at least 4 rows"),
        ([regression("I(2 * x + 1) ~ x", DATA)], "fit the outcome exactly"),
        ([regression("y ~ x", DATA), regression("y ~ x", DATA, prior="flat")], "[1].prior"),
        ([regression("y ~ x", DATA), regression("hit ~ x", DATA, "bernoulli")], "[1].family"),
    ],
)
def test_faults_are_explained(entries, words):
    assert words in refusal(*entries)
