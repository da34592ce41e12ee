"""The envelope for a factor with many sparse levels."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special

from mcfusion_core.envelopes.hat import Hat, Integrated
from mcfusion_core.envelopes.level_hat import LevelHat, fit_level_hat
from mcfusion_core.envelopes.level_tables import LevelTables
from mcfusion_core.envelopes.newton import newton_mode
from mcfusion_core.errors import Unsuitable
from mcfusion_core.expressions.expression import Gaussian
from mcfusion_core.glm.bounds.level_sums import LevelGrid, level_sums
from mcfusion_core.glm.family import make_family
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import Totals
from mcfusion_core.model.problem import Product
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.executor import LocalExecutor
from support.harness import SIGMAS, assert_follows, assert_moments, fuse


def random_hat(seed, family):
    """Levels of very unequal sizes that span three shards, under a prior that ties them."""
    rng = np.random.default_rng(seed)
    n, levels, others = int(10 ** rng.uniform(1.7, 2.8)), rng.integers(1, 9), rng.integers(0, 3)
    level = rng.choice(levels + 1, n, p=rng.dirichlet(np.ones(levels + 1)))
    x = rng.standard_t(5, (n, others)) * 10 ** rng.uniform(-1, 1, others)
    design = np.column_stack([np.ones(n), x, np.eye(levels + 1)[level, 1:]])
    d, scale = design.shape[1], np.maximum(np.abs(design).max(0), 0.1)
    offset, weight = rng.normal(size=n) / 3, rng.integers(1, 4, n).astype(float)
    eta = design @ (rng.normal(size=d) / scale) + offset - rng.uniform(0, 3)
    if family == "binomial":
        events = rng.binomial(weight.astype(int), special.expit(eta)).astype(float)
    else:
        events = rng.poisson(weight * np.exp(eta)).astype(float)
    names, executor = tuple(f"b{j}" for j in range(d)), LocalExecutor()
    for c in range(3):
        columns = (column[c::3].copy() for column in (design, offset, weight))
        about = Description("shard", 0, "regression", names)
        executor.held[c] = make_family(family, {}, "").likelihood(
            about, Observations(*columns, Totals(events[c::3]))
        )
    ties = [np.zeros(d), design.mean(0), rng.normal(size=d) / 3][seed % 3]
    precision = np.diag(scale**2 / 10 ** rng.uniform(0, 2.5, d)) + np.outer(ties, ties) / 6
    prior = Gaussian(names, np.zeros(d), precision).on(Space(names, (WHOLE_LINE,) * d))
    target = Product(prior, (0, 1, 2))
    # Odd seeds stop short of the mode, and so leave a gradient.
    frame, mode, *_ = newton_mode(target, executor, tolerance=1e-3 if seed % 2 else 1e-14)

    @np.errstate(over="ignore")
    def drop(u):
        beta = frame.to_z(np.vstack([np.zeros(d), u]))
        eta = beta @ design.T + offset
        cumulant = np.logaddexp(0, eta) if family == "binomial" else np.exp(eta)
        values = eta @ events - cumulant @ weight - (beta @ precision * beta).sum(1) / 2
        return values[0] - values[1:]

    return fit_level_hat(target, executor, frame, mode), drop, rng


# Its tables lose more than any radius gains.
HOPELESS = 11, "binomial"


def test_it_is_refused_where_it_has_no_tail():
    with pytest.raises(Unsuitable, match="too flat"):
        random_hat(*HOPELESS)


@pytest.mark.parametrize(
    ("seed", "family"), [x for x in product(range(18), ["binomial", "poisson"]) if x != HOPELESS]
)
def test_it_lies_above_the_density_near_and_far(seed, family):
    hat, drop, rng = random_hat(seed, family)
    u, depth, _ = hat.draw(1_000, rng)
    assert depth == pytest.approx(hat.depth(u))
    # The bounds are tightest at a shell's outer edge, and each part may be far out by itself.
    gamma, t = np.split(np.linalg.solve(hat.to_u.T, u.T).T, [-hat.levels], axis=1)
    edges = np.array([shell.outer * (1 - 1e-9) for shell in hat.marginal.shells])
    radii = rng.choice([*edges, *10 ** np.linspace(-3, 3, len(edges))], len(u))
    gamma *= (radii / np.linalg.norm(gamma, axis=1))[:, None]
    stretches = np.where(rng.random(t.shape) < 0.3, 10 ** rng.uniform(0, 2.5, t.shape), 1)
    for own in (
        t,
        t * stretches,
        t * np.eye(hat.levels)[rng.integers(hat.levels, size=len(t))] * 4,
    ):
        u = np.vstack([u, np.hstack([gamma, own]) @ hat.to_u])
    drops = drop(u)
    assert (hat.depth(u) <= drops + 1e-8 * (1 + np.minimum(abs(drops), 1e300))).all()


def two_rows(radius):
    """One level's table, with knots far apart. Its rows have η = ∓1 and w = ±1."""
    rows = Observations(
        np.array([[1.0, 1], [-1, 1]]), np.array([-1.0, 1]), np.ones(2), Totals(np.ones(2))
    )
    knots, radii = np.array([[-9.0, -4, 0, 4, 9]]), np.array([radius])
    family, frame = make_family("binomial", {}, ""), Frame(np.zeros(2), np.eye(2, 1))
    grid = LevelGrid(np.array([1]), knots, np.array([[-1.0, 1]]))
    sums = level_sums(rows, family.cumulant, family.moments, frame, grid, radii)
    return LevelTables.under(knots, sums._replace(shortfalls=0 * sums.shortfalls), radii)


