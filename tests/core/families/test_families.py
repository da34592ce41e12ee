"""What the conformance test cannot know of a family: outside implementations, and its extremes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.miscmodels.ordinal_model import OrderedModel

from mcfusion_core.families.binomial import CloglogSuccessLoss, ProbitLoss
from mcfusion_core.glm.family import make_family
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import StratifiedSurvival
from mcfusion_core.model.subposterior import Description
from support.family_checks import LEVELS, assert_derivatives, sample
from support.tables import log_likelihood, owners, regression

CASES = {
    "probit": ("binomial", {"link": "probit"}),
    "cloglog": ("binomial", {"link": "cloglog"}),
    "ordinal": ("ordinal", {"levels": LEVELS}),
    "categorical": ("categorical", {"levels": LEVELS}),
    "efron": ("cox", {}),
    "breslow": ("cox", {"ties": "breslow"}),
    "gamma": ("gamma", {}),
}


def cox(ties, x, start, stop):
    """Every row ends in an event."""
    ones = np.ones(len(x))
    rows = Observations(x[:, None], 0 * ones, ones, StratifiedSurvival(stop, start, ones, ones))
    about = Description("shard", 0, "regression", ("x",))
    return make_family("cox", {"ties": ties}, "").likelihood(about, rows)


def outside(case, rows):
    """The log likelihood by statsmodels, which is given each row as often as its weight."""
    repeated = rows.table.index.repeat(rows.table["count"]).values
    design, offset, y = (
        rows.design[repeated],
        rows.table["shift"].values[repeated],
        rows.y[repeated],
    )
    if case in ("probit", "cloglog"):
        link = {"probit": sm.families.links.Probit, "cloglog": sm.families.links.CLogLog}[case]()
        counts, some = np.column_stack([y.values, y.trials - y.values]), y.trials > 0
        return sm.GLM(counts[some], design[some], sm.families.Binomial(link), offset[some]).loglike
    if case == "gamma":
        model = sm.GLM(y.values, design, sm.families.Gamma(sm.families.links.Log()), offset)
        return lambda at: model.loglike(at[:-1], scale=at[-1])
    if case == "categorical":
        return sm.MNLogit(y.values, design).loglike
    if case == "ordinal":
        model = OrderedModel(y.values, design, offset=offset, distr="logit")
        return lambda at: model.loglike(np.append(at[:-2], np.log(np.diff(at[-3:]))))
    # There a row is at risk at its time of entry, and here only after it.
    stratum = rows.table.stratum.values[repeated]
    return PHReg(y.values, design, y.event, y.start + 0.5, stratum, offset, ties=case).loglike


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("seed", range(4))
def test_the_log_likelihood_is_that_of_statsmodels(case, seed):
    rows = sample(*CASES[case], seed, 150)
    if case == "categorical":
        rows.table["shift"] = 0.0
    ours = log_likelihood(owners(rows.entry(weights="count")), rows.points())
    theirs = list(map(outside(case, rows), rows.points()))
    assert np.diff(ours) == pytest.approx(np.diff(theirs), abs=1e-7)


def test_the_gamma_has_its_derivatives_where_its_normaliser_is_a_series():
    rows = sample("gamma", {})
    rows.point[-1], rows.units[-1] = 9e-4, 1e3
    assert_derivatives(*owners(rows.entry()), rows.point, rows.units)


@pytest.mark.parametrize("mean", [10, 1e4, 1e7])
def test_the_curvature_in_a_dispersion_keeps_its_digits_under_large_counts(mean):
    r, rng = 2.0, np.random.default_rng(0)
    y = rng.negative_binomial(r, r / (r + mean), 500)
    (held,) = owners(regression("y ~ 1", pd.DataFrame({"y": y}), "negative_binomial"))
    share = (mean - y) / (r + mean)
    first = special.digamma(y + r) - special.digamma(r) + np.log(r / (r + mean)) + share
    second = (
        special.polygamma(1, y + r) - special.polygamma(1, r) + 1 / r - (1 + share) / (r + mean)
    )
    _, gradient, hessian = held.expand(np.array([np.log(mean), 1 / r]))
    curvature = r**4 * second.sum() + 2 * r**3 * first.sum()
    assert hessian[1, 1] == pytest.approx(curvature, rel=1e-5 + 1e-9 * mean)
    assert gradient[1] == pytest.approx(-(r**2) * first.sum(), abs=0.01 * np.sqrt(-curvature))


def test_the_losses_have_the_shapes_that_their_bounds_rest_on():
    x = np.linspace(-30, 6.5, 365_001)
    assert (np.diff(ProbitLoss().slopes(x)[1]) < 0).all()
    loss = CloglogSuccessLoss()
    second, (before, after) = loss.slopes(x)[1], loss.peak
    assert (np.diff(second[x < before]) > 0).all()
    assert (np.diff(second[x > after]) < 0).all()
    assert loss.greatest_curvature - 1e-3 < second.max() < loss.greatest_curvature


@pytest.mark.parametrize("size", [1.0, 50.0, 2_000.0])
def test_a_light_risk_set_keeps_its_digits_beside_a_heavy_one(size):
    """Those who enter late outweigh the others by any factor, even past overflow."""
    x, start, stop = np.array([[0, 0, 1], [1e-3, 0, 2], [1, 2, 3], [1.001, 2, 4], [0, 0, 4]]).T
    held, eta = cox("breslow", x, start, stop), size * x
    sets = [(start < time) & (time <= stop) for time in stop]
    value = eta.sum() - sum(special.logsumexp(eta[at_risk]) for at_risk in sets)
    slope = x.sum() - sum(special.softmax(eta[at_risk]) @ x[at_risk] for at_risk in sets)
    assert held.log_density(np.array([[size]]))[0] == pytest.approx(value, rel=1e-12)
    assert held.expand(np.array([size])).gradient[0] == pytest.approx(slope, rel=1e-10)
    assert held.gradient(np.array([[size]]))[0, 0] == pytest.approx(slope, rel=1e-10)


def test_risk_sets_take_n_log_n_steps_at_most():
    for n in (500, 50_000):
        start, stop = np.sort(np.random.default_rng(0).random((2, n)), axis=0)
        assert len(cox("efron", stop, start, stop).rows.sets.factors) < 2 * n * np.log2(n)
