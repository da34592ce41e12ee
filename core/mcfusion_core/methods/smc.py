"""`smc`: importance sampling where a fitted proposal covers the product, or else tempering."""

from __future__ import annotations

from mcfusion_core.methods.quadrature import calibrate
from mcfusion_core.model.problem import Problem
from mcfusion_core.runtime.sampler import Sampler
from mcfusion_core.smc.resampling import Resampling
from mcfusion_core.smc.sampler import SmcSampler, naming
from mcfusion_core.smc.start import find_start
from mcfusion_core.smc.target import Target
from mcfusion_core.smc.tempering import Tempering
from mcfusion_core.smc.tuning import tune

# Evaluations for each draw on an easy product, and in finding its mode and a proposal.
_EASY_COST, _PLANNING_COST = 2, 5_000
# The nominal time of planning, apart from its evaluations.
_FITTING_SECONDS = 0.08


def plan(problem: Problem, subject: str = "the product") -> Sampler:
    """Errors and warnings call the target `subject`."""
    target, stream = Target(problem, subject=subject), problem.stream.at("smc")
    with naming(target):
        start = find_start(target, stream.at("start"))
        problem.space.check_resolution(start.modes.draw(100, stream.at("resolution").generator()))
        quadrature = calibrate(problem, start.modes)
        trial, mixture = tune(target, start, stream.at("tuning"))
        tempering = Tempering(target, start, mixture, trial.proposal.fitted if trial else None)
        resampling = Resampling(trial, stream) if trial and trial.is_usable else None
        # The particles' time is so far that of an easy product, and this one may be much harder.
        sampler: SmcSampler = tempering
        if resampling and resampling.seconds < 3 * tempering.seconds:
            sampler = resampling
    sampler.planning_seconds = _FITTING_SECONDS + target.seconds_spent
    # One factor by itself is a step of another method, which makes its own prediction.
    if sampler is tempering and problem.only is None:
        tempering.pilot()
    sampler.findings.diagnostics |= quadrature.diagnostics
    sampler.findings.assumptions += quadrature.assumptions
    sampler.findings.warnings += quadrature.warnings
    return sampler


def least_seconds(problem: Problem) -> float:
    """What it would take on an easy product. This evaluates nothing."""
    nanoseconds = Target(problem, subject="the product").nanoseconds
    return (_EASY_COST * problem.job.draws + _PLANNING_COST) * nanoseconds * 1e-9
