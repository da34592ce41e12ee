"""What every regression family must satisfy. Each of `CHECKS` takes a family's name and keys."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from mcfusion_core.envelopes.convex import Envelope
from mcfusion_core.glm import outcomes
from mcfusion_core.glm.bounds.capabilities import ConvexLoss
from mcfusion_core.glm.family import Family, Threshold, family_class, make_family
from mcfusion_core.glm.submodels import SubmodelFamily
from mcfusion_core.groups.integrated import UsesQuadrature
from mcfusion_core.model.subposterior import has
from support.harness import assert_follows, problem_of
from support.tables import log_likelihood, owners, regression, remarks

LEVELS = ("a", "b", "c", "d")
GROUPS = 4


def variants(name):
    """The family's keys for each of its links."""
    cls = family_class(name)
    levels = {"levels": LEVELS} if issubclass(cls.outcome, outcomes.Levels) else {}
    formulas = {x.name: "~ x" for x in cls.submodels} if issubclass(cls, SubmodelFamily) else {}
    censored = [{"link": cls.links[0].name, "censored": True}] if cls.when_censored() else []
    return [{"link": link.name} | levels | formulas for link in cls.links] + censored


def with_submodels(family, design, columns):
    """The family and its design, with these columns added for each further formula."""
    if not isinstance(family, SubmodelFamily):
        return family, design
    parts = [design, *[columns] * len(family.submodels)]
    edges = np.cumsum([part.shape[1] for part in parts])
    return replace(family, edges=tuple(edges)), np.hstack(parts)


def typical(parameter):
    lower, upper = parameter.bounds
    if isinstance(parameter, Threshold):
        return parameter.start
    if np.isfinite(lower):
        return lower + 0.4 * min(upper - lower, 1)
    return min(upper - 0.4, parameter.prior_mean + 0.3)


@dataclass
class Sample:
    """A table that was drawn from a family at `point`, and the same rows as numbers."""

    name: str
    keys: dict
    family: Family
    table: pd.DataFrame
    left: str
    design: np.ndarray
    y: outcomes.Numbers
    point: np.ndarray
    units: np.ndarray
    """A parameter times its unit is of the order of 1."""

    def entry(self, more_terms="", table=None, **keys):
        strata = " + strata(stratum)" * self.family.is_partial
        formula = f"{self.left} ~ x + z + offset(shift){strata}{more_terms}"
        table = self.table if table is None else table
        keys = {key: value for key, value in self.keys.items() if key != "censored"} | keys
        return regression(formula, table, self.name, **keys)

    def points(self, count=4):
        noise = np.random.default_rng(0).uniform(-0.1, 0.1, (count, len(self.point)))
        return self.point + noise / self.units

    def log_probability(self, points, shift=0.0):
        p = len(self.point) - len(self.family.parameters)
        eta = self.family.predictors(self.design, self.table["shift"].values, points[:, :p])
        return self.family.log_probability(self.y, eta + shift, points[:, p:])


