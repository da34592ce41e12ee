"""Seeded statistical checks whose tolerances come from Monte Carlo error."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

from mcfusion_core import engine
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.model.assembly import assemble
from mcfusion_core.results.document import Seconds, Summary
from mcfusion_core.results.summary import summarise
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.kinds.loading import load
from support.executors import EncodingExecutor

# A right sampler fails one check about once in 150,000 seeds.
SIGMAS = 4.5
LEVEL = 2 * stats.norm.sf(SIGMAS)


class Run(NamedTuple):
    summary: Summary
    draws: dict[str, np.ndarray]


def fuse(*entries, **settings) -> Run:
    """Run a job in this process, with seed 1 unless told otherwise."""
    job = parse_job({"sub_posteriors": list(entries), "seed": 1} | settings)
    executor, position, batches = EncodingExecutor(), Position(), []
    for event in engine.run(job, executor, load, position):
        if isinstance(event, Batch):
            position = position.after(event)
            batches.append(event.draws)
        else:
            outline = event.outline
    # A job outlives an analysis that fails, but a test should not.
    assert [x for x in outline.warnings if x.startswith("The analysis")] == []
    draws = np.concatenate(batches)
    summary = summarise(outline, draws, position.counts, Seconds(startup=0, sampling=0), True)
    return Run(summary, dict(zip(outline.names, draws.T, strict=True)))


def problem_of(*entries, **settings):
    job = parse_job({"sub_posteriors": list(entries), "seed": 1} | settings)
    return assemble(job, executor := LocalExecutor(), load(job, executor))


def density(log_density, **keys):
    return {"kind": "density", "log_density": log_density} | keys


def distribution(family, *, copies=1, **args):
    return {"kind": "distribution", "family": family, "args": args, "copies": copies}


def assert_moments(values, mean, sd, ess=None):
    """The mean and the variance are within Monte Carlo error of the truth."""
    ess = ess or len(values)
    scaled = (np.asarray(values) - mean) / sd
    assert abs(scaled.mean()) * np.sqrt(ess) < SIGMAS, f"mean {np.mean(values)}, not {mean}"
    squares = scaled**2
    error = squares.std() / np.sqrt(ess)
    assert abs(squares.mean() - 1) < SIGMAS * error, f"sd {np.std(values)}, not {sd}"


def assert_matches(run, means, sds):
    for (name, draws), mean, sd in zip(run.draws.items(), means, sds, strict=True):
        assert_moments(draws, mean, sd, run.summary.parameters[name].ess)


def assert_follows(values, cdf):
    """The Kolmogorov-Smirnov test, for independent draws."""
    test = stats.kstest(values, cdf)
    assert test.pvalue > LEVEL, f"KS distance {test.statistic}, p = {test.pvalue}"


def assert_rate(successes, trials, probability):
    test = stats.binomtest(int(successes), int(trials), probability)
    assert test.pvalue > LEVEL, f"rate {successes / trials}, not {probability}"


def quadrature_cdf(log_density, lower, upper):
    """The distribution function of an unnormalised density that has its mass in [lower, upper]."""
    grid = np.linspace(lower, upper, 200_001)
    values = log_density(grid)
    mass = integrate.cumulative_trapezoid(np.exp(values - values.max()), grid, initial=0)
    return lambda x: np.interp(x, grid, mass / mass[-1])
