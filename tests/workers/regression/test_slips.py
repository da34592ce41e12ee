"""Slips that a hurried user makes: each is spoken of, and its cure gives the right likelihood."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy.special import log_expit

from support.tables import log_likelihood, owners, refusal, regression, remarks, survey

DATA = survey(400, seed=5).sample(frac=1, random_state=1).reset_index(drop=True)
DATA["fate"] = np.where(DATA.hit, "relapsed", "well")
DATA["sex"] = np.where(DATA.h == "u", "female", "male")
DATA["age"] = (50 + 9 * DATA.x).round()
NORTH, SOUTH = DATA[:220], DATA[220:]
TEST = 'fate == "relapsed" ~ x'


def warnings(formula, data, family="bernoulli", **keys):
    held = owners(regression(formula, data, family, **keys))
    return " ".join(held[0].description.warnings)


def assert_logistic(entry, outcome, *columns):
    """The owners' likelihood is that of these columns, after an intercept."""
    design = np.column_stack([np.ones(len(outcome)), *columns])
    points = np.random.default_rng(0).normal(0, 0.3, (4, design.shape[1]))
    truth = log_expit((points @ design.T) * (2 * np.asarray(outcome) - 1)).sum(1)
    held = owners(entry)
    np.testing.assert_allclose(log_likelihood(held, points), truth - truth[0], atol=1e-8)
    assert held[0].description.warnings == () or "missing" in entry
    return held


def south(**columns):
    return [NORTH, SOUTH.assign(**columns)]


def with_some(column, value, every=12):
    return DATA.assign(**{column: DATA[column].where(DATA.index % every > 0, value)})


@pytest.mark.parametrize(
    "words",
    [("RELAPSED", "WELL"), ("relapséd", "well"), ("R", "W"), ("rechute", "guéri"), ("ill", "well")],
)
@pytest.mark.parametrize("formula", [TEST, 'hit ~ x:I("relapsed" != fate)'])
def test_a_test_of_text_that_one_site_spells_otherwise(words, formula):
    sites = south(fate=np.where(SOUTH.hit, *words))
    said = warnings(formula, sites)
    assert f"`{words[0]}`" in said and "table 2" in said


def test_testing_for_both_spellings_is_the_cure_and_the_sides_are_listed():
    sites = south(fate=np.where(SOUTH.hit, "Relapsed", "well"))
    both = regression('(fate == "relapsed") | (fate == "Relapsed") ~ x', sites, "bernoulli")
    held = assert_logistic(both, DATA.hit, DATA.x)
    assert "is true for `relapsed`, and false for `Relapsed`, `well`" in remarks(held)
    assert "did you mean `relapsed`" in refusal(regression('fate == "relapse" ~ x', DATA))


@pytest.mark.parametrize("mark", [".", "?", "--", "N/A", "unknown", "-99"])
def test_a_mark_for_missing_in_a_tested_column(mark):
    data = with_some("fate", mark)
    assert f'`missing: {{"fate": ["{mark}"]}}`' in warnings(TEST, data, shards=3)
    kept = DATA[DATA.index % 12 > 0]
    entry = regression(TEST, data, "bernoulli", missing={"fate": [mark]})
    assert_logistic(entry, kept.hit, kept.x)


def test_a_typing_error_and_a_mark_among_the_levels():
    assert "`relasped`" in warnings(TEST, with_some("fate", "relasped", 90))
    assert warnings(TEST, with_some("fate", "not relapsed")) == ""
    assert "`femal`, `female` are separate" in warnings("hit ~ sex", with_some("sex", "femal", 90))
    assert "`?` looks like a mark" in warnings("hit ~ sex", with_some("sex", "?"))


@pytest.mark.parametrize("words", [("F", "M"), ("kvinna", "man"), ("fe-male", "male")])
def test_levels_that_sites_spell_differently(words):
    sites = south(sex=np.where(SOUTH.h == "u", *words))
    assert f"`{words[0]}`" in warnings("hit ~ x * sex", sites)


