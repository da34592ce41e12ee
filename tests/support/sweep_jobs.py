"""Ordinary jobs of every kind, made up from a seed, each with its true means and sds."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from support.harness import density, distribution
from support.tables import regression


class Case(NamedTuple):
    entries: list
    settings: dict
    truth: dict
    """The mean and sd, by parameter."""
    methods: tuple = ("auto", "smc", "envelope")


def by_grid(log_density, centres, widths, positive=()):
    """Moments on a grid that closes in on the mass. A `positive` parameter is spaced in logs."""
    names, points = list(centres), {1: 4_001, 2: 161, 3: 41}[len(centres)]
    middle = np.array([np.log(x) if n in positive else x for n, x in centres.items()], float)
    root = np.diag(np.asarray(widths, float))
    # Dense in the middle and far-reaching, for skewed tails.
    steps = np.linspace(-3.2, 3.2, points)
    t = np.stack(np.meshgrid(*[steps] * len(names)), -1).reshape(-1, len(names))
    for _ in range(3):
        z = middle + 1.5 * np.sinh(t) @ root.T
        x = [np.exp(z[:, j]) if n in positive else z[:, j] for j, n in enumerate(names)]
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(log_density(*x), nan=-np.inf) + np.log(np.cosh(t)).sum(1)
        weights = special.softmax(logs + z[:, [n in positive for n in names]].sum(1))
        middle = weights @ z
        root = np.linalg.cholesky(np.atleast_2d(np.cov(z.T, aweights=weights, ddof=0)))
    means = [weights @ column for column in x]
    return {
        n: (m, (weights @ (c - m) ** 2) ** 0.5) for n, c, m in zip(names, x, means, strict=True)
    }


def unit(generator):
    return 10.0 ** int(generator.choice([-6, -3, 0, 0, 2, 5]))


def _pool(generator, families, centre, width, positive=()):
    chosen = [families[k] for k in generator.integers(len(families), size=generator.integers(2, 5))]
    frozen = [getattr(stats, name)(**args) for name, args in chosen]
    truth = by_grid(lambda x: sum(f.logpdf(x) for f in frozen), {"x": centre}, [width], positive)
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
    own = stats.beta(events.sum() + 2, others.sum() + 2)
    return Case(entries, {"prior": prior}, {"x": (own.mean(), own.std())}, ("auto", "bm", "smc"))


def truncated(generator):
    u, mean = unit(generator), generator.normal()
    entries = [distribution("norm", loc=u * (mean + side), scale=u * 2**0.5) for side in (-1, 1)]
    upper = generator.choice([np.inf, 2.0])
    own = stats.truncnorm(-0.5 - mean, upper - mean, u * mean, u)
    bounds = {"x": {"lower": -0.5 * u, "upper": float(upper * u)}}
    return Case(entries, {"parameters": bounds}, {"x": (own.mean(), own.std())})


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
    truth = dict(zip(names, zip(mean, np.diag(fused) ** 0.5 * scale, strict=True), strict=True))
    return Case(entries, {}, truth, ("ou", "bm", "consensus", "auto", "smc"))


def two_modes(generator):
    gap, tilt = generator.uniform(1, 3), generator.uniform(-0.3, 0.3)
    entries = [density(f"-(x^2 - {gap})^2/2"), density(f"-x^2/8 + {tilt:.6f}*x")]
    truth = by_grid(lambda x: -((x**2 - gap) ** 2) / 2 - x**2 / 8 + tilt * x, {"x": 0}, [1])
    return Case(entries, {}, truth, ("smc", "auto", "bm"))


def typed_normal_samples(generator):
    """Each site's mean and sum of squares, under the prior 1/s."""
    u, y = unit(generator), generator.normal(5, 1, (2, 8))
    entries = [
        density(f"-8*log(s) - ({8 * one.var():.17g} + 8*({one.mean():.17g} - mu)^2)/(2*s^2)")
        for one in y * u
    ]
    prior, error = {"log_density": "-log(s)", "included": "none"}, stats.sem(y * u, None)
    truth = {"mu": (y.mean() * u, error * stats.t.std(15))}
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
    truth = by_grid(log_density, {"k": 2, "m": 4}, [0.7, 0.4], "km")
    return Case(entries, settings, truth, ("auto", "smc", "smc"))


