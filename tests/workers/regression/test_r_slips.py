"""Models that run, but are not the ones that their authors meant; and honest ones beside them."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from mcfusion_core.checks import Check
from support.tables import owners, refusal, regression, remarks, survey

DATA = survey(180).sample(frac=1, random_state=0).reset_index(drop=True)
DATA = DATA.assign(flag=DATA.h == "u", entry=DATA.k, leave=DATA.k + DATA.z, tries=DATA.n)
DATA = DATA.assign(PFS_CNSR=1 - DATA.hit, isCensored=DATA.hit == 0, not_censored=DATA.hit)
DATA = DATA.assign(cens=DATA.hit, censor=1 - DATA.hit)
DATA["unit"] = np.arange(180) // 3 % 20 + 1
SITES = [DATA[:60], DATA[60:120], DATA[120:]]


def found(*entries):
    return [Check.behind(text) for text in owners(*entries)[0].description.warnings]


@pytest.mark.parametrize(
    ("formula", "family", "check"),
    [
        ("Surv(z, hit) ~ h:sqrt(Z)", "cox", "outcome-as-predictor"),
        ("Surv(z, hit) ~ x + strata(z > 2)", "cox", "outcome-as-predictor"),
        ("Surv(leave - entry, hit) ~ log(leave)", "cox", "outcome-as-predictor"),
        ("Surv(z, k == 1) ~ x:k", "cox", "outcome-as-predictor"),
        ("log(z) ~ x + I(z > 2)", "gaussian", "outcome-as-predictor"),
        ("Surv(leave - entry, hit) ~ entry", "cox", None),
        ("Surv(entry, entry + z, hit) ~ x:log(entry)", "cox", None),
        ("x - y ~ x", "gaussian", None),
        ("I(y > x) ~ z + x", "binomial", None),
        ("I(y > x) ~ I(y * x)", "binomial", "outcome-as-predictor"),
        ("Surv(z, cens) ~ x", "cox", None),
        ("Surv(z, censor) ~ x", "cox", "censoring-flag"),
        ("cbind(hits, n - hits) ~ log(n)", "binomial", None),
        ("Surv(z, PFS_CNSR) ~ x", "cox", "censoring-flag"),
        ("Surv(z, isCensored) ~ x", "cox", "censoring-flag"),
        ("Surv(z, PFS_CNSR == 0) ~ x", "cox", None),
        ("Surv(z, not_censored) ~ x", "cox", None),
        ("y ~ 0 + flag + x", "gaussian", "logical-as-number"),
        ("y ~ flag / x", "gaussian", "logical-as-number"),
        ("y ~ x:I(z > 2)", "gaussian", "logical-as-number"),
        ("y ~ x + (0 + flag | unit)", "gaussian", "logical-as-number"),
        ("y ~ flag * x", "gaussian", None),
        ("y ~ 0 + g + flag", "gaussian", None),
        ("y ~ 0 + hit + x:hit", "gaussian", None),
        ("y ~ C(flag) / x", "gaussian", None),
        ("y ~ x:I(1 * (flag))", "gaussian", None),
        ("Surv(z, hit) ~ flag + x", "cox", None),
    ],
)
def test_formulas(formula, family, check):
    assert found(regression(formula, DATA, family, shards=2)) == [check] * bool(check)


def test_a_value_label_shows_that_one_means_censored(tmp_path):
    labels = {"hit": {0: "Died", 1: "Censored"}}
    pyreadstat.write_dta(DATA[["z", "hit", "x"]], tmp_path / "t.dta", variable_value_labels=labels)
    assert found(regression("Surv(z, hit) ~ x", tmp_path / "t.dta", "cox")) == ["censoring-flag"]


@pytest.mark.parametrize("outcome", ["cbind(hits, n - hits)", "hits | trials(n)"])
def test_trials_that_are_also_the_weights(outcome):
    entry = regression(f"{outcome} ~ x", DATA, "binomial")
    assert found(entry | {"weights": "tries"}) == ["trials-as-weights"]
    assert found(entry | {"weights": "k"}) == []
    assert "remove `weights`" in refusal(entry | {"formula": "hits / n ~ x", "weights": "n"})


@pytest.mark.parametrize("second", ["z ~ x + g", "z ~ 1", "y ~ x + h"])
def test_entries_that_read_the_same_rows(second):
    first = regression("y ~ x + g", DATA)
    assert found(first, regression(second, DATA, shards=2)) == ["repeated-rows"]


def test_two_outcomes_with_gaps_but_not_two_sites_names_for_one():
    gaps = DATA.assign(z=DATA.z.where(DATA.index > 5))
    assert "repeated-rows" in found(regression("y ~ x", gaps), regression("z ~ x", gaps))
    renamed = SITES[1].rename(columns={"y": "score"})
    assert found(regression("y ~ x", SITES[0]), regression("score ~ x", renamed)) == []


@pytest.mark.parametrize("term", ["strata(site)", "(1 | site)"])
def test_a_file_that_was_sent_twice_under_site_column(tmp_path, term):
    for name, rows in zip(["a", "b", "b_again"], [*SITES[:2], SITES[1]], strict=True):
        rows.to_csv(tmp_path / f"{name}.csv")
    entry = regression(f"Surv(z, hit) ~ x + {term}", f"{tmp_path}/*", "cox", site_column="site")
    assert "repeated-rows" in found(entry)


def test_sites_that_each_number_their_groups():
    named = [rows.assign(unit=rows.unit.map("P{:03}".format)) for rows in SITES]
    assert found(regression("y ~ x + (1 | unit)", named, shards=2)) == ["site-numbering"]
    assert found(regression("Surv(z, hit) ~ x + strata(unit)", SITES, "cox")) == ["site-numbering"]
    cured = regression("y ~ x + (1 | site:unit)", SITES, site_column="site")
    assert found(cured) == [] and "has 60 groups" in remarks(owners(cured))


def test_groups_that_do_span_tables():
    visits = [rows.assign(visit=k) for k, rows in enumerate(SITES)]
    assert found(regression("y ~ visit + (1 | unit)", visits)) == []
    assert found(regression("y ~ (1 | unit)", [rows[::3] for rows in SITES])) == []
    assert found(regression("y ~ (1 | unit)", [x.assign(unit=x.unit**2) for x in SITES])) == []
    assert found(regression("y ~ (1 | week)", [x.assign(week=x.unit) for x in SITES])) == []


@pytest.mark.parametrize("term", ["strata(unit)", "(1 | unit)"])
@pytest.mark.parametrize("typed", ["１２", "١٢", "012"])
def test_one_label_in_other_digits(term, typed):
    labels = pd.Series(DATA.unit.astype(str)).where(DATA.index != 33, typed)
    entry = regression(f"Surv(z, hit) ~ x + {term}", DATA.assign(unit=labels), "cox", shards=2)
    assert found(entry) == ["label-spelling"]


def test_a_factor_under_a_double_bar_gets_a_note():
    assert "lme4" in remarks(owners(regression("y ~ g + (1 + g || unit)", DATA)))
    assert "lme4" not in remarks(owners(regression("y ~ x + (1 + x || unit)", DATA)))