def test_the_outcomes_of_other_families_are_checked_too():
    assert "`A`, `B`" in warnings("g ~ x", south(g=SOUTH.g.str.upper()), "categorical")
    assert "units differ" in warnings("Surv(z, hit) ~ x", south(z=365 * SOUTH.z), "cox")
    assert "has `0`, `1`" in warnings("Surv(z, hit == 1) ~ x", south(hit=SOUTH.hit + 1), "cox")


def test_spellings_that_were_joined_into_one_table():
    joined = pd.concat(south(sex=np.where(SOUTH.h == "u", "F", "M")))
    assert "`F`, `female`; `M`, `male` are separate" in warnings("hit ~ sex", joined)
    parts = [
        NORTH.assign(site="n"),
        SOUTH.assign(site="s", sex=SOUTH.h.map({"u": "Frau", "v": "Herr"})),
    ]
    assert "site=s has `Frau`, `Herr`" in warnings("hit ~ sex", pd.concat(parts), split_by="site")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (["Leeds"], ["York"]),
        (["ward 1", "ward 2"], ["ward 3", "ward 4"]),
        (["A1", "A2"], ["B1", "B2"]),
        (["placebo", "drug A"], ["placebo", "drug B"]),
        (["0 mg", "10 mg"], ["0 mg", "20 mg"]),
        (["treated", "untreated"], ["treated", "untreated", "pretreated"]),
        (["A+", "A-", "AB+", "-", "+"], ["A+", "A-", "AB+", "-", "+"]),
        (["EU", "NA"], ["EU", "NA", "SA"]),
        (["A", "B", "C", "Control"], ["A", "B", "C", "Control"]),
        (["stage I", "stage II"], ["stage II", "stage III"]),
    ],
)
@pytest.mark.parametrize("term", ["place", 'I(place == "{}")'])
def test_levels_that_really_differ_raise_nothing(first, second, term):
    sites = [x.assign(place=np.resize(v, len(x))) for x, v in ((NORTH, first), (SOUTH, second))]
    assert warnings(f"hit ~ x + {term.format(first[-1])}", sites) == ""


def test_labels_that_are_nested_in_three_sites_raise_nothing():
    towns = [["Oslo", "Bergen"], ["Lyon", "Nice"], ["Graz", "Linz"]]
    sites = [DATA[k::4].assign(town=np.resize(names, 100)) for k, names in enumerate(towns)]
    assert warnings("hit ~ town", sites) == ""


def ranked(frame, order=("none", "mild", "bad")):
    names = frame.g.map({"a": "none", "b": "mild", "c": "bad"})
    return frame.assign(pain=pd.Categorical(names, order, ordered=True))


def test_codings_that_depend_on_order_use_the_stored_one(tmp_path):
    ranked(DATA).sort_values("g").to_parquet(tmp_path / "t.parquet", row_group_size=70)
    step = DATA.g.map({"a": -1, "b": 0, "c": 1})
    entry = regression("hit ~ C(pain, Poly)", tmp_path / "t.parquet", "bernoulli", shards=4)
    assert_logistic(entry, DATA.hit, step / 2**0.5, (3 * step**2 - 2) / 6**0.5)
    entry = regression("hit ~ C(pain, Diff)", ranked(DATA), "bernoulli")
    assert_logistic(entry, DATA.hit, (step > -1) - 2 / 3, (step > 0) - 1 / 3)
    other = ranked(SOUTH, ("bad", "mild", "none"))
    assert "do not agree" in refusal(regression("y ~ C(pain, Poly)", [ranked(NORTH), other]))
    assert "alphabet" in warnings("hit ~ C(pain, Poly)", ranked(DATA).astype({"pain": str}))