def test_a_table_allows_for_a_score_that_bends_between_knots():
    """The slack in other terms hides this one from a test of the whole drop."""
    radius, t, eta = 30.0, np.linspace(-4, 4, 161)[:, None], np.array([-1.0, 1])
    drops = (np.logaddexp(0, eta + t) - np.logaddexp(0, eta) - special.expit(eta) * t).sum(1)
    scores = (special.expit(eta + t) - special.expit(eta)) @ [1, -1]
    depths = two_rows(radius).depth(np.zeros(len(t), int), t)
    assert (depths <= drops - radius * abs(scores)).all()


def test_the_tail_claims_no_more_than_convexity_gives():
    """A drop may be linear along a ray, from the bound at the last radius."""
    tables = two_rows(radius := 2.0)
    others = Integrated(1, tables.log_masses.sum(), tables.lowest.sum())
    ball = Hat.at(radius, np.array([[5.0]]), np.array([0.1]), others)
    hat = LevelHat(ball, tables.normalised(1), np.eye(2), 1.0, 0.0)
    edge = np.column_stack([np.full(201, radius), np.linspace(-20, 20, 201)])
    assert others.lowest < -0.5
    for stretch in (1.001, 2, 50):
        assert (hat.depth(stretch * edge) <= stretch * hat.depth(edge) + 1e-9).all()


@pytest.mark.parametrize("shells", [None, 1])
def test_it_draws_from_its_own_depth(shells):
    """Its weights integrate a normal density to 1. With one shell, most draws are in the tail."""
    hat, _, rng = random_hat(4, "binomial")
    if shells:
        marginal = replace(hat.marginal, shells=hat.marginal.shells[:1], decay=8.0, tail_floor=-9.0)
        hat = replace(hat, marginal=marginal, tables=hat.tables.normalised(1), kept=1.0)
    count, d = 20_000, len(hat.to_u)
    u, depth, _ = hat.draw(count, rng)
    weights = np.exp(depth + hat.log_mass - (u**2).sum(1) / 2) / (2 * np.pi) ** (d / 2)
    assert hat.levels > 1
    assert (error := np.sqrt((weights**2).sum()) / count) < 0.05
    assert abs(weights.sum() / count - 1) < SIGMAS * error


def test_forty_sparse_levels_are_drawn_exactly():
    """Given the intercept and the slope, the levels are independent, so quadrature is the truth."""
    rng, levels = np.random.default_rng(3), 40
    table = pd.DataFrame({"g": np.append(np.zeros(60, int), np.arange(400) % levels + 1)})
    table["x"] = rng.integers(2, size=len(table))
    table["y"] = (rng.random(len(table)) < special.expit(table.x - 1.2)) * (table.g != 1)
    entry = {"kind": "regression", "family": "bernoulli", "formula": "y ~ x + C(g)"}
    entry |= {"data": table, "prior": {"sd": 2.5}, "shards": 3}
    summary, found = fuse(entry, draws=6_000)
    assert (summary.guarantee, summary.diagnostics["tabulated_levels"]) == ("exact", levels)

    grid, v = np.linspace(-3.2, 2.8, 121), np.linspace(-14, 10, 161)
    a, b = (axis[..., None] for axis in np.meshgrid(grid, grid, indexing="ij"))
    log_mass = -(a**2 + b**2)[..., 0] / 12.5
    for level, rows in table.groupby("g"):
        own = v if level else np.zeros(1)
        terms = -(own**2) / 12.5 + 0 * a
        for x, y in rows.groupby("x").y:
            terms += y.sum() * (a + b * x + own) - len(y) * np.log1p(np.exp(a + b * x + own))
        log_mass += special.logsumexp(terms, axis=2)
        if level == 1:
            given = special.softmax(terms, axis=2)
    mass = special.softmax(log_mass)
    for name, axis in (("Intercept", 1), ("x", 0)):
        mean = mass.sum(axis) @ grid
        assert_moments(found[name], mean, np.sqrt(mass.sum(axis) @ (grid - mean) ** 2))
    chances = np.tensordot(mass, given, 2)
    assert_follows(found["C(g)[T.1]"], lambda at: np.interp(at, v, chances.cumsum() - chances / 2))
