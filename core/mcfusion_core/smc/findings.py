"""What a run of `smc` reports: effective sizes, the evidence and warnings."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np
from scipy.special import logsumexp, softmax

from mcfusion_core.model.problem import Problem
from mcfusion_core.runtime.events import Position
from mcfusion_core.runtime.sampler import Findings
from mcfusion_core.smc.diagnostics import effective_sizes, pareto_k, weights_are_reliable
from mcfusion_core.smc.state import State
from mcfusion_core.text import counted, listed

MAX_DRIFT = 4.5
"""The drift, in standard errors, that chance explains."""
MAX_AUTOCORRELATION = 0.2
"""Between a particle's successive draws. Above it the particles have not mixed."""
# Above this Pareto k, importance sampling is unreliable (Vehtari et al. 2024).
_UNRELIABLE_K = 0.7


def diagnose(
    problem: Problem, position: Position, subject: str, disowned: Collection[str]
) -> Findings:
    """Of the draws so far, from the last checkpoint.

    Warnings call the target `subject`. The moments of the `disowned` are known not to exist.
    """
    state, names = State.restore(position.checkpoint), problem.space.names
    rounds, rest = divmod(position.draws, len(state.z))
    counts = rounds + (np.arange(len(state.z)) < rest) * 1.0
    sizes = effective_sizes(state.sums, state.squares, counts, state.lineage)
    k = min(pareto_k(softmax(state.importance_log_weights)), 10.0)
    reliable = reliable_evidence(position)
    evidence, variance = reliable or (state.log_evidence, state.evidence_variance)
    findings = Findings(
        diagnostics={
            "temperatures": len(state.lineage),
            "steps_per_draw": state.steps,
            "pareto_k": k,
            "log_evidence": evidence,
            "log_evidence_se": math.sqrt(variance),
        },
        ess=dict(zip(names, sizes.tolist(), strict=True)),
    )
    warn = findings.warnings.append
    if not reliable:
        warn(
            f"The proposal fits {subject} poorly (Pareto k is {k:.2f}), so the evidence is rough "
            "and a tail or a mode may be under-represented; compare runs with different seeds."
        )
    if state.drift > MAX_DRIFT or state.autocorrelation > MAX_AUTOCORRELATION:
        warn(
            "The particles had not settled, so the draws and their errors cannot be trusted; check "
            f"that {subject} is proper, and reparameterise any funnel or curved ridge."
        )
    if few := [x for x, size in zip(names, sizes, strict=True) if size < position.draws / 3]:
        warn(f"The effective sample size is below a third of the draws for {listed(few)}.")
    x = problem.space.constrain(state.z)
    distances = np.abs(x - np.median(x, axis=0)).T
    shapes = {n: pareto_k(r) for n, r in zip(names, distances, strict=True) if n not in disowned}
    if heavy := [name for name, shape in shapes.items() if shape > _UNRELIABLE_K]:
        warn(f"The tails of {listed(heavy)} are too heavy for a mean and sd; use the quantiles.")
    if undefined := position.counts.get("_undefined"):
        warn(
            f"The log density was not a number, or all rounding error, at "
            f"{counted(undefined, 'proposal')} far from every mode, and was taken as zero density "
            "there."
        )
    return findings


def reliable_evidence(position: Position) -> tuple[float, float] | None:
    """The log of the product's integral and its variance, if the importance weights give them."""
    log_weights = State.restore(position.checkpoint).importance_log_weights
    if not weights_are_reliable(weights := softmax(log_weights), _UNRELIABLE_K):
        return None
    evidence = float(logsumexp(log_weights)) - math.log(len(weights))
    return evidence, max(0.0, float(weights @ weights) - 1 / len(weights))