def test_treatment_coding_keeps_its_names_and_says_how_to_get_the_stored_order():
    (held,) = owners(regression("y ~ pain", ranked(DATA)))
    assert held.description.parameters[1:3] == ("pain[T.mild]", "pain[T.none]")
    cure = 'C(pain, levels=["none", "mild", "bad"])'
    assert cure in held.description.warnings[0]
    entry = regression(f"hit ~ {cure}", ranked(DATA), "bernoulli")
    assert_logistic(entry, DATA.hit, DATA.g == "b", DATA.g == "c")


def test_bands_and_durations_in_a_regression():
    banded = DATA.assign(band=pd.cut(DATA.age, [0, 45, 55, 120]))
    middle = (DATA.age > 45) & (DATA.age <= 55)
    assert_logistic(regression("hit ~ band", banded, "bernoulli"), DATA.hit, middle, DATA.age > 55)
    sites = [
        x.assign(stay=pd.to_timedelta(x.n, "D").dt.as_unit(unit))
        for x, unit in ((NORTH, "s"), (SOUTH, "ns"))
    ]
    held, days = (
        owners(regression(f"calls ~ offset(log({x}))", sites, "poisson")) for x in ("stay", "n")
    )
    np.testing.assert_allclose(*(log_likelihood(x, [[0], [1]]) for x in (held, days)))
    assert "read in days" in held[0].description.warnings[0]


@pytest.mark.parametrize("index", ["__null_dask_index__", "visit", None])
def test_a_dot_skips_a_stored_index(tmp_path, index):
    DATA[["hit", "x"]].rename_axis(index).to_parquet(tmp_path / "t.parquet", index=True)
    assert_logistic(regression("hit ~ .", tmp_path / "t.parquet", "bernoulli"), DATA.hit, DATA.x)


def test_an_identifier_as_a_predictor():
    data = DATA[["hit", "x"]].assign(nr=np.random.default_rng(0).permutation(400) + 7001)
    assert "`nr` looks like an identifier" in warnings("hit ~ .", data, shards=3)
    assert_logistic(regression("hit ~ . - NR", data, "bernoulli"), DATA.hit, DATA.x)
    assert "`- mr` in the formula removes nothing" in warnings("hit ~ . - mr", data)
    assert "for a difference" in warnings("hit ~ x - nr", data)
    assert warnings("hit ~ x + nr", data) == ""
    assert "identifier" in warnings("hit ~ clinic_id", DATA.assign(clinic_id=DATA.n))
    assert "identifier" in warnings("hit ~ who", DATA[:50].assign(who=[f"p{k}" for k in range(50)]))


@pytest.mark.parametrize(
    ("column", "code", "every"),
    [("age", -99, 500), ("age", 999, 50), ("age", 99, 12), ("age", -1, 12), ("x", -999, 200)],
)
def test_a_number_that_stands_for_missing(column, code, every):
    data, kept = with_some(column, code, every), DATA[DATA.index % every > 0]
    assert f'`missing: {{"{column}": [{code}]}}`' in warnings(f"hit ~ {column}", data, shards=5)
    entry = regression(f"hit ~ {column}", data, "bernoulli", missing={column: [code]})
    assert_logistic(entry, kept.hit, kept[column])
    assert warnings(f"hit ~ {column} + I({column} == {code})", data, prior={"sd": 1}) == ""


def test_nine_for_no_answer_and_marks_declared_in_text(tmp_path):
    assert "is `9` in 34 rows" in warnings("y ~ hit", with_some("hit", 9), "gaussian")
    DATA.assign(x=DATA.x.astype(object).where(DATA.index > 9, "n.d.")).to_csv(tmp_path / "t.csv")
    entry = regression("hit ~ x", tmp_path / "t.csv", "bernoulli", missing={"X": ["n.d."]})
    assert_logistic(entry, DATA.hit[10:], DATA.x[10:])
    assert "no column `xx`" in refusal(entry | {"missing": {"xx": [0]}})


