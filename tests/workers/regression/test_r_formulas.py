"""Formulas as users of R type them: each works as it does there, or says what to write."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from statsmodels.duration.hazard_regression import PHReg

from mcfusion_workers.kinds.regression.formula.design import basis
from mcfusion_workers.kinds.regression.formula.expressions import parse_term
from support.tables import log_likelihood, owners, refusal, regression, survey

DATA = survey(150).assign(stop=lambda rows: rows.n + 2, start=lambda rows: rows.k % 2)
DATA["class"] = DATA["crop.yield"] = DATA["PM2.5"] = DATA["in"] = DATA.z
DATA["born"] = pd.Timestamp("2019-12-25") + pd.to_timedelta(DATA.k, "D")
DATA["died"] = DATA.born + pd.to_timedelta(DATA.stop, "D")


def columns(formula):
    (held,) = owners(regression(formula, DATA, "student_t"))
    return pd.DataFrame(held.rows.design, columns=held.description.parameters[:-1])


def assert_cox(formula, design, event=DATA.hit, data=DATA, **more):
    """The owners' partial likelihood is statsmodels', of the times in `stop`."""
    held, design = owners(regression(formula, data, "cox", shards=2)), np.column_stack(design)
    points = np.random.default_rng(0).normal(0, 0.3, (3, design.shape[1]))
    model = PHReg(DATA.stop.values, design.astype(float), np.asarray(event), ties="efron", **more)
    truth = np.array([model.loglike(point) for point in points])
    np.testing.assert_allclose(log_likelihood(held, points), truth - truth[0], atol=1e-8)
    return held[0].description.parameters


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("class", DATA.z),
        ("log(class)", np.log(DATA.z)),
        ("log(`in`)", np.log(DATA.z)),
        ("I(crop.yield + PM2.5)", 2 * DATA.z),
        ("I(!hit)", 1 - DATA.hit),
        ("I(!k == 2)", DATA.k != 2),
        ("I(!hit & (x > 0))", (DATA.hit == 0) & (DATA.x > 0)),
        ("I(x > 0 & k == 1)", (DATA.x > 0) & (DATA.k == 1)),
        ("I(g != 'a' | k == 1)", (DATA.g != "a") | (DATA.k == 1)),
    ],
)
def test_names_and_logic(term, values):
    np.testing.assert_allclose(columns(f"y ~ {term}")[term], values.astype(float))


def test_an_outcome_may_be_one_of_pythons_words():
    points = [[0, 0, 1], [2, 0.1, 0.6]]
    ours, plain = (owners(regression(f"{name} ~ x", DATA)) for name in ("class", "z"))
    np.testing.assert_allclose(log_likelihood(ours, points), log_likelihood(plain, points))


def test_brackets_keep_pythons_reading_and_options_take_truth_values():
    found = columns("y ~ I((hit & start) == 0) + poly(x, 2, raw=TRUE)").to_numpy()
    np.testing.assert_allclose(found[:, 1:].T, [DATA.hit * DATA.start == 0, DATA.x, DATA.x**2])


def test_natural_splines_have_quantiles_for_knots_and_go_on_straight():
    design = columns("y ~ splines::ns(x, df=3)")
    assert list(design)[1:] == [f"ns(x, df=3)[{k}]" for k in (1, 2, 3)]
    knots = np.quantile(DATA.x, [0, 1 / 3, 2 / 3, 1])
    curve = CubicSpline(knots, [1, -2, 0.5, 3], bc_type="natural")
    fit = np.linalg.lstsq(design, curve(DATA.x))[0]
    np.testing.assert_allclose(design @ fit, curve(DATA.x), atol=1e-10)
    ends = {"lower_bound": knots[0], "upper_bound": knots[-1], "knots": knots[1:-1]}
    _, beyond = basis(parse_term("ns(x)"), ends, knots[-1:] + 2)
    assert fit[0] + beyond @ fit[1:] == pytest.approx(3 + 2 * curve(knots[-1], 1))


@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(time=stop, event=hit)",
        "survival::Surv(stop, event = hit == 1, type='right')",
        "Surv(stop, !(hit == 0))",
        "Surv(days(died) - as.Date(born), hit)",
        "Surv((z + stop / 10) - z, hit)",
        "Surv(1.7e9 + stop, hit)",
        "Surv(1e-12 * stop, hit)",
    ],
)
def test_ways_to_write_the_same_times(outcome):
    assert_cox(f"{outcome} ~ x", [DATA.x])


def test_a_start_that_rounding_puts_just_before_an_event_is_tied_with_it():
    formula = "Surv(time=(z + 0.1 * start * (stop - 1)) - z, time2=stop / 10, event=hit) ~ x"
    assert_cox(formula, [DATA.x], entry=(DATA.start * (DATA.stop - 1) + 0.5).values)


def test_times_alone_all_end_in_events():
    assert_cox("Surv(stop) ~ x + strata(factor(k))", [DATA.x], np.ones(150), strata=DATA.k.values)


def test_effects_that_differ_between_strata():
    v, b, c = DATA.h == "v", DATA.g == "b", DATA.g == "c"
    design = [DATA.x, v, DATA.x * b, DATA.x * c, v & b, v & c]
    names = assert_cox("Surv(stop, hit) ~ (x + h) * strata(g)", design, strata=DATA.g.values)
    assert names[2] == "x:strata(g)[T.b]"
    design = [v & ~b & ~c, v & b, v & c]
    assert_cox("Surv(stop, hit) ~ h:strata(g)", design, strata=DATA.g.values)


@pytest.mark.parametrize("family", ["ordinal", "categorical"])
def test_an_outcome_inside_factor(family):
    ours, plain = (owners(regression(f"{x} ~ x", DATA, family))[0] for x in ("factor(k)", "k"))
    assert ours.description.parameters == plain.description.parameters


@pytest.mark.parametrize(
    ("formula", "cure"),
    [
        ("Surv(stop, hit) ~ I(start & k == 2)", "each test in brackets"),
        ("Surv(stop, k > 1 | start) ~ x", "each test in brackets"),
        ("Surv(stop, hit) ~ x + cluster(k)", "`(1 | id)`"),
        ("Surv(stop, hit) ~ x + frailty(k)", "`(1 | id)`"),
        ("Surv(stop, hit) ~ !start", "`I(!x)`"),
        ("Surv(stop, hit, type='left') ~ x", "censored on the right"),
        ("Surv(died - born, hit) ~ x", "`days(name)`"),
        ("Surv(days(stop), hit) ~ x", "is not a date"),
        ("Surv(event=hit, stop) ~ x", "name both arguments"),
    ],
)
def test_messages_lead_to_the_job_that_works(formula, cure):
    assert cure in refusal(regression(formula, DATA, "cox"))
