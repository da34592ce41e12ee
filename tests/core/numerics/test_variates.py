"""The kernels' own random variates, against NumPy's words and SciPy's distributions."""

import numba
import numpy as np
import pytest
from scipy import stats

from mcfusion_core.expressions.boxes import _close_gaps
from mcfusion_core.numerics import variates
from support.harness import LEVEL, assert_follows


@numba.njit
def draw(variate, count, state):
    values, state = np.empty(count), variates.fork(state)
    for i in range(count):
        values[i] = variate(state)
    return values


def test_the_words_are_numpys_sfc64():
    generator = np.random.SFC64(1)
    state = generator.state["state"]["state"].copy()
    assert [variates.random_word(state) for _ in range(100)] == generator.random_raw(100).tolist()


@pytest.mark.parametrize(
    ("variate", "law", "tail"),
    [(variates.normal, stats.norm, 3.6), (variates.exponential, stats.expon, 7.5)],
)
def test_a_ziggurat_is_right_in_every_strip_and_in_its_tail(variate, law, tail):
    state = variates.random_state(np.random.default_rng(1))
    values = draw(variate, 8_000_000, state)
    assert stats.chisquare(np.bincount((law.cdf(values) * 2_000).astype(int))).pvalue > LEVEL
    assert_follows(np.abs(values[np.abs(values) > tail]), lambda x: 1 - law.sf(x) / law.sf(tail))
    assert not np.isin(draw(variate, 100, state), values[:100]).any()


@pytest.mark.parametrize("name", ["NORMAL", "EXPONENTIAL"])
def test_the_strips_have_equal_areas(name):
    widths, heights = (getattr(variates, f"_{name}_{part}") for part in ("WIDTHS", "HEIGHTS"))
    areas = widths[:-1] * np.diff(heights)
    assert areas == pytest.approx(areas[0], rel=1e-10)


def test_the_box_sampler_keeps_its_first_accepted_points():
    rng = np.random.default_rng(2)
    for _ in range(500):
        points, bad = np.arange(12.0)[:, None].copy(), rng.random(12) < rng.random()
        first = np.flatnonzero(~bad)[: (wanted := int(rng.integers(1, 14)))]
        taken, before = _close_gaps(points, np.flatnonzero(bad), wanted)
        assert sorted(points[:taken, 0]) == first.tolist()
        assert before == bad[: first.max(initial=0)].sum()
