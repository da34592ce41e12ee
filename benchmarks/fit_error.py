"""How often the error that is reported for fitted draws covers the truth."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

import mcfusion

FAMILIES = {"normal": stats.norm(), "log-gamma": stats.loggamma(2), "t": stats.t(5)}


class Errors(NamedTuple):
    """Of each parameter's mean, in posterior standard deviations."""

    actual: np.ndarray
    monte_carlo: np.ndarray
    reported: np.ndarray
    """The Monte Carlo error and the fits' error together."""
    warned: bool


def errors(family, d, seed, apart=0.8, sites=4, supplied=2_000):
    """Sites of independent coordinates under one rotation, so that quadrature gives the truth.

    Their centres scatter by `apart` of their own sd, much as those of real shards do.
    """
    shape, generator = FAMILIES[family], np.random.default_rng([seed, d])
    rotation = np.linalg.qr(generator.normal(size=(d, d)))[0]
    centres = generator.normal(size=(sites, d)) * apart * shape.std()
    grid = shape.mean() + shape.std() * np.linspace(-12, 12, 2_001)
    log_density = shape.logpdf(grid[:, None, None] - centres).sum(1)
    density = np.exp(log_density - log_density.max(0))
    truth = grid @ density / density.sum(0) @ rotation
    draws = (
        shape.rvs(size=(sites, supplied, d), random_state=generator) + centres[:, None]
    ) @ rotation
    entries = [{"kind": "draws", "data": {"b": own}} for own in draws]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = mcfusion.fuse(
            {"sub_posteriors": entries, "draws": 2_000, "seed": seed}, local=True
        )
    mean, sd, mcse, fit = result.summary()[["mean", "sd", "mcse", "fit_error"]].to_numpy().T
    warned = any("`fit_error`" in line for line in result.warnings)
    return Errors((mean - truth) / sd, mcse / sd, np.hypot(mcse, fit) / sd, warned)


def pooled(runs):
    return (np.concatenate(part) for part in list(zip(*runs, strict=True))[:3])


def table():
    for d, seeds in ((2, 8), (5, 3), (10, 1), (20, 1)):
        runs = [errors(family, d, seed) for family in FAMILIES for seed in range(100, 100 + seeds)]
        actual, monte_carlo, reported = pooled(runs)
        yield {
            "parameters": d,
            "means": len(actual),
            "actual error": np.sqrt(np.mean(actual**2)),
            "reported error": np.sqrt(np.mean(reported**2)),
            "within 2 errors": np.mean(np.abs(actual) < 2 * reported),
            "within 2 mcse": np.mean(np.abs(actual) < 2 * monte_carlo),
        }
