"""Ordinary jobs of every kind, made up from a seed, each with its true marginal laws."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, interpolate, special, stats

from support.harness import density, distribution
from support.tables import regression


class Case(NamedTuple):
    entries: list
    settings: dict
    truth: dict
    """The distribution function, by parameter."""
    methods: tuple = ("auto", "smc", "envelope")


def _grid(log_density, centres, widths, positive):
    """A grid that closes in on the mass, and is spaced in logs for a `positive` parameter.

    Returns its steps along one axis, its points and their weights. The first parameter changes
    along the first axis alone.
    """
    logged = np.array([name in positive for name in centres])
    middle = np.array([np.log(x) if n in positive else x for n, x in centres.items()], float)
    root, d = np.diag(np.asarray(widths, float)), len(centres)
    # Dense in the middle and far-reaching, for skewed tails.
    steps = np.linspace(-3.2, 3.2, {1: 4_001, 2: 161, 3: 41}[d])
    t = np.stack(np.meshgrid(*[steps] * d, indexing="ij"), -1).reshape(-1, d)
    for _ in range(3):
        z = middle + 1.5 * np.sinh(t) @ root.T
        with np.errstate(all="ignore"):
            x = np.where(logged, np.exp(z), z)
            logs = np.nan_to_num(log_density(*x.T), nan=-np.inf) + np.log(np.cosh(t)).sum(1)
        weights = special.softmax(logs + z[:, logged].sum(1))
        middle = weights @ z
        root = np.linalg.cholesky(np.atleast_2d(np.cov(z.T, aweights=weights, ddof=0)))
    return steps, x, weights


def by_grid(log_density, centres, widths, positive=()):
    """Each parameter's mean and sd."""
    _, x, weights = _grid(log_density, centres, widths, positive)
    means = weights @ x
    return dict(
        zip(centres, zip(means, (weights @ (x - means) ** 2) ** 0.5, strict=True), strict=True)
    )