def studies(generator):
    u, count, random = unit(generator), generator.integers(5, 12), generator.random() < 0.6
    se = u * generator.uniform(0.1, 0.5, count)
    estimate = generator.normal(0.3 * u, np.hypot(se, 0.3 * u * random))
    prior = {"mu": {"mean": 0, "sd": 2 * u}} | ({"tau": {"scale": u / 2}} if random else {})
    entry = {"kind": "studies", "data": pd.DataFrame({"estimate": estimate, "se": se})}

    def log_density(mu, tau=0.0):
        own = (
            stats.norm.logpdf(e, mu, np.hypot(s, tau)) for e, s in zip(estimate, se, strict=True)
        )
        return sum(own) - (mu / u) ** 2 / 8 - 2 * (tau / u) ** 2

    centres, widths = ({"mu": 0, "tau": u / 4}, [u / 3, 1]) if random else ({"mu": 0}, [u / 3])
    entry |= {"effect": "random" if random else "common", "prior": prior}
    return Case([entry], {}, by_grid(log_density, centres, widths, ["tau"]))


def _regression(generator, family, draw, log_likelihood, scale=None, **keys):
    x = generator.normal(size=40) * generator.choice([0.3, 1]) + generator.choice([0, 1])
    y, sd = draw(0.3 + 0.5 * x), float(generator.choice([1, 2.5, 10]))

    def log_density(a, b, s=0.0):
        rows = (log_likelihood(own, a + b * at, s) for at, own in zip(x, y, strict=True))
        return sum(rows) - (a**2 + b**2) / (2 * sd**2) - (s / (2.5 * y.std())) ** 2 / 2

    centres = {"Intercept": 0.3, "x": 0.5} | ({scale: 0.7} if scale else {})
    truth = by_grid(log_density, centres, [0.5] * len(centres), [scale])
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

    family, own = [("gaussian", normal), ("student_t", student)][generator.integers(2)]
    return _regression(generator, family, lambda eta: generator.normal(eta, 0.7), own, "sigma")


def groups(generator):
    events = generator.binomial(12, special.expit(generator.normal(-0.5, 0.8, 8)))
    table = pd.DataFrame({"g": np.repeat(list("abcdefgh"), 12)})
    table["y"] = (np.arange(12) < events[:, None]).ravel() * 1
    nodes = np.linspace(-7, 7, 141)

    def log_density(a, tau):
        eta = a[:, None] + tau[:, None] * nodes
        rest = -12 * np.logaddexp(0, eta) - nodes**2 / 2
        own = (
            n * special.logsumexp(k * eta + rest, 1)
            for k, n in zip(*np.unique_counts(events), strict=True)
        )
        return sum(own) - a**2 / 8 - tau**2 / 2

    truth = by_grid(log_density, {"Intercept": 0, "1|g_sigma": 0.6}, [0.4, 0.8], ["1|g_sigma"])
    entry = regression("y ~ 1 + (1 | g)", table, "bernoulli", prior={"sd": 2, "group_scale": 1})
    return Case([entry], {}, truth, ("auto", "smc"))


def supplied_draws(generator):
    u, means, with_density = unit(generator), generator.normal(0, 0.5, 3), generator.random() < 0.5
    entries = [
        {"kind": "draws", "data": pd.DataFrame({"x": generator.normal(m, 1, 3_000) * u})}
        | ({"log_density": f"-(x/{u} - {m:.17g})^2/2"} if with_density else {})
        for m in means
    ]
    return Case(entries, {}, {"x": (means.mean() * u, u / 3**0.5)}, ("auto", "smc"))


class LogGammas:
    def __init__(self, shapes, scale):
        self.shapes, self.scale = shapes, scale
        self.parameters = [f"x{j}" for j in range(len(shapes))]

    def log_density(self, x):
        return (self.shapes * x / self.scale - np.exp(x / self.scale) / 2).sum(1)


def python_models(generator):
    u, shapes = unit(generator), generator.uniform(1, 4, (2, generator.integers(1, 9)))
    own = [stats.loggamma(shape, scale=u) for shape in shapes.sum(0)]
    truth = {f"x{j}": (one.mean(), one.std()) for j, one in enumerate(own)}
    return Case([LogGammas(one, u) for one in shapes], {}, truth, ("auto",))


MAKERS = (
    *(experts, rates, proportions, truncated, normals, two_modes, typed_normal_samples),
    *(typed_counts, studies, binary, counts, measurements, groups, supplied_draws, python_models),
)
