"""The integrals and bounds behind exact mixed models, on random small ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from mcfusion_core.errors import BoundViolated
from mcfusion_core.groups.intercepts import InterceptLikelihood
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.methods import envelope as method
from mcfusion_core.model.assembly import assemble
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.kinds.loading import load
from support.harness import LEVEL, assert_follows, fuse
from support.tables import owners, regression


def random_model(family, seed, terms="(1 | g)"):
    """From groups of one row to a few large ones, with no spread or a great deal."""
    rng = np.random.default_rng(seed)
    groups = rng.choice([2, 5, 25])
    g = np.repeat(np.arange(groups), 1 + rng.poisson(rng.choice([0.5, 4, 30]), groups))
    g = np.append(g, [0, 0, 1, 1])
    x, z = rng.standard_t(4, len(g)), rng.random(len(g)) < 0.3
    eta = rng.normal(-1, 1.5) + 0.5 * x + rng.normal(0, rng.choice([0, 0.5, 2]), groups)[g]
    n = rng.integers(1, 40, len(g))
    y = {
        "bernoulli": rng.binomial(1, special.expit(eta)),
        "binomial": rng.binomial(n, special.expit(eta)),
        "poisson": rng.poisson(np.exp(np.minimum(eta, 6))),
        "gaussian": eta + rng.normal(0, rng.choice([0.05, 1]), len(g)),
    }[family]
    y[-2:] = 0, 1
    table = pd.DataFrame({"y": y, "x": x, "z": z * 1.0, "n": n, "g": g, "h": np.arange(len(g)) % 3})
    keys = {"trials": "n"} if family == "binomial" else {}
    prior = {"sd": rng.choice([1, 5]), "group_scale": rng.choice([0.3, 1, 3])}
    fixed = ["1", "x", "x + z"][seed % 3]
    return regression(f"y ~ {fixed} + {terms}", table, family, prior=prior, shards=2, **keys)


def envelope_of(entry):
    job, executor = parse_job({"sub_posteriors": [entry], "seed": 1}), LocalExecutor()
    return method.plan(assemble(job, executor, load(job, executor))).envelope, executor


@pytest.mark.parametrize("family", ["bernoulli", "binomial", "poisson"])
@pytest.mark.parametrize("seed", range(4))
def test_the_intercepts_are_integrated_to_rounding_error(family, seed):
    entry = random_model(family, 3 * seed + 1)
    table = entry["data"] = entry["data"].query("g < 4")
    if family == "bernoulli":
        # Rounding makes some rows alike, so that they are merged.
        table = entry["data"] = table.assign(n=1, x=table.x.round(1))

    def integral(rows, a, b, sd):
        grid = np.linspace(-1, 1, 40_001)[:, None] * (12 * sd + 12 * min(sd, 1))
        eta = a + b * rows.x.to_numpy() + grid
        losses = np.exp(eta) if family == "poisson" else rows.n.values * np.logaddexp(0, eta)
        values = eta @ rows.y.values - losses.sum(1) + stats.norm.logpdf(grid[:, 0], 0, sd)
        return np.log(integrate.simpson(np.exp(values - values.max()), x=grid[:, 0])) + values.max()

    points = [[0, 0, 1], [-1, 0.5, 0.4], [1, -0.2, 5], [-4, 0.5, 2], [0, 0.5, 1e-3]]
    # Products of the rows' factors overflow at the first of these, and their odds at the second.
    points += [[40, 1, 1e-3], [900, 1, 1e-3]] * (family != "poisson")
    truth = [sum(integral(rows, *point) for _, rows in table.groupby("g")) for point in points]
    found = sum(one.log_density(np.array(points, float)) for one in owners(entry))
    np.testing.assert_allclose(found - found[0], np.subtract(truth, truth[0]), 1e-11, 1e-8)


def counts_in_groups():
    rng = np.random.default_rng(3)
    g, x = np.repeat([0, 1, 2], [1, 12, 40]), rng.integers(3, size=53)
    y = rng.negative_binomial(2, 1 / (1 + np.exp(1 + 2.5 * x - g) / 2))
    return pd.DataFrame({"y": y, "x": x, "g": g, "t": rng.integers(1, 3, 53)})


def count_log_integrand(rows, grid, a, b, dispersion, sd):
    mean = rows.t.values * np.exp(a + b * rows.x.values + grid[:, None])
    chances = stats.poisson.logpmf(rows.y.values, mean)
    if dispersion > 1e-20:
        chances = stats.nbinom.logpmf(rows.y.values, 1 / dispersion, 1 / (1 + dispersion * mean))
    return chances.sum(1) + stats.norm.logpdf(grid, 0, sd)


def test_negative_binomial_intercepts_are_integrated_as_far_as_the_poisson_limit():
    table, grid = counts_in_groups(), np.linspace(-12, 12, 12_001)
    (held,) = owners(regression("y ~ x + offset(log(t)) + (1 | g)", table, "negative_binomial"))
    points = np.array([[0, 2, 0.5, 1], [1, 3, 4, 0.3], [-6, 2, 1e-3, 2], [0, 2.5, 1e-60, 1]])
    truth = [
        sum(special.logsumexp(count_log_integrand(x, grid, *point)) for _, x in table.groupby("g"))
        for point in points
    ]
    found = held.log_density_at_order(points, 43)
    np.testing.assert_allclose(found - found[0], np.subtract(truth, truth[0]), 1e-9, 1e-6)
    far = [
        [1e9, 0, 1, 1],
        [-1e9, 1e5, 1, 1e3],
        [500, 0, 1e-60, 1e-3],
        [0, 2, 1e-80, 1],
        [0, 2, 1, 0],
    ]
    assert (held.log_density(np.array(far)) < found[0] - 50).all()


def test_negative_binomial_intercepts_are_drawn_from_their_posterior():
    table, grid, point = counts_in_groups(), np.linspace(-8, 8, 4_001), [0, 2, 0.5, 1.5]
    (held,) = owners(regression("y ~ x + offset(log(t)) + (1 | g)", table, "negative_binomial"))
    draws = held.draw_effects(np.tile(point, (20_001, 1)), np.random.default_rng(0))
    for g, rows in table.groupby("g"):
        heights = count_log_integrand(rows, grid, *point)
        assert_follows(draws[:, g], marginal_cdf(grid, heights[:, None]))


@pytest.mark.parametrize("family", ["bernoulli", "binomial", "poisson"])
@pytest.mark.parametrize("seed", range(12))
def test_the_envelope_of_group_intercepts_bounds_the_density(family, seed):
    envelope, executor = envelope_of(random_model(family, seed))
    rng, excesses = np.random.default_rng(seed), []
    # Every cell is probed alike, however little mass it has, and so is τ next to zero.
    for cell, knot in zip(envelope.cells, envelope.knots, strict=True):
        sds = np.concatenate([rng.uniform(*cell.edges[[0, -1]], 120), cell.edges[1:]])
        sds[:10] = np.maximum(cell.edges[0] * (1 + 1e-9), cell.edges[1] * np.logspace(-9, 0, 10))
        u = rng.normal(size=(len(sds), len(knot.frame.origin)))
        beta = knot.frame.to_z(u * rng.choice([0, 0.3, 1, 2, 4, 10], (len(sds), 1)))
        values = envelope.log_density(executor, beta, sds)
        excesses.append(values - envelope.log_envelope(beta, sds))
    excess = np.concatenate(excesses)
    # The rule declines a few points that are very far out, and none of them is ever accepted.
    assert np.isnan(excess).mean() < 0.02
    assert -0.5 < np.nanmax(excess) < 1e-7


@pytest.mark.parametrize("terms", ["(1 | g)", "(1 | g) + (1 | h)", "(1 | h / g)", "z"])
@pytest.mark.parametrize("seed", range(6))
def test_the_envelope_of_variances_bounds_the_density(terms, seed):
    envelope, _ = envelope_of(random_model("gaussian", seed, terms))
    rng = np.random.default_rng(seed)
    boxes = rng.integers(len(envelope.lower), size=20_000)
    lower, upper = envelope.lower[boxes], envelope.upper[boxes]
    # Mostly near faces and corners, where a wrong bound would show first.
    sds = lower + (upper - lower) * rng.beta(0.3, 0.3, lower.shape).clip(1e-12, 1)
    excess = envelope.log_density(sds) - envelope.log_bounds[boxes]
    assert excess.max() > -0.5
    assert (excess < 1e-7 + 1e-11 * np.abs(envelope.log_bounds[boxes])).all()
    np.testing.assert_allclose(
        (envelope.upper - envelope.lower).prod(1).sum(), np.diff(envelope.range, axis=0).prod()
    )


def marginal_cdf(grid, log_density):
    """Of the variable along the first axis of a table of log densities."""
    density = np.exp(log_density - log_density.max()).sum(1)
    mass = integrate.cumulative_trapezoid(density, grid, initial=0)
    return lambda x: np.interp(x, grid, mass / mass[-1])


def test_a_peak_of_the_group_sd_beyond_a_deep_valley_is_found():
    """Most groups agree closely, which makes a lesser peak at an sd of zero."""
    kinds = [(200, 400, 400.0), (30, 5, 2e-4)]
    table = pd.DataFrame([(y, t) for n, y, t in kinds for _ in range(n)], columns=["y", "t"])
    prior = {"sd": 2.5, "group_scale": 1}
    formula = "y ~ 1 + offset(log(t)) + (1 | g)"
    run = fuse(regression(formula, table.assign(g=table.index), "poisson", prior=prior), draws=500)
    sds, means = np.linspace(2, 4.5, 251), np.linspace(-0.5, 3, 71)
    truth = stats.norm.logpdf(sds)[:, None] + stats.norm.logpdf(means, 0, 2.5)
    at_zero = 0.0
    for n, y, t in kinds:
        rates = np.log(y / t) + np.linspace(-14, 6, 201) / np.sqrt(y)
        chances = stats.poisson.pmf(y, t * np.exp(rates)) * (rates[1] - rates[0])
        truth += n * np.log(stats.norm.pdf(rates, means[:, None], sds[:, None, None]) @ chances)
        at_zero += n * stats.poisson.logpmf(y, t)
    assert at_zero < truth.max() - 100
    assert run.summary.guarantee == "exact"
    assert_follows(run.draws["1|g_sigma"], marginal_cdf(sds, truth))


@pytest.mark.parametrize("sigma", [0.05, 1e-4])
def test_a_peak_of_the_sds_off_the_axes_of_a_lesser_one_is_found(sigma):
    """The prior is far too narrow for the groups, so sigma can almost explain them instead."""
    groups, size = 10, 30
    noise = np.random.default_rng(0).normal(0, sigma, (groups, size))
    y = np.linspace(-300, 300, groups)[:, None] + noise - noise.mean()
    table = pd.DataFrame({"y": y.ravel(), "g": np.repeat(np.arange(groups), size)})
    run = fuse(regression("y ~ 1 + (1 | g)", table, prior={"sd": 1, "group_scale": 1}))
    taus, sigmas = np.linspace(20, 30, 1_001), sigma * np.linspace(0.6, 1.6, 501)
    between = taus[:, None] ** 2 + sigmas**2 / size
    truth = -(y.size - groups) * np.log(sigmas) - y.size * y.var(1).mean() / (2 * sigmas**2)
    truth = truth - (groups - 1) / 2 * np.log(between) - np.log(between + groups) / 2
    truth -= (y.mean(1) ** 2).sum() / (2 * between) + taus[:, None] ** 2 / 2
    assert run.summary.guarantee == "exact"
    assert_follows(run.draws["1|g_sigma"], marginal_cdf(taus, truth))
    assert_follows(run.draws["sigma"], marginal_cdf(sigmas, truth.T))


def test_a_range_that_rounding_error_ends_says_so():
    envelope, _ = envelope_of(random_model("gaussian", 2, "(1 | h / g)"))
    assert "lower end of sigma is an exception" in envelope.assumptions[1]
    assert len(envelope_of(random_model("gaussian", 2, "z"))[0].assumptions) == 1


def test_a_bound_that_is_wrong_stops_the_job(monkeypatch):
    honest = InterceptLikelihood.least_drop
    monkeypatch.setattr(InterceptLikelihood, "least_drop", lambda *args: 3 * honest(*args))
    with pytest.raises(BoundViolated, match="outside its certified range"):
        fuse(random_model("poisson", 1), method="envelope", draws=1_000)


def calibration(family, terms, fits):
    """For each parameter, the p-value that its true value's rank among the draws is uniform."""
    rng, ranks = np.random.default_rng(0), []
    keys = {"prior": {"sd": 1, "group_scale": 1}, "group_effects": "draws"}
    g = np.repeat(np.arange(6), [1, 3, 6, 10, 10, 20])
    x, normal = rng.normal(size=len(g)), family == "gaussian"
    # Choices that depend on the data alone, and not on the true values, leave the ranks uniform.
    while len(ranks) < fits:
        (a, b), (tau, sigma) = rng.normal(size=2), np.abs(rng.normal(size=2))
        effects = rng.normal(0, tau, 6)
        eta = a + b * x + effects[g]
        y = rng.normal(eta, sigma) if normal else rng.binomial(1, special.expit(eta))
        if (scale := 2.5 * y.std()) < (1 if normal else 0.1):
            continue
        entry = regression(f"y ~ {terms}", pd.DataFrame({"y": y, "x": x, "g": g}), family, **keys)
        run = fuse(entry, method="envelope", draws=1_000 if normal else 99, seed=len(ranks))
        draws = pd.DataFrame(run.draws)
        if normal:
            # The prior on sigma follows the data's scale, so this thins it to the simulation's.
            draws = draws[draws.sigma**2 * (1 - scale**-2) / 2 < rng.exponential(size=len(draws))]
        truth = {"Intercept": a, "x": b, "sigma": sigma, "1|g_sigma": tau}
        truth |= {"1|g[0]": effects[0], "1|g[5]": effects[5]}
        if len(draws) >= 99:
            ranks.append({k: (draws[k][:99] < truth[k]).sum() for k in truth if k in draws})
    bins = pd.DataFrame(ranks) // 10
    return {name: stats.chisquare(np.bincount(bins[name], minlength=10)).pvalue for name in bins}


@pytest.mark.parametrize(("family", "parameters"), [("bernoulli", 5), ("gaussian", 6)])
@pytest.mark.slow
def test_simulation_based_calibration(family, parameters):
    p_values = calibration(family, "x + (1 | g)", 300)
    assert len(p_values) == parameters and min(p_values.values()) > LEVEL, p_values


@pytest.mark.parametrize(("family", "fits"), [("bernoulli", 300), ("gaussian", 60)])
@pytest.mark.slow
def test_calibration_fails_for_a_model_that_pools_the_groups(family, fits):
    assert calibration(family, "x", fits)["Intercept"] < LEVEL