def cdfs_by_grid(log_density, centres, widths, positive=()):
    """Each parameter's distribution function, from a grid that has that parameter first."""

    def cdf(j):
        names = np.roll(list(centres), -j)
        steps, x, weights = _grid(
            lambda *columns: log_density(*np.roll(columns, j, axis=0)),
            {name: centres[name] for name in names},
            np.roll(widths, -j),
            positive,
        )
        scale = np.log if names[0] in positive else np.asarray
        mass = weights.reshape(len(steps), -1).sum(1)
        kept = mass > 1e-20
        fine = np.linspace(*steps[kept][[0, -1]], 20_001)
        knots = scale(x[:: len(x) // len(steps), 0][kept])
        curves = interpolate.CubicSpline(steps[kept], [knots, np.log(mass[kept])], axis=1)
        places, logs = curves(fine)
        below = integrate.cumulative_trapezoid(np.exp(logs), initial=0)
        return lambda values: np.interp(scale(values), places, below / below[-1])

    return {name: cdf(j) for j, name in enumerate(centres)}


def unit(generator):
    return 10.0 ** int(generator.choice([-6, -3, 0, 0, 2, 5]))


def _pool(generator, families, centre, width, positive=()):
    chosen = [families[k] for k in generator.integers(len(families), size=generator.integers(2, 5))]
    frozen = [getattr(stats, name)(**args) for name, args in chosen]
    truth = cdfs_by_grid(
        lambda x: sum(f.logpdf(x) for f in frozen), {"x": centre}, [width], positive
    )
    return Case([distribution(name, **args) for name, args in chosen], {}, truth)


def experts(generator):
    u, base = unit(generator), generator.choice([0, 40])
    shapes = [("norm", {}), ("t", {"df": 5}), ("logistic", {}), ("laplace", {}), ("gumbel_r", {})]
    families = [
        (
            name,
            args | {"loc": u * (base + generator.normal()), "scale": u * generator.uniform(1, 2)},
        )
        for name, args in shapes
    ]
    return _pool(generator, families, u * base, u)


def rates(generator):
    u = unit(generator)
    shapes = [
        ("gamma", {"a": 3}),
        ("lognorm", {"s": 0.6}),
        ("weibull_min", {"c": 2}),
        ("expon", {}),
    ]
    families = [(name, args | {"scale": u * generator.uniform(1, 3)}) for name, args in shapes]
    return _pool(generator, families, u, 0.5, ["x"])


def proportions(generator):
    """Each site holds the whole prior, which is divided out."""
    events, others = generator.integers(1, 25, (2, 3))
    entries = [
        distribution("beta", a=int(k) + 2, b=int(m) + 2)
        for k, m in zip(events, others, strict=True)
    ]
    prior = {"log_density": "log(x) + log(1 - x)", "included": "each"}
    truth = stats.beta(events.sum() + 2, others.sum() + 2)
    return Case(entries, {"prior": prior}, {"x": truth.cdf}, ("auto", "bm", "smc"))


def truncated(generator):
    u, mean = unit(generator), generator.normal()
    entries = [distribution("norm", loc=u * (mean + side), scale=u * 2**0.5) for side in (-1, 1)]
    upper = generator.choice([np.inf, 2.0])
    truth = stats.truncnorm(-0.5 - mean, upper - mean, u * mean, u)
    bounds = {"x": {"lower": -0.5 * u, "upper": float(upper * u)}}
    return Case(entries, {"parameters": bounds}, {"x": truth.cdf})


def normals(generator):
    d, units = 2 + int(generator.integers(2)), [unit(generator) for _ in range(3)]
    names, scale = list("abc")[:d], np.array(units[:d])
    covariances = stats.wishart.rvs(12, np.eye(d) / 12, 2, generator)
    means, precisions = generator.normal(0, 0.5, (2, d)), np.linalg.inv(covariances)
    fused = np.linalg.inv(precisions.sum(0))
    mean = fused @ np.einsum("cij,cj->i", precisions, means) * scale
    entries = [
        distribution(
            "multivariate_normal",
            mean=(m * scale).tolist(),
            cov=(c * np.outer(scale, scale)).tolist(),
        )
        | {"parameters": names}
        for m, c in zip(means, covariances, strict=True)
    ]
    truth = {n: stats.norm(mean[j], fused[j, j] ** 0.5 * scale[j]).cdf for j, n in enumerate(names)}
    return Case(entries, {}, truth, ("ou", "bm", "consensus", "auto", "smc"))


def two_modes(generator):
    gap, tilt = generator.uniform(1, 3), generator.uniform(-0.3, 0.3)
    entries = [density(f"-(x^2 - {gap})^2/2"), density(f"-x^2/8 + {tilt:.6f}*x")]
    truth = cdfs_by_grid(lambda x: -((x**2 - gap) ** 2) / 2 - x**2 / 8 + tilt * x, {"x": 0}, [1])
    return Case(entries, {}, truth, ("smc", "auto", "bm"))


def typed_normal_samples(generator):
    """Each site's mean and sum of squares, under the prior 1/s."""
    u, y = unit(generator), generator.normal(5, 1, (2, 8))
    entries = [
        density(f"-8*log(s) - ({8 * one.var():.17g} + 8*({one.mean():.17g} - mu)^2)/(2*s^2)")
        for one in y * u
    ]
    prior, error = {"log_density": "-log(s)", "included": "none"}, stats.sem(y * u, None)
    truth = {"mu": stats.t(15, y.mean() * u, error).cdf}
    return Case(entries, {"parameters": {"s": {"lower": 0}}, "prior": prior}, truth)


def typed_counts(generator):
    """Negative binomial counts, whose lgamma terms are hard to bound."""
    y = generator.negative_binomial(2, 0.3, (2, 4))
    term = "lgamma({0} + k) - lgamma(k) + k*log(k/(k + m)) + {0}*log(m/(k + m))"
    entries = [density(" + ".join(map(term.format, site))) for site in y]

    def log_density(k, m):
        return sum(stats.nbinom.logpmf(one, k, k / (k + m)) for one in y.ravel()) - k / 5 - m / 10

    settings = {
        "parameters": {"k": {"lower": 0}, "m": {"lower": 0}},
        "prior": {"log_density": "-k/5 - m/10", "included": "none"},
    }
    truth = cdfs_by_grid(log_density, {"k": 2, "m": 4}, [0.7, 0.4], "km")
    return Case(entries, settings, truth, ("auto", "smc", "smc"))


def studies(generator):
    u, count, random = unit(generator), generator.integers(5, 12), generator.random() < 0.6
    se = u * generator.uniform(0.1, 0.5, count)
    estimate = generator.normal(0.3 * u, np.hypot(se, 0.3 * u * random))
    prior = {"mu": {"mean": 0, "sd": 2 * u}} | ({"tau": {"scale": u / 2}} if random else {})
    entry = {"kind": "studies", "data": pd.DataFrame({"estimate": estimate, "se": se})}

    def log_density(mu, tau=0.0):
        terms = (
            stats.norm.logpdf(e, mu, np.hypot(s, tau)) for e, s in zip(estimate, se, strict=True)
        )
        return sum(terms) - (mu / u) ** 2 / 8 - 2 * (tau / u) ** 2

    centres, widths = ({"mu": 0, "tau": u / 4}, [u / 3, 1]) if random else ({"mu": 0}, [u / 3])
    entry |= {"effect": "random" if random else "common", "prior": prior}
    return Case([entry], {}, cdfs_by_grid(log_density, centres, widths, ["tau"]))


def _regression(generator, family, draw, log_likelihood, scale=None, **keys):
    x = generator.normal(size=40) * generator.choice([0.3, 1]) + generator.choice([0, 1])
    y, sd = draw(0.3 + 0.5 * x), float(generator.choice([1, 2.5, 10]))

    def log_density(a, b, s=0.0):
        rows = (log_likelihood(outcome, a + b * at, s) for at, outcome in zip(x, y, strict=True))
        return sum(rows) - (a**2 + b**2) / (2 * sd**2) - (s / (2.5 * y.std())) ** 2 / 2

    centres = {"Intercept": 0.3, "x": 0.5} | ({scale: 0.7} if scale else {})
    truth = cdfs_by_grid(log_density, centres, [0.5] * len(centres), [scale])
    keys |= {
        "prior": {"sd": sd},
        "shards": int(generator.integers(1, 5)),
    }
    entry = regression("y ~ x", pd.DataFrame({"x": x, "y": y}), family, **keys)
    return Case([entry], {}, truth, ("auto", "smc"))


def binary(generator):
    link, log_cdf = [("logit", special.log_expit), ("probit", special.log_ndtr)][
        generator.integers(2)
    ]
    return _regression(
        generator,
        "bernoulli",
        lambda eta: generator.binomial(1, np.exp(log_cdf(eta))),
        lambda y, eta, _: log_cdf((2 * y - 1) * eta),
        link=link,
    )


def counts(generator):
    return _regression(
        generator,
        "poisson",
        lambda eta: generator.poisson(np.exp(eta)),
        lambda y, eta, _: y * eta - np.exp(eta),
    )


def measurements(generator):
    def normal(y, eta, s):
        return -np.log(s) - ((y - eta) / s) ** 2 / 2

    def student(y, eta, s):
        return -np.log(s) - 2.5 * np.log1p(((y - eta) / s) ** 2 / 4)

    family, law = [("gaussian", normal), ("student_t", student)][generator.integers(2)]
    return _regression(generator, family, lambda eta: generator.normal(eta, 0.7), law, "sigma")


def groups(generator):
    events = generator.binomial(12, special.expit(generator.normal(-0.5, 0.8, 8)))
    table = pd.DataFrame({"g": np.repeat(list("abcdefgh"), 12)})
    table["y"] = (np.arange(12) < events[:, None]).ravel() * 1
    nodes = np.linspace(-7, 7, 141)

    def log_density(a, tau):
        eta = a[:, None] + tau[:, None] * nodes
        rest = -12 * np.logaddexp(0, eta) - nodes**2 / 2
        terms = (
            n * special.logsumexp(k * eta + rest, 1)
            for k, n in zip(*np.unique_counts(events), strict=True)
        )
        return sum(terms) - a**2 / 8 - tau**2 / 2

    truth = cdfs_by_grid(log_density, {"Intercept": 0, "1|g_sigma": 0.6}, [0.4, 0.8], ["1|g_sigma"])
    entry = regression("y ~ 1 + (1 | g)", table, "bernoulli", prior={"sd": 2, "group_scale": 1})
    return Case([entry], {}, truth, ("auto", "smc"))


def supplied_draws(generator):
    u, means, with_density = unit(generator), generator.normal(0, 0.5, 3), generator.random() < 0.5
    entries = [
        {"kind": "draws", "data": pd.DataFrame({"x": generator.normal(m, 1, 3_000) * u})}
        | ({"log_density": f"-(x/{u} - {m:.17g})^2/2"} if with_density else {})
        for m in means
    ]
    return Case(entries, {}, {"x": stats.norm(means.mean() * u, u / 3**0.5).cdf}, ("auto", "smc"))


class LogGammas:
    def __init__(self, shapes, scale):
        self.shapes, self.scale = shapes, scale
        self.parameters = [f"x{j}" for j in range(len(shapes))]

    def log_density(self, x):
        return (self.shapes * x / self.scale - np.exp(x / self.scale) / 2).sum(1)


def python_models(generator):
    u, shapes = unit(generator), generator.uniform(1, 4, (2, generator.integers(1, 9)))
    laws = [stats.loggamma(shape, scale=u) for shape in shapes.sum(0)]
    truth = {f"x{j}": law.cdf for j, law in enumerate(laws)}
    return Case([LogGammas(one, u) for one in shapes], {}, truth, ("auto",))


MAKERS = (
    *(experts, rates, proportions, truncated, normals, two_modes, typed_normal_samples),
    *(typed_counts, studies, binary, counts, measurements, groups, supplied_draws, python_models),
)
