"""Censored rows' log probabilities and slopes, against integrals at high precision."""

import mpmath
import numpy as np
import pytest
from scipy.special import log_ndtr

from mcfusion_core.glm.family import make_family
from mcfusion_core.glm.normal_tail import normal_tail_loss
from mcfusion_core.glm.outcomes import Censored, CensoredTimes

SIGMA = 0.5
TAILS = {
    "weibull": (lambda z: -mpmath.expm1(-mpmath.exp(z)), lambda z: mpmath.exp(-mpmath.exp(z))),
    "lognormal": (mpmath.ncdf, lambda z: mpmath.ncdf(-z)),
    "loglogistic": (lambda z: 1 / (1 + mpmath.exp(-z)), lambda z: 1 / (1 + mpmath.exp(z))),
}


def assert_close(family, y, eta, truth):
    """`truth` is the log probability as a function of η."""
    at = np.array([[eta]]), np.array([[SIGMA]])
    found = [x.item() for x in (family.log_probability(y, *at), *family.slopes(y, *at))]
    with mpmath.workdps(60):
        value, first, second = map(float, mpmath.diffs(truth, eta, 2, h=mpmath.mpf("1e-15")))
    assert found[0] == pytest.approx(value, rel=1e-9, abs=1e-9)
    assert found[1] == pytest.approx(first, rel=1e-7, abs=1e-7)
    assert found[2] == pytest.approx(second, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("name", TAILS)
@pytest.mark.parametrize("eta", [-25.0, -2.0, 0.6, 0.8, 3.0, 400.0])
def test_far_tails_and_narrow_intervals_keep_their_digits(name, eta):
    family, (below, above) = make_family(name, {}, ""), TAILS[name]
    uppers = [2 + width for width in (1e-14, 1e-9, 1e-5, 1e-3, 1.0, 1e6, np.inf)]
    for lower, upper, start in [(0, 2, 0), (2, np.inf, 1), *((2, upper, 0) for upper in uppers)]:

        def truth(eta, times=(lower, upper, start)):
            a, b, entry = ((mpmath.log(time) - eta) / SIGMA for time in times)
            chance = above(a) - above(b) if a > 0 else below(b) - below(a)
            return mpmath.log(chance / above(entry))

        y = CensoredTimes(*np.array([[2.0, lower or -np.inf, upper, start]]).T)
        assert_close(family, y, eta, truth)


@pytest.mark.parametrize(("df", "eta"), [(1, -1e6), (4, 30), (4, -0.3), (4, -500), (2_000, -30)])
def test_the_tail_of_a_t_does_not_underflow(df, eta):
    def truth(eta):
        z = -eta / SIGMA
        tail = mpmath.betainc(df / 2, 0.5, 0, df / (df + z**2), regularized=True) / 2
        return mpmath.log(tail if z > 0 else 1 - tail)

    family = make_family("student_t", {"df": df, "censored": True}, "")
    assert_close(family, Censored(*np.array([[0, 0, np.inf]]).T), float(eta), truth)


@pytest.mark.parametrize("name", TAILS)
def test_points_without_mass_are_never_nan(name):
    inf = np.inf
    rows = [[2, 2, 2, 1], [2, 2, inf, 1], [2, -inf, 2, 0], [2, 2, 3, 0], [2, 2, 2 + 1e-12, 0]]
    y, family = CensoredTimes(*np.array(rows).T), make_family(name, {}, "")
    eta, sigma = (x.reshape(-1, 1) for x in np.meshgrid([-1e9, 0, 1e9], [1e-200, 1e-3, 1e200]))
    assert (family.log_probability(y, eta.repeat(len(y), 1), sigma) < inf).all()


def test_the_normal_tail_is_scipys():
    z = np.r_[np.linspace(-37, 37, 5_001), 1e3, 1e100, np.inf, -np.inf]
    assert normal_tail_loss(z) == pytest.approx(-log_ndtr(-z), rel=1e-12, abs=0)
