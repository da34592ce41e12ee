"""Bounds must be bounds: seeded property tests against mpmath's numerical derivatives."""

import mpmath
import numpy as np
import pytest
from scipy import stats

from mcfusion_core.bridges.factors import Shape
from mcfusion_core.bridges.geometry import geometry
from mcfusion_core.errors import InvalidInput, Unsuitable
from mcfusion_core.expressions.branching import Enclosure
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.distributions import LOG_DENSITIES, distribution_of
from mcfusion_core.expressions.expression import Symbolic, jacobian
from mcfusion_core.model.problem import Product
from mcfusion_core.numerics.intervals import Interval
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.executor import LocalExecutor
from support.exact_functions import EXACT
from support.harness import assert_follows, distribution, fuse

ON_POSITIVES = ["log", "log1p", "log2", "log10", "sqrt", "lgamma", "gammaln"]
ANYWHERE = [
    *("abs", "atan", "cos", "cosh", "erf", "erfc", "exp", "expit", "expm1", "log_ndtr", "ndtr"),
    *("sigmoid", "sin", "sinh", "softplus", "tanh"),
]


def random_expression(rng, depth):
    if depth == 0:
        return f"({rng.uniform(-1, 1):.2f}*{rng.choice(['x', 'y'])} + {rng.uniform(-1, 1):.2f})"
    a, b = random_expression(rng, depth - 1), random_expression(rng, rng.integers(depth))
    return rng.choice(
        [
            f"({a} {rng.choice(list('+-*'))} {b})",
            f"({a} / (0.5 + {b}**2))",
            f"({a}**{rng.integers(2, 4)})",
            f"pow(0.1 + {a}**2, {rng.choice(['-0.7', '1.5', f'sin({b})'])})",
            f"(abs({a})**{rng.choice([0.5, 1.5, 3])})",
            f"{rng.choice(ON_POSITIVES)}(0.2 + {a}**2)",
            f"logit(0.5 + 0.4*sin({a}))",
            f"{rng.choice(['max', 'min', 'logaddexp'])}({a}, {b})",
            *(f"{name}({a})" for name in rng.choice(ANYWHERE, 4)),
        ]
    )


def random_boxes(rng, count, d, spread=1.5):
    """Boxes of every size, and a point in each."""
    middle, half = spread * rng.normal(size=(count, d)), 10 ** rng.uniform(-4, 0.5, (count, d))
    points = middle + half * rng.choice([-1, 1, *rng.uniform(-1, 1, 20)], (count, d))
    return Interval(middle - half, middle + half), points


def assert_within(values, interval, slack=1e-9):
    slack = slack * (1 + np.abs(values))
    assert ((interval.lower - slack <= values) & (values <= interval.upper + slack)).all()


@pytest.mark.parametrize("seed", range(60))
@np.errstate(all="ignore")
def test_ranges_hold_the_derivatives_of_a_random_expression(seed):
    rng = np.random.default_rng(seed)
    text = random_expression(rng, 3)
    density = Symbolic.parse(text, "test").on(Space(("x", "y"), (WHOLE_LINE,) * 2))
    frame = Frame(rng.normal(size=2), rng.normal(size=(2, 2)) / 2)
    box, u = random_boxes(rng, 500, 2, spread=1)
    enclosure, jet = Enclosure(density, frame, box), density.at(frame.to_z(u))
    fine = np.isfinite(jet.hessian).all((1, 2)) & (abs(jet.value) < 1e8)
    assert fine.sum() > 100
    assert_within(jet.value[fine], enclosure.value[fine])
    assert_within((jet.gradient @ frame.basis)[fine], enclosure.gradient[fine])
    assert_within((frame.basis.T @ jet.hessian @ frame.basis)[fine], enclosure.hessian[fine])

    def truth(x, y):
        return eval(text, EXACT | {"x": x, "y": y})

    for at in np.flatnonzero(fine)[:2]:
        with mpmath.workdps(40):
            orders = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)
            wanted = [float(mpmath.diff(truth, tuple(frame.to_z(u)[at]), n)) for n in orders]
        found = [jet.value[at], *jet.gradient[at], *jet.hessian[at][np.triu_indices(2)]]
        assert found == pytest.approx(wanted, rel=1e-6, abs=1e-8), text


def assert_bounds_hold_phi(density, z, method, rng):
    precision = np.linalg.inv(np.atleast_2d(np.cov(z.T)))
    shape = Shape(np.median(z, axis=0), precision, precision)
    own = geometry(LocalExecutor(), Product(density), shape, None, method, True, np.inf)
    box, u = random_boxes(rng, 5_000, z.shape[1])
    jet, speed = density.at(own.frame.to_z(u)), own.frame.basis @ own.frame.basis.T
    phi = (jet.gradient @ speed * jet.gradient).sum(1) + (jet.hessian * speed).sum((1, 2))
    phi = (phi - ((u * own.rates) ** 2).sum(1)) / 2
    ranges = [block.potential.bounds(None, box[:, block.columns]) for block in own.blocks]
    fine = np.isfinite(phi)
    assert_within(phi[fine], sum(ranges[1:], ranges[0])[fine])
    assert own.floor <= phi[fine].min()


