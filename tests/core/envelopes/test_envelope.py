"""The regression envelope, and `bm` on regression shards."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from mcfusion_core.bridges.taylor_potential import LogisticPotential
from mcfusion_core.envelopes.convex import Envelope
from mcfusion_core.envelopes.hat import Hat, Shell
from mcfusion_core.errors import BoundViolated, InvalidInput
from mcfusion_core.expressions.expression import Gaussian
from mcfusion_core.glm.family import make_family
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import Totals
from mcfusion_core.glm.softplus import softplus_sums
from mcfusion_core.model.problem import Product
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.intervals import Interval
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_core.runtime.streams import Stream
from support.harness import SIGMAS, assert_follows, assert_rate, fuse


def random_model(seed, link):
    """Heavy-tailed predictors in odd units, a rare column, rare events and three shards."""
    rng = np.random.default_rng(seed)
    n, d = int(10 ** rng.uniform(1.3, 3.3)), rng.integers(2, 7)
    design = rng.standard_t(4, (n, d)) * 10 ** rng.uniform(-2, 2, d)
    design[:, 0], design[:, -1] = 1, np.arange(n) < rng.integers(1, 4)
    offset, weight = rng.normal(size=n) / 3, rng.integers(1, 4, n).astype(float)
    scale = np.abs(design).max(0)
    eta = design @ (rng.normal(size=d) / scale) + offset - rng.uniform(0, 4)
    if link == "logistic":
        events = rng.binomial(weight.astype(int), special.expit(eta)).astype(float)
    else:
        events = rng.poisson(weight * np.exp(eta)).astype(float)
    names, executor = tuple(f"b{j}" for j in range(d)), LocalExecutor()
    about = Description("shard", 0, "regression", names)
    family = make_family({"logistic": "binomial"}.get(link, link), {}, "")
    for c in range(3):
        columns = (column[c::3].copy() for column in (design, offset, weight))
        executor.held[c] = family.likelihood(about, Observations(*columns, Totals(events[c::3])))
    precision = np.diag(scale**2 / 25)
    prior = Gaussian(names, np.zeros(d), precision).on(Space(names, (WHOLE_LINE,) * d))

    def log_density(beta):
        eta = beta @ design.T + offset
        with np.errstate(over="ignore"):
            cumulant = np.logaddexp(0, eta) if link == "logistic" else np.exp(eta)
            return eta @ events - cumulant @ weight - (beta @ precision * beta).sum(1) / 2

    return Product(prior, (0, 1, 2)), executor, n, log_density, rng


@pytest.mark.parametrize("link", ["logistic", "poisson"])
@pytest.mark.parametrize("seed", range(15))
def test_the_envelope_lies_above_the_density_and_the_squeeze_below(seed, link):
    product, executor, rows, log_density, rng = random_model(seed, link)
    envelope = Envelope(product, executor, rows, draws=[None, 10**12, 10_000][seed % 3])
    d, hat = product.space.dimension, envelope.hat
    directions = np.concatenate(
        [rng.normal(size=(600, d)), np.tile(envelope.frame.inverse.T, (60, 1))]
    )
    directions *= rng.choice([-1, 1], (len(directions), 1))
    radii = 10 ** rng.uniform(-2, 4, len(directions))
    u = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    drop = log_density(envelope.frame.origin[None]) - log_density(envelope.frame.to_z(u))
    slack = 1e-8 * (1 + np.minimum(abs(drop), 1e300))
    depth = hat.depth(u)
    bounds = envelope.narrowed(executor, u, envelope.squeeze.at(u), np.full(len(u), -np.inf))
    lower, upper = bounds.lower, bounds.upper
    assert (depth <= drop + slack).all()
    assert (lower <= drop + slack).all()
    assert (drop <= upper + slack).all()


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_a_few_high_leverage_rows_are_evaluated_in_place_of_a_pass(family, monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=6_000), "rare": np.arange(6_000) % 400 == 0})
    table["y"] = (rng.random(6_000) < special.expit(table.x / 2 - 1)).astype(int)
    entry = regression(table, family, formula="y ~ x + rare", shards=3)
    summary, found = fuse(entry, draws=5_000)
    monkeypatch.setattr(Envelope, "_single_out_rows", lambda *_: None)
    plain_summary, plain = fuse(entry, draws=5_000)
    assert summary.diagnostics["data_passes"] < plain_summary.diagnostics["data_passes"] / 10
    # A squeeze changes only who decides, so the first batch's draws are the same.
    assert np.array_equal(found["x"][:1_000], plain["x"][:1_000])


@pytest.mark.parametrize("weights", [[1.0], [1, 2, 77, 4_097], [0.5, 3e9, 1]])
def test_the_compiled_logistic_loss_is_right_to_rounding_error(weights):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2_500, 13)) * 10 ** rng.uniform(-3, 3, (2_500, 1))
    x[:, 0], x[5, 1:4] = 0.0, [np.inf, -np.inf, np.nan]
    weight = rng.choice(weights, len(x)).astype(float)
    with np.errstate(invalid="ignore"):
        truth = weight @ np.logaddexp(0, x)
    rounding = len(x) * np.finfo(float).eps
    assert softplus_sums(x, weight) == pytest.approx(truth, rel=rounding, nan_ok=True)
    for one in np.linspace(-45, 5, 1_001):
        assert abs(softplus_sums(np.array([[one]]), np.ones(1)) - np.logaddexp(0, one)) < 2e-15


@pytest.mark.parametrize("trials", [1e9, 1e12, 1e15, 1e19])
def test_rare_events_in_very_many_trials_keep_their_digits(trials):
    x = np.log(20 / trials) + np.linspace(-1, 1, 16)
    truth = trials * np.logaddexp(0, x)
    assert softplus_sums(x[None], np.array([trials])) == pytest.approx(truth, rel=1e-14)


@pytest.mark.parametrize("seed", range(10))
def test_bounds_hold_a_logistic_phi(seed):
    product, executor, rows, _, rng = random_model(seed, "logistic")
    frame, d = Envelope(product, executor, rows).frame, product.space.dimension
    potential = LogisticPotential(executor, product, frame, rows)
    u = rng.normal(size=(300, d)) * 10 ** rng.uniform(-2, 2.5, (300, 1))
    below, above = 10 ** rng.uniform(-4, 0, (2, 300, d))
    bounds = potential.bounds(executor, Interval(u - below, u + above))
    jets = [product.expand(executor, z) for z in frame.to_z(u)]
    speed = frame.basis @ frame.basis.T
    phi = np.array([g @ speed @ g + (h * speed).sum() for _, g, h in jets]) / 2
    assert potential.value(executor, u) == pytest.approx(phi, rel=1e-7, abs=1e-7)
    assert ((bounds.lower <= phi) & (phi <= bounds.upper) & (potential.floor <= phi)).all()


def test_a_violated_envelope_is_an_error():
    product, executor, rows, _, _ = random_model(0, "logistic")
    envelope = Envelope(product, executor, rows)
    executor.held[0].rows.weight[:] *= 0.5
    with pytest.raises(BoundViolated, match="certified range"):
        envelope.attempt(executor, 1_000, Stream(1))


def test_the_hat_draws_its_own_tail():
    *_, rng = random_model(1, "logistic")
    hat = Hat.at(2.0, np.eye(2) * 0.3, np.zeros(2))
    radii = np.linalg.norm(hat.draw(40_000, rng)[0], axis=1)
    grid = np.linspace(0, 60, 60_001)
    mass = (grid * np.exp(-0.3 * grid * np.minimum(grid, 2))).cumsum()
    assert_follows(radii, lambda r: np.interp(r, grid, mass / mass[-1]))


def test_a_hat_with_shells_draws_from_its_own_depth():
    rng, least = np.random.default_rng(0), np.array([[0.3, 0.1], [0.1, 0.6]])
    gradient, sizes = np.array([0.3, -0.2]), [(1.0, 1.0), (2.0, 0.8), (3.5, 0.6)]
    ball, middle, outer = (Shell(0, radius, share * least, 0, gradient) for radius, share in sizes)
    hat = Hat((ball, middle.beyond(1.0), outer.beyond(2.0)), decay=0.7)
    u, depth, _ = hat.draw(60_000, rng)
    assert depth == pytest.approx(hat.depth(u))
    radii, angles = np.arange(0.0025, 40, 0.005), np.linspace(0, 2 * np.pi, 60, endpoint=False)
    points = radii[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    heights = np.exp(-hat.depth(points.reshape(-1, 2))).reshape(len(radii), -1)
    mass = (2 * np.pi * radii * heights.mean(1) * 0.005).cumsum()
    assert_follows(np.hypot(*u.T), lambda r: np.interp(r, radii + 0.0025, mass / mass[-1]))
    assert_rate(len(u), 60_000, mass[-1] / np.exp(hat.log_mass))


def test_one_rare_level_does_not_spoil_the_envelope_of_many():
    """With a coefficient each and a flat prior, each level's chance has a beta posterior."""
    table = pd.DataFrame({"g": range(16), "n": [40] + [4_000] * 15, "y": [2] + [900] * 15})
    entry = regression(table, "binomial", formula="y ~ 0 + C(g)", trials="n", prior="flat")
    summary, found = fuse(entry, method="envelope", draws=20_000)
    assert summary.diagnostics["accepted"] > 0.05 * summary.diagnostics["proposals"]
    for level, n, y in table.to_numpy()[:3]:
        assert_follows(special.expit(found[f"C(g)[{level}]"]), stats.beta(y, n - y).cdf)


