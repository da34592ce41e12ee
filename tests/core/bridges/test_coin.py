"""The Q coin alone, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

from mcfusion_core.bridges import coin as coin_module
from mcfusion_core.bridges.coin import Coin, Potential
from mcfusion_core.bridges.layers import EDGES, draw_layers, draw_points
from mcfusion_core.errors import BoundViolated
from mcfusion_core.numerics.intervals import Interval
from mcfusion_core.numerics.variates import random_state
from mcfusion_core.runtime.executor import LocalExecutor
from support.harness import assert_follows, assert_rate


class Harmonic(Potential):
    """φ = Σ (q² − p²) u² / 2, for bridges of rate p."""

    floor = 0.0

    def __init__(self, q, p):
        self.rates = np.array(p, dtype=float)
        self.weights = (np.square(q) - self.rates**2) / 2

    def value(self, executor, u):
        return u**2 @ self.weights

    def bounds(self, executor, box):
        return (box**2 * self.weights).sum(1)


def mehler(q, x, y, t):
    if q == 0:
        return np.exp(-((x - y) ** 2) / (2 * t)) / np.sqrt(2 * np.pi * t)
    exponent = q * ((x**2 + y**2) * np.cosh(q * t) - 2 * x * y) / (2 * np.sinh(q * t))
    return np.sqrt(q / (2 * np.pi * np.sinh(q * t))) * np.exp(-exponent)


def assert_mehler(potential, q, x, y, t, segments, flips=400_000):
    start, end = np.tile(np.array(x, float), (flips, 1)), np.tile(np.array(y, float), (flips, 1))
    heads = Coin(potential, t, segments).flip(LocalExecutor(), start, end, np.random.default_rng(1))
    ratios = [
        mehler(q[j], x[j], y[j], t) / mehler(potential.rates[j], x[j], y[j], t)
        for j in range(len(q))
    ]
    assert_rate(heads.sum(), flips, np.prod(ratios))


@pytest.mark.parametrize(
    ("q", "p", "x", "y", "t", "segments"),
    [
        ([1], [0], [0.3], [-0.8], 1.0, 1),
        ([1], [0], [0], [0], 3.0, 1),
        ([1], [0], [2], [1.5], 1.5, 5),
        ([1, 2], [0, 0], [0.5, -0.2], [1, 0.4], 0.8, 2),
        ([1.6], [1], [1], [1.4], 1.5, 2),
        ([2, 1], [1.5, 0.3], [-1, 0.2], [0.5, 1], 1.2, 3),
    ],
)
def test_coin_agrees_with_the_mehler_kernel(q, p, x, y, t, segments):
    assert_mehler(Harmonic(q, p), q, x, y, t, segments)


def test_squeezing_points_changes_nothing():
    potential = Harmonic([1], [0])
    potential.costly = True
    assert_mehler(potential, [1], [0.3], [-0.8], 2.0, 2)


def test_very_many_points_are_taken_a_part_at_a_time():
    class Loose(Harmonic):
        def bounds(self, executor, box):
            return super().bounds(executor, box) + Interval(np.zeros(1), np.full(1, 30.0))

    assert_mehler(Loose([1], [0]), [1], [0.3], [-0.8], 1.0, 2, flips=50_000)


def test_control_the_mehler_check_fails_when_outer_layers_are_mishandled(monkeypatch):
    def as_if_innermost(knots, layers, *rest):
        return draw_points(knots, np.zeros_like(layers), *rest)

    monkeypatch.setattr(coin_module, "draw_points", as_if_innermost)
    with pytest.raises(AssertionError, match="rate"):
        assert_mehler(Harmonic([1], [0]), [1], [0], [0], 3.0, 1)


def killed_density(edge, x, t):
    """From 0 to x without leaving ±edge, by eigenfunctions: not the series that the code uses."""
    waves = (2 * np.arange(400) + 1) * np.pi / (2 * edge)
    decay = np.exp(-np.minimum(np.outer(t, waves**2) / 2, 100))
    return np.where(abs(x) < edge, decay @ np.cos(np.outer(waves, x)) / edge, 0)


@pytest.mark.parametrize("layer", [0, 1, 2, 5, 8])
def test_a_path_has_the_right_law_given_its_layer(layer):
    x, density = np.linspace(-EDGES[layer + 1], EDGES[layer + 1], 801), 0
    t = (np.arange(200) + 0.5) / 200
    for edge, sign in ((EDGES[layer + 1], 1), (EDGES[layer], -1)):
        if edge:
            density += sign * (killed_density(edge, x, t) * killed_density(edge, x, 1 - t)).sum(0)
    cdf = integrate.cumulative_trapezoid(density, x, initial=0)
    n, rng = 40_000, np.random.default_rng(2)
    layers, rows = np.full((1, n), layer, np.uint8), np.arange(n).repeat(3)
    shares = np.sort(rng.random((n, 3))).ravel()
    knots, state = np.zeros((1, 2, n)), random_state(rng)
    points = draw_points(knots, layers, rows, shares, np.zeros(1), 1.0, state)
    one_of_each = points.reshape(n, 3)[np.arange(n), rng.integers(3, size=n)]
    assert_follows(one_of_each, lambda at: np.interp(at, x, cdf / cdf[-1]))


def test_layers_have_kolmogorovs_distribution():
    ends, state = np.zeros((250_000, 2)), random_state(np.random.default_rng(5))
    layers = draw_layers(ends, ends, np.zeros(2), 1.0, 4, state)[1]
    for layer in range(1, 5):
        assert_rate((layers >= layer).sum(), layers.size, stats.kstwobign.sf(EDGES[layer]))


@pytest.mark.parametrize("rate", [0.0, 2.0])
def test_every_point_of_a_path_lies_in_its_box(rate):
    rng, rates = np.random.default_rng(3), np.array([rate, rate / 3])
    start, end = 3 * rng.standard_normal((2, 3_000, 2))
    state = random_state(rng)
    knots, layers, box = draw_layers(start, end, rates, 1.5, 2, state)
    rows, shares = np.arange(6_000).repeat(30), np.sort(rng.random((6_000, 30))).ravel()
    points, box = draw_points(knots, layers, rows, shares, rates, 0.75, state), box[rows]
    assert ((box.lower < points) & (points < box.upper)).all()


@pytest.mark.parametrize("fault", ["upper", "floor"])
def test_a_wrong_bound_is_an_error(fault):
    class Wrong(Harmonic):
        floor = 0.2 if fault == "floor" else 0.0

        def bounds(self, executor, box):
            right = super().bounds(executor, box)
            return Interval(right.lower, right.upper / (5 if fault == "upper" else 1))

    ends = np.zeros((5_000, 1))
    with pytest.raises(BoundViolated):
        Coin(Wrong([1], [0]), 2.0, 1).flip(LocalExecutor(), ends, ends, np.random.default_rng(4))