def sample(name, keys, seed=0, n=80, rare=True):
    """Heavy tails in odd units, a rare column, offsets, and rows that merge.

    Survival times have censoring, ties, strata and late entry.
    """
    family, rng = make_family(name, keys, ""), np.random.default_rng(seed)
    x = rng.standard_t(4, n) * 10 ** rng.uniform(-2, 2)
    z = np.arange(n) < rng.integers(1, 4) if rare else rng.normal(size=n)
    table = pd.DataFrame({"x": x, "z": z * 1.0, "shift": rng.normal(size=n) / 3})
    table.iloc[-n // 4 :] = table.iloc[-1].values
    design = np.column_stack([np.ones(n), table.x, table.z])[:, 1 - family.has_intercept :]
    family, design = with_submodels(family, design, design[:, :2])
    units = np.tile(np.abs(design).max(0), family.predictor_count)
    beta = rng.normal(size=len(units)) / units
    extras = np.array([[typical(parameter) for parameter in family.parameters]])
    eta = family.predictors(design, table["shift"].values, beta[None])
    trials = rng.integers(0, 5, n) * 1.0 if family.outcome is outcomes.Successes else np.ones(n)
    drawn = family.draw(eta, extras, rng, trials)
    values = rng.exponential(np.exp(-eta[0])) if family.is_partial else drawn[0]
    left, fields = "y", []
    if issubclass(family.outcome, outcomes.Survival):
        start = np.floor(rng.exponential(4, n)) * (rng.random(n) < 0.6 * (seed % 3 < 2))
        values = start + np.ceil(5 * values * 10 ** rng.uniform(-0.5, 2 * family.is_partial))
        left, fields = "Surv(start, y, event)", [start, (rng.random(n) < 0.7) * 1.0]
        table["start"], table["event"] = fields
    elif issubclass(family.outcome, outcomes.Censored):
        left, fields = _censor(family, table, values, rng, seed)
    elif issubclass(family.outcome, outcomes.Successes):
        left = "cbind(y, trials - y)" if family.outcome is outcomes.Successes else "y"
        fields, table["trials"] = [trials], trials
    has_levels = issubclass(family.outcome, outcomes.Levels)
    if has_levels:
        values[-len(LEVELS) :] = range(len(LEVELS))
    table["y"] = np.take(LEVELS, values.astype(int)) if has_levels else values
    table["count"], table["g"] = rng.integers(1, 4, n), rng.permutation(n) % GROUPS
    table["stratum"] = np.arange(n) % 6
    point, units = np.append(beta, extras), np.append(units, np.ones(extras.size))
    y = family.outcome(values, *fields)
    return Sample(name, keys, family, table, left, design, y, point, units)


def _censor(family, table, values, rng, seed):
    """Adds the outcome's columns to the table. Returns the formula's left side, and the fields."""
    side = table["side"] = rng.integers(-1, 2, len(values))
    lower, upper = np.where(side < 0, -np.inf, values), np.where(side > 0, np.inf, values)
    if family.outcome is outcomes.Censored:
        return "y | cens(side)", [lower, upper]
    if seed % 2:
        start = table["start"] = values * rng.uniform(-1, 1, len(values)).clip(0)
        return "Surv(start, y, side < 1)", [values, upper, start]
    upper[::2] *= 1 + 10 ** rng.uniform(-7, 0.5, len(upper[::2]))
    table["lower"], table["upper"] = lower, upper
    return 'Surv(lower, upper, type="interval2")', [lower, upper, 0 * values]


def check_derivatives(name, keys):
    for seed in range(3):
        rows = sample(name, keys, seed)
        (held,) = owners(rows.entry(weights="count"))
        assert_derivatives(held, rows.point, rows.units)


def assert_derivatives(held, point, units):
    steps, (value, gradient, hessian) = np.diag(1e-5 / units), held.expand(point)
    assert value == pytest.approx(held.log_density(point[None])[0])
    slopes = (held.log_density(point + steps) - held.log_density(point - steps)) / 2e-5
    assert gradient / units == pytest.approx(slopes, rel=1e-6, abs=1e-5)
    points = np.linspace(point + 0.01 / units, point, 70)
    assert held.gradient(points)[-1] / units == pytest.approx(slopes, rel=1e-6, abs=1e-5)
    bends = [held.expand(point + h).gradient - held.expand(point - h).gradient for h in steps]
    assert hessian / np.outer(units, units) == pytest.approx(bends / units / 2e-5, 1e-6, 1e-5)


def check_likelihood(name, keys):
    """The shards' merged rows have the log probability of the table's, up to a constant."""
    rows = sample(name, keys)
    logs = rows.log_probability(points := rows.points())
    assert (logs is None) == rows.family.is_partial
    held = owners(rows.entry(shards=3))
    assert ("Rows were moved" in remarks(held)) == rows.family.is_partial
    if logs is None:
        expected = log_likelihood(owners(rows.entry()), points)
    else:
        expected = (logs - logs[0]).sum(1)
    assert log_likelihood(held, points) == pytest.approx(expected, abs=1e-8)


def check_weights(name, keys):
    rows = sample(name, keys)
    weighted = owners(rows.entry(weights="count", shards=3))
    repeated = owners(
        rows.entry(table=rows.table.loc[rows.table.index.repeat(rows.table["count"])])
    )
    expected = log_likelihood(repeated, rows.points())
    assert log_likelihood(weighted, rows.points()) == pytest.approx(expected, abs=1e-8)


def check_support(name, keys):
    """The map from the whole line can round an extra parameter onto its bound."""
    rows = sample(name, keys)
    for terms, more in (("", []), (" + (1 | g)", [0.5]))[: 1 + bool(rows.family.group_integral)]:
        (held,) = owners(rows.entry(terms))
        for parameter in rows.family.parameters:
            points = np.tile(np.append(rows.point, more), (2, 1))
            points[:, held.description.parameters.index(parameter.name)] = parameter.bounds
            assert (held.log_density(points) == -np.inf).all()


def every_outcome(family, trials):
    """Increasing outcomes that hold all of the probability, and the width that each stands for."""
    kind, widths = family.outcome, 1.0
    if issubclass(kind, outcomes.Successes):
        return kind(np.arange(trials + 1.0), np.full(trials + 1, float(trials))), widths
    if issubclass(kind, outcomes.Counts | outcomes.Levels):
        return kind(np.arange(2e3 if issubclass(kind, outcomes.Counts) else len(LEVELS))), widths
    edges = np.sinh(np.linspace(-16, 16, 80_001))
    if kind in (outcomes.CensoredTimes, outcomes.Survival):
        edges = np.exp(np.linspace(-16, 16, 80_001))
    if family.link.name == "logit":
        edges = special.expit(np.linspace(-20, 20, 80_001))
    values, ones = (edges[1:] + edges[:-1]) / 2, np.ones(len(edges) - 1)
    limits = {outcomes.Censored: [values] * 2, outcomes.CensoredTimes: [values, values, 0 * ones]}
    limits[outcomes.Survival] = [-np.inf * ones, ones]
    y = kind(values, *limits.get(kind, ()))
    allowed = np.all([ones, *family.demands(y).values()], axis=0)
    return y[allowed], np.diff(edges)[allowed]


def check_probabilities(name, keys):
    """They sum to one, and `expected` and `draw` agree with them."""
    family, rng = make_family(name, keys, ""), np.random.default_rng(0)
    extras = np.array([[typical(parameter) for parameter in family.parameters]])
    family, row = with_submodels(family, np.ones((1, 1)), np.ones((1, 1)))
    beta = np.resize([0.4, -0.3, 1.0], (1, family.predictor_count * row.size))
    trials = 7 if family.outcome is outcomes.Successes else 1

    def eta(n):
        return family.predictors(row.repeat(n, 0), np.zeros(n), beta)

    drawn = family.draw(eta(20_000), extras, rng, np.full(20_000, trials))
    assert (drawn is None) == family.is_partial
    if drawn is None:
        return
    y, widths = every_outcome(family, trials)
    mass = np.exp(family.log_probability(y, eta(len(y)), extras)[0]) * widths
    assert mass.sum() == pytest.approx(1, abs=1e-6)
    mean = mass if isinstance(y, outcomes.Levels) else mass @ y.values / trials
    assert family.expected(eta(1), extras)[0, 0] == pytest.approx(mean, abs=1e-6)
    cell, above = (y.values + widths / 2).searchsorted(drawn[0]), mass[::-1].cumsum()[::-1]
    assert_follows(above[cell] - mass[cell] * rng.random(len(cell)), stats.uniform.cdf)
    if isinstance(y, outcomes.CensoredTimes):
        entry, exit_ = np.quantile(cell, [0.2, 0.7]).astype(int)
        start, stop = (y.values - widths / 2)[[entry, exit_], None]
        late = outcomes.CensoredTimes(stop, stop, np.inf * stop, start)
        censored = family.log_probability(late, eta(1), extras)
        assert family.survival(stop, eta(1), extras)[0, 0] == pytest.approx(above[exit_], abs=1e-6)
        assert np.exp(censored[0, 0]) == pytest.approx(above[exit_] / above[entry], abs=1e-6)


def check_groups(name, keys):
    rows = sample(name, keys, n=24, rare=False)
    if not rows.family.group_integral:
        _check_sampled_effects(rows)
        return
    points, sds, u = rows.points(3), [0.2, 0.35, 0.5], np.linspace(-8, 8, 401)
    for term, slope in (("1", np.ones(24)), ("0 + z", rows.table.z.values)):
        truth = []
        for point, sd in zip(points, sds, strict=True):
            logs = rows.log_probability(np.tile(point, (len(u), 1)), np.outer(sd * u, slope))
            by_group = logs @ np.eye(GROUPS)[rows.table.g] - u[:, None] ** 2 / 2
            truth.append(special.logsumexp(by_group, axis=0).sum())
        at = np.column_stack([points, sds])
        found = sum(
            one.log_density_at_order(at, 43) if has(one, UsesQuadrature) else one.log_density(at)
            for one in owners(rows.entry(f" + ({term} | g)", shards=2))
        )
        assert np.diff(found) == pytest.approx(np.diff(truth), abs=1e-4)


def _check_sampled_effects(rows):
    """Given their sds, the effects are coefficients of the groups' columns, with a normal prior."""
    (held,), rng, sd = owners(rows.entry(" + (1 | g)")), np.random.default_rng(0), 0.7
    roles = np.array([held.description.roles[name] for name in held.description.parameters])
    points = np.tile(np.where(roles == "scale", sd, 0.0), (4, 1))
    points[:, : len(rows.point)] = rows.point
    points[:, roles == "latent"] = rng.normal(size=(4, (roles == "latent").sum()))
    effects = held.draw_effects(points, rng)
    columns = pd.get_dummies(rows.table.g, prefix="g", dtype=float)
    (fixed,) = owners(rows.entry(" + " + " + ".join(columns), rows.table.join(columns)))
    names = [name for column in columns for name in rows.family.coefficient_names([column])]
    values = dict(zip(held.description.parameters, points.T, strict=True))
    values |= dict(zip(names, effects.T, strict=True))
    at = np.column_stack([values[name] for name in fixed.description.parameters])
    expected = fixed.log_density(at) + stats.norm.logpdf(effects, 0, sd).sum(1)
    assert np.diff(held.log_density(points)) == pytest.approx(np.diff(expected))


def is_convex(name, keys):
    return has(owners(sample(name, keys).entry())[0], ConvexLoss)


def check_bounds(name, keys):
    """If it declares bounds, the envelope lies above the density and the squeeze below."""
    for seed in range(8 if is_convex(name, keys) else 0):
        rng = np.random.default_rng(seed)
        n, rare = int(10 ** rng.uniform(1.2, 3)), not seed % 2
        # With no rare column, the squeeze has something to say.
        rows = sample(name, keys, seed, n, rare)
        problem = problem_of(rows.entry(weights="count", shards=3))
        product, d = problem.product, len(rows.point)
        envelope = Envelope(product, problem.executor, n, product.start())
        directions = np.vstack([rng.normal(size=(300, d)), *[envelope.frame.inverse.T] * 20])
        radii = 10 ** rng.uniform(-2, rng.choice([1, 4], len(directions)))
        radii[::3] = rng.choice(envelope.radii[:16], len(radii[::3])) * (1 - 1e-12)
        signs = rng.choice([-1, 1], len(radii))
        u = directions * (signs * radii / np.linalg.norm(directions, axis=1))[:, None]
        z = envelope.frame.to_z(np.vstack([np.zeros(d), u]))
        heights = product.log_density(problem.executor, z)
        drop = heights[0] - heights[1:]
        slack = 1e-8 * (1 + np.minimum(abs(drop), 1e300))
        bounds = envelope.squeeze.at(u)
        assert (envelope.hat.depth(u) <= drop + slack).all()
        assert (bounds.lower <= drop + slack).all()
        assert (drop <= bounds.upper + slack).all()
        assert np.isfinite(bounds.upper).any() or n < 200 or rare


CHECKS = [
    check_derivatives,
    check_likelihood,
    check_weights,
    check_support,
    check_probabilities,
    check_groups,
    check_bounds,
]