def small_table():
    """Few enough rows that the posterior is skewed, and sorted so that the shards disagree."""
    rng = np.random.default_rng(5)
    x = rng.normal(size=90)
    y = (rng.random(90) < special.expit(1.5 * x - 1)).astype(int)
    return pd.DataFrame({"x": x, "y": y, "site": np.argsort(np.argsort(x + y)) // 23})


def regression(table, family="bernoulli", **keys):
    entry = {"kind": "regression", "family": family, "formula": "y ~ x", "data": table}
    return entry | {"prior": {"sd": 2.5}} | keys


@pytest.mark.parametrize(
    ("method", "family", "split", "draws"),
    [
        ("envelope", "bernoulli", {"shards": 30}, 40_000),
        ("envelope", "poisson", {"split_by": "site"}, 40_000),
        ("bm", "bernoulli", {"shards": 2}, 5_000),
        ("bm", "bernoulli", {"shards": 4}, 1_000),
    ],
)
def test_draws_follow_the_pooled_posterior_by_quadrature(method, family, split, draws):
    table = small_table()
    summary, found = fuse(regression(table, family, **split), method=method, draws=draws)
    assert summary.guarantee == "exact"
    grid = np.linspace(-3.5, 4.5, 321)
    a, b = (axis[..., None] for axis in np.meshgrid(grid, grid, indexing="ij"))
    eta = a + b * table.x.to_numpy()
    cumulant = np.logaddexp(0, eta) if family == "bernoulli" else np.exp(eta)
    mass = special.softmax(
        (eta * table.y.to_numpy() - cumulant).sum(-1) - (a**2 + b**2)[..., 0] / 12.5
    )
    for name, axis in (("Intercept", 1), ("x", 0)):
        cdf = mass.sum(axis).cumsum() - mass.sum(axis) / 2
        assert_follows(found[name], lambda at, cdf=cdf: np.interp(at, grid, cdf))


def test_log_z_of_regression_shards_by_quadrature():
    table = small_table().assign(site=np.arange(90) % 2)
    agreement = fuse(regression(table, split_by="site"), method="bm", draws=3_000).summary.agreement
    grid = np.linspace(-8, 9, 341)
    a, b = (axis[..., None] for axis in np.meshgrid(grid, grid))
    eta = a + b * table.x.to_numpy()
    rows = eta * table.y.to_numpy() - np.logaddexp(0, eta)
    first, second = (
        special.softmax(rows[..., c::2].sum(-1) - (a**2 + b**2)[..., 0] / 25) for c in (0, 1)
    )
    assert (
        abs(agreement.log_z - np.log((first * second).sum() / 0.05**2))
        < SIGMAS * agreement.log_z_se
    )


@pytest.mark.parametrize("method", ["auto", "bm", "smc"])
@pytest.mark.parametrize("quasi", [False, True])
def test_separation_under_a_flat_prior_names_the_column(method, quasi):
    table = small_table()
    table["cut"] = (table.y * (table.x > 0.5)) if quasi else table.y * 2 - 1 + table.x / 10
    entry = regression(table, shards=3, prior="flat", formula="y ~ x + cut")
    with pytest.raises(InvalidInput, match=r"cannot be normalised.*cut"):
        fuse(entry, method=method)


@pytest.mark.parametrize(
    ("method", "family", "message"),
    [
        ("ou", "bernoulli", "exponential tails"),
        ("bm", "poisson", "no certified bounds"),
        ("envelope", "student_t", "no certified envelope"),
    ],
)
def test_a_named_method_is_refused_and_never_swapped(method, family, message):
    with pytest.raises(InvalidInput, match=f"{method} cannot do this job.*{message}.*auto"):
        fuse(regression(small_table(), family, shards=2), method=method)


def test_auto_gives_up_exactness_only_for_the_budget_and_says_so():
    entry = regression(
        small_table().head(12), shards=2, formula="y ~ bs(x, df=9)", prior={"sd": 30}
    )
    assert fuse(entry, draws=10).summary.guarantee == "exact"
    summary = fuse(entry, max_seconds=2).summary
    assert (summary.method, summary.guarantee) == ("smc", "consistent")
    assert "envelope would take about" in summary.reason


def test_a_batch_that_falls_just_short_is_topped_up_by_a_small_one(monkeypatch):
    monkeypatch.setattr(Envelope, "_log_target", property(lambda x: x.hat.log_mass + np.log(0.9)))
    found = fuse(regression(small_table()), draws=10_000).summary.diagnostics
    planned = 10_503 / found["expected_acceptance"]
    assert planned + 1 < found["proposals"] and found["accepted"] < 13_000