@pytest.mark.parametrize("seed", range(12))
def test_bounds_hold_phi_for_a_random_expression(seed):
    rng = np.random.default_rng(100 + seed)
    a, b, c = (random_expression(rng, 0) for _ in range(3))
    bump = f"{rng.choice(['tanh', 'atan', 'sin', 'erf'])}({a}) * sigmoid({b}) + softplus({c})"
    text = f"-x^2/2 - y^2/2 - (x + y)^4/{rng.integers(5, 50)} + {bump}"
    density = Symbolic.parse(text, "test").on(Space(("x", "y"), (WHOLE_LINE,) * 2))
    assert_bounds_hold_phi(density, rng.normal(size=(100, 2)), "bm", rng)


def random_args(family, rng):
    shapes = (getattr(stats, family).shapes or "").replace(",", " ").split()
    args = {name: round(rng.uniform(2.1, 6), 2) for name in shapes}
    if family == "truncnorm":
        args["a"] = -1.5
    return args | {"loc": round(rng.normal(), 2), "scale": round(rng.uniform(0.5, 3), 2)}


@pytest.mark.parametrize("family", LOG_DENSITIES)
def test_a_family_is_scipys_and_its_bounds_hold_phi(family):
    rng = np.random.default_rng(list(family.encode()))
    args = random_args(family, rng)
    frozen, ours = getattr(stats, family)(**args), distribution_of(family, args, "test")
    space = Space(("x",), tuple(ours.support))
    x = frozen.rvs((200, 1), random_state=rng)
    density = ours.closed_form(["x"]).on(space)
    gap = density.log_density(space.unconstrain(x)) - frozen.logpdf(x[:, 0])
    assert np.ptp(gap) < 1e-7
    assert_follows(fuse(distribution(family, **args)).draws["x"], frozen.cdf)
    factor = Density.sum([density, jacobian(space).times(0.5)])
    if family == "laplace":
        with pytest.raises(Unsuitable, match="kink"):
            assert_bounds_hold_phi(factor, space.unconstrain(x), "bm", rng)
    else:
        assert_bounds_hold_phi(factor, space.unconstrain(x), "bm", rng)


MIXTURE = {
    "weights": [0.3, 0.7],
    "components": [
        {"family": "norm", "args": {"loc": -2, "scale": 0.5}},
        {"family": "skewnorm", "args": {"a": 4, "loc": 1}},
    ],
}
PLANE = {
    "components": [
        {"family": "multivariate_normal", "args": {"mean": [0, 0], "cov": [[1, 0.5], [0.5, 1]]}},
        {"family": "multivariate_normal", "args": {"mean": [2, 1], "cov": [0.5, 2]}},
    ]
}


@pytest.mark.parametrize(
    ("family", "args", "method"),
    [
        ("multivariate_normal", {"mean": [1, 2], "cov": [[2, 1], [1, 3]]}, "bm"),
        ("multivariate_normal", {"mean": [1, 2], "cov": [[2, 1], [1, 3]]}, "ou"),
        ("multivariate_t", {"loc": [1, 2], "shape": [[2, 1], [1, 3]], "df": 4}, "bm"),
        ("gennorm", {"beta": 3}, "ou"),
        ("mixture", MIXTURE, "bm"),
        ("mixture", MIXTURE, "ou"),
        ("mixture", PLANE, "bm"),
    ],
)
def test_the_other_families_are_scipys_and_their_bounds_hold_phi(family, args, method):
    rng, ours = np.random.default_rng(7), distribution_of(family, args, "test")
    space = Space(("a", "b")[: len(ours.support)], tuple(ours.support))
    x, density = ours.sample(500, rng), ours.closed_form(space.names).on(space)
    assert np.ptp(density.log_density(x) - ours.log_density(x)) < 1e-7
    assert_bounds_hold_phi(density, x, method, rng)


@pytest.mark.parametrize("seed", range(10))
def test_malformed_expressions_give_only_our_own_errors(seed):
    rng = np.random.default_rng(seed)
    pieces = [
        *"()+-*/^,.`[]'\"=:;\\\0\n é",
        "**",
        "1e999",
        "0",
        "999",
        "x",
        "log",
        "exp(",
        "lambda",
    ]
    outcomes = set()
    for _ in range(100):
        text = random_expression(rng, rng.integers(3))
        for _ in range(rng.integers(1, 3)):
            at = rng.integers(len(text))
            text = text[:at] + pieces[rng.integers(len(pieces))] + text[at + rng.integers(3) :]
        try:
            Symbolic.parse(text, "field")
            outcomes.add("read")
        except InvalidInput as error:
            outcomes.add(error.field)
    assert outcomes == {"read", "field"}