@pytest.mark.parametrize(
    "convert", [lambda x: 2.2046 * x, lambda x: x / 100, lambda x: 12 * x, lambda x: 18 * x + 999]
)
def test_a_site_in_other_units(convert):
    assert "If their units differ" in warnings("hit ~ scale(age)", south(age=convert(SOUTH.age)))


def test_an_exposure_in_other_units_but_not_a_larger_site():
    formula = "calls ~ offset(log(z))"
    assert "units differ" in warnings(formula, south(z=365 * SOUTH.z), "poisson")
    assert warnings(formula, south(z=50 * SOUTH.z, calls=50 * SOUTH.calls), "poisson") == ""


@pytest.mark.parametrize("formula", ["y ~ hit", "y ~ C(hit)", "hit == 1 ~ x"])
def test_a_site_that_counts_from_one(formula):
    said = warnings(formula, south(hit=SOUTH.hit + 1), "gaussian")
    assert "`0`, `1`" in said and "`1`, `2`" in said


def test_quantities_with_their_unit_are_no_levels():
    stays = pd.to_timedelta(DATA.n, "D").astype(str)
    assert "look like quantities" in warnings("hit ~ stay", DATA.assign(stay=stays))
    assert "look like quantities" in warnings(
        "hit ~ w", DATA.assign(w=DATA.age.map("{:.0f} kg".format))
    )


def test_the_same_rows_twice(tmp_path):
    NORTH.to_csv(tmp_path / "a.csv")
    NORTH[::-1].to_parquet(tmp_path / "a.parquet")
    assert "a.csv and a.parquet have the same rows" in warnings("hit ~ x + g", f"{tmp_path}/a.*")
    assert "other tables together" in warnings("hit ~ x", [NORTH, SOUTH, DATA])
    NORTH.to_csv(tmp_path / "b.csv")
    assert "the same rows" in warnings("hit ~ x + site", f"{tmp_path}/*.csv", site_column="site")
    assert "identical pairs" in warnings("hit ~ x", pd.concat([DATA, DATA]), shards=3)
    same_design = NORTH.assign(hit=np.random.default_rng(0).permutation(NORTH.hit))
    assert warnings("hit ~ x", [NORTH, same_design]) == ""


def test_outcomes_that_run_but_are_not_what_was_meant():
    assert "`cbind(hits, n - hits)`" in warnings("cbind(hits, n) ~ x", DATA, "binomial")
    assert warnings("cbind(hits, n - hits) ~ x", DATA, "binomial") == ""
    assert "false in every row" in warnings("hit == 2 ~ x", DATA, shards=2)
    small = SOUTH[:4].assign(fate=["mort", "vivant"] * 2)
    assert "`mort`, `vivant`" in warnings(TEST, [NORTH, small])
    truths = regression("I(ill == TRUE) ~ x", DATA.assign(ill=DATA.hit > 0), "bernoulli")
    assert_logistic(truths, DATA.hit, DATA.x)


def test_an_offset_that_was_not_logged():
    assert "`offset(log(z))`" in warnings("calls ~ x + offset(z)", DATA, "poisson", shards=2)
    hours = regression("calls ~ offset(t)", DATA.assign(t=8766 * DATA.z), "poisson")
    assert "`offset(log(t))`" in refusal(hours)
    assert warnings("calls ~ x + offset(t)", DATA.assign(t=np.log(1e4 * DATA.z)), "poisson") == ""


