"""Replies whose every field is a sum, and that would still give away one row."""

from dataclasses import replace

import numpy as np
import pytest

from mcfusion import InvalidInput
from mcfusion.site.account import outline
from mcfusion.site.terms import Terms
from mcfusion_core.analyses.group_effects import SummariseEffects
from mcfusion_core.methods.envelope import SumSquares
from mcfusion_workers.kinds.regression.owner.summaries import histogram
from mcfusion_workers.sites.messages import Item
from support.sites import Consortium, patients, rewritten

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("terms", ["treated + age + years", "age + years + (1 | clinic)"])
def test_a_normal_models_sums_do_not_depend_on_which_row_comes_first(tmp_path, terms):
    """A column of zeros would leave one of the first rows in a triangular factor."""
    table, factors = patients("leeds").assign(treated=0, clinic=np.arange(120) % 4), []
    for k, rows in enumerate([table, table[::-1]]):
        york = patients("york").assign(clinic=9)
        study = Consortium(tmp_path / str(k), {"leeds": rows, "york": york})
        study.run(study.job(f"marker ~ {terms}", "gaussian", draws=100))
        sums, _ = study.reply("leeds", 2).items[-1].as_reply(SumSquares)
        factors.append(np.vstack([block.factor for block in sums.blocks]))
    np.testing.assert_allclose(*factors, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "family", "keys", "rule"),
    [
        ("marker ~ corrected + age", "gaussian", {}, "max_leverage"),
        ("died ~ died_in_hospital + age", "bernoulli", {}, "max_leverage"),
        ("taken ~ age", "binomial", {"trials": "doses"}, "min_cell"),
        ("marker ~ smoker + age + (1 | clinic)", "gaussian", {}, "max_leverage"),
        ("marker ~ age + (1 | clinic)", "gaussian", {"weights": "copies"}, "max_leverage"),
        ('Surv(years, until, type="interval2") ~ age', "weibull", {}, "min_cell"),
        ("marker | cens(side) ~ age", "gaussian", {}, "min_cell"),
    ],
)
def test_a_row_that_a_difference_of_sums_would_show_is_refused(
    tmp_path, formula, family, keys, rule
):
    table = patients("leeds")
    row, odd = np.arange(120), np.arange(120) == 7
    table["corrected"], table["died_in_hospital"] = table.marker + odd, table.died ^ odd
    table["doses"], table["taken"] = 3 + row % 5, 3 + row % 5 - odd
    table["clinic"], table["smoker"] = row // 10, (row < 50) & ~odd
    table["copies"] = np.where(row % 10, 1, 500 + row)
    table["until"], table["side"] = (table.years + 1).mask(odd), (row > 90) - 1 * odd
    study = Consortium(tmp_path, {"leeds": table}, {"values": True})
    with pytest.raises(InvalidInput, match=f"`leeds` refused, by the rule `{rule}`"):
        study.run(study.job(formula, family, **keys))


def test_no_effect_leaves_at_a_far_point_where_it_would_be_its_groups_extreme(tmp_path):
    study = Consortium(tmp_path, {"leeds": patients("leeds")})
    job = study.job("died ~ marker + (1 | ward)", "poisson", draws=100)
    result = study.run(job).document
    assert len(result.groups) == 2

    last = result.diagnostics["rounds"]
    message = study.request("leeds", last)
    (item,) = (x for x in message.items if x.request == "SummariseEffects")
    usual = item.as_request(SummariseEffects)
    points = usual.points.copy()
    points[0] = [-350, 40, 5]
    far = rewritten(message, items=[Item.asking(replace(usual, points=points))])
    fresh = Consortium(tmp_path / "again", study.tables).sites["leeds"]
    for round in (1, 2):
        fresh.answer(study.request("leeds", round).to_bytes(), round)
    reply = fresh.answer(far.to_bytes(), last)
    assert not reply.refusal and b"east" not in reply.content and b"west" not in reply.content


def test_a_histograms_outer_edges_do_not_follow_an_extreme():
    ages = np.random.default_rng(0).normal(60, 8, 5_000).clip(40, 80)
    edges = [histogram(np.append(ages, x), np.ones(5_001), 5).edges for x in (106, 113, 124)]
    assert {(one[0], one[-1]) for one in edges} == {(35, 125)}


@pytest.mark.parametrize(
    ("formula", "family"),
    [("died ~ log(load)", "bernoulli"), ("Surv(years, relapsed) ~ age + strata(site)", "cox")],
)
def test_a_skewed_column_under_a_log_and_a_site_with_no_events_are_let_in(
    tmp_path, formula, family
):
    tables = {site: patients(site, 60) for site in ("leeds", "york")}
    for site, table in tables.items():
        table["load"], table["relapsed"] = np.exp(5 * table.marker), table.died * (site == "york")
    study = Consortium(tmp_path, tables)
    result = study.run(study.job(formula, family, draws=100, site_column="site")).document
    assert result.guarantee == "exact"
    assert "column:load" not in study.reply("leeds", 1).items[0].content["profile"]["numbers"]


def test_the_account_lists_a_column_that_is_read_as_the_site_column(tmp_path):
    study = Consortium(tmp_path, {"leeds": patients("leeds")})
    study.step(study.job("died ~ ward", site_column="ward"))
    terms = Terms(study.request("leeds", 1).study, study.sites["leeds"].policy)
    assert outline(terms)["Columns"].startswith("died, ward")


def test_a_spline_whose_bounds_are_too_narrow_is_refused_with_the_cure(tmp_path):
    study = Consortium(tmp_path, {"leeds": patients("leeds")})
    with pytest.raises(InvalidInput, match=r"`table`: it has values outside .*; widen them"):
        study.run(study.job("died ~ bs(age, df=3, lower_bound=50, upper_bound=70)"))
