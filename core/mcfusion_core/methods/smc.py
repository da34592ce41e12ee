"""`smc`: importance sampling where a fitted proposal covers the product, or else tempering."""

from __future__ import annotations

from mcfusion_core.glm.bounds.capabilities import LevelsOff
from mcfusion_core.methods.quadrature import calibrated_start
from mcfusion_core.model.problem import Problem
from mcfusion_core.runtime.sampler import Sampler
from mcfusion_core.smc.proposals.axes import AxisProposal
from mcfusion_core.smc.proposals.importance import Trial
from mcfusion_core.smc.samplers.resampling import Resampling
from mcfusion_core.smc.samplers.sampler import SmcSampler, naming
from mcfusion_core.smc.samplers.tempering import Tempering
from mcfusion_core.smc.samplers.tuning import tune
from mcfusion_core.smc.target import Target

# Evaluations for each draw on an easy product, and in finding its mode and a proposal.
_EASY_POINTS, _PLANNING_POINTS = 2, 5_000
# Evaluations for each draw at which a proposal fits only loosely: along the axes, where it can miss
# a tail between them; and any other, which then costs about as much as gradient moves.
_LOOSE_ON_AXES, _LOOSE = 3.0, 6.0
# And at which it fits so closely that no plateau is likely to be near.
_CLOSE = 2.0


def plan(problem: Problem, subject: str = "the product") -> Sampler:
    """Errors and warnings call the target `subject`."""
    target, stream = Target(problem, subject=subject), problem.stream.at("smc")
    with naming(target):
        start, quadrature = calibrated_start(target, stream.at("start"))
        problem.space.check_resolution(start.modes.draw(100, stream.at("resolution").generator()))
        tuned = tune(target, start, stream.at("tuning"))
        sampler: SmcSampler
        sampler = tempering = Tempering(target, start, tuned)
        if tuned.best and _suffices(tuned.best, tempering):
            resampling = Resampling(tuned.best, stream)
            # Before its pilot, tempering's prediction assumes an easy product.
            if resampling.seconds < 3 * tempering.seconds:
                sampler = resampling
    sampler.planning_seconds = target.work_done.seconds
    # A single factor is sampled for `consensus`, which needs no better prediction.
    if sampler is tempering and problem.only is None:
        tempering.pilot()
    sampler.findings.diagnostics |= quadrature.diagnostics
    sampler.findings.assumptions += quadrature.assumptions
    sampler.findings.warnings += quadrature.warnings
    return sampler


def _suffices(trial: Trial, tempering: Tempering) -> bool:
    """Gradient moves are preferred to a loose fit whose weights have a long tail."""
    if any(one.can(LevelsOff) for one in tempering.problem.descriptions):
        # A trial sees too little of a plateau, and the run would then meet enormous weights there.
        return trial.is_usable and trial.cost < _CLOSE and not trial.has_long_tail
    on_axes = isinstance(trial.proposal.fitted, AxisProposal)
    loose = trial.has_long_tail and trial.cost > (_LOOSE_ON_AXES if on_axes else _LOOSE)
    return trial.is_usable and not (loose and tempering.hamiltonian)


def least_seconds(problem: Problem) -> float:
    """What it would take on an easy product. This evaluates nothing."""
    points = _EASY_POINTS * problem.job.draws + _PLANNING_POINTS
    return points * Target(problem, subject="the product").work.seconds