def test_value_labels_serve_as_words_and_as_numbers(tmp_path):
    def save(name, frame, labels):
        pyreadstat.write_dta(frame, tmp_path / name, variable_value_labels={"hit": labels})
        return tmp_path / name

    path = save("a.dta", DATA, {0: "sain", 1: "malade"})
    for outcome in ("hit", 'hit == "malade"', "hit == 1"):
        assert_logistic(regression(f"{outcome} ~ x", path, "bernoulli"), DATA.hit, DATA.x)
    sites = [
        save("a.dta", NORTH, {0: "sain", 1: "malade"}),
        save("b.dta", SOUTH, {1: "sain", 0: "malade"}),
    ]
    assert "`malade` is 1 in a.dta and 0 in b.dta" in warnings("hit ~ x", sites)
    path = save("c.dta", DATA.assign(hit=DATA.hit + 1), {1: "sain", 2: "malade"})
    assert '`hit == "malade" ~`' in refusal(regression("hit ~ x", path, "bernoulli"))


COUNTS = DATA.assign(f=DATA.n - DATA.hits, p=DATA.hits / DATA.n, two=DATA.hit + 1)


@pytest.mark.parametrize(
    "formula",
    [
        "hits | trials(n) ~ as.factor(k)",
        "hits | trials(hits + f) ~ factor(k, levels=c(1, 2, 10))",
        "floor(p * n + 0.5) | trials(n) ~ C(k)",
    ],
)
def test_what_users_of_r_type(formula):
    points = [[0, 0, 0], [0.1, 0.5, -0.3]]
    plain, typed = (
        log_likelihood(owners(regression(x, COUNTS, "binomial")), points)
        for x in ("cbind(hits, f) ~ C(k)", formula)
    )
    np.testing.assert_allclose(typed, plain)


@pytest.mark.parametrize(
    ("formula", "keys", "cure"),
    [
        ("hits + f ~ x", {}, "`cbind(hits, f) ~`"),
        ("hits / n ~ x", {}, "`cbind(hits, n - hits) ~`"),
        ("p ~ x", {"trials": "n"}, "`floor(p * n + 0.5) ~`"),
        ("p ~ x", {}, "needs its counts"),
        ("two ~ x", {}, "`two == 2 ~`"),
        ("hits | trials(n) ~ x", {"family": "poisson"}, "needs the family `binomial`"),
        ("hit ~ x", {"family": "Normal"}, "`gaussian`"),
        ("hit ~ x", {"family": "logistic"}, "`bernoulli`"),
        ("hit ~ x", {"family": "negbinomial"}, "`negative_binomial`"),
        ('hit ~ relevel(g, ref="b")', {}, "Treatment"),
        ("hit ~ as.numeric(k)", {}, "numbers already"),
        ('hit ~ I(g %in% c("a", "b"))', {}, "test each value"),
        ('fate = "well" ~ x', {}, "`==`"),
        ("hit ~ I(k == 1 & hits)", {}, "each test in brackets"),
        ('k == "2" ~ x', {}, "without quotes"),
        ("d$hit ~ d$x", {}, "without its table"),
    ],
)
def test_each_message_leads_to_the_job_that_works(formula, keys, cure):
    assert cure in refusal(regression(formula, COUNTS, "binomial") | keys)


@pytest.mark.slow
def test_ordinary_sites_raise_nothing():
    """Their sizes, means and spreads differ, and their columns have all sorts of shapes."""
    generator = np.random.default_rng(0)

    def site():
        n, spread = generator.integers(15, 300), generator.uniform(0.7, 1.5)
        columns = {
            "hit": generator.binomial(1, 0.3, n),
            "age": generator.normal(generator.uniform(40, 70), 10 * spread, n).round(),
            "cost": generator.lognormal(generator.normal(4, 0.3), spread, n).round(),
            "visits": generator.poisson(2 * spread, n),
            "score": generator.binomial(100, generator.uniform(0.6, 0.97), n),
            "change": generator.normal(0, 3 * spread, n).round(),
            "grade": generator.choice(["low", "mid", "high", "top"], n, p=[0.6, 0.3, 0.08, 0.02]),
        }
        return pd.DataFrame(columns)

    assert [
        said for _ in range(20) if (said := warnings("hit ~ .", [site(), site(), site()]))
    ] == []
