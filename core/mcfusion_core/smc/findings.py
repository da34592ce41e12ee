"""What a finished run of `smc` reports: effective sizes, the evidence and warnings."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import logsumexp, softmax

from mcfusion_core.model.problem import Problem
from mcfusion_core.runtime.events import Position
from mcfusion_core.runtime.sampler import Findings
from mcfusion_core.smc.diagnostics import effective_sizes, pareto_k, weights_are_reliable
from mcfusion_core.smc.start import own_sampler
from mcfusion_core.smc.state import State
from mcfusion_core.text import counted, listed

MAX_DRIFT = 4.5
"""The drift, in standard errors, that chance explains."""
MAX_AUTOCORRELATION = 0.2
"""Between a particle's successive draws. Above it the particles have not mixed."""
# Above this Pareto k, importance sampling is unreliable (Vehtari et al. 2024).
_UNRELIABLE_K = 0.7
# `log_z` needs each entry's own constant, which is computed for at most this many entries.
_MAX_NORMALISED_ENTRIES = 16


def final_diagnostics(problem: Problem, position: Position, subject: str) -> Findings:
    """From the last checkpoint. Warnings call the target `subject`."""
    state, names = State.restore(position.checkpoint), problem.space.names
    rounds, rest = divmod(position.draws, len(state.z))
    counts = rounds + (np.arange(len(state.z)) < rest) * 1.0
    sizes = effective_sizes(state.sums, state.squares, counts, state.lineage)
    weights = softmax(state.importance_log_weights)
    k = min(pareto_k(weights), 10.0)
    reliable = weights_are_reliable(weights, _UNRELIABLE_K)
    evidence, variance = state.log_evidence, state.evidence_variance
    if reliable:
        evidence = float(logsumexp(state.importance_log_weights)) - math.log(len(weights))
        variance = max(0.0, float(weights @ weights) - 1 / len(weights))
    findings = Findings(
        diagnostics={
            "temperatures": len(state.lineage),
            "steps_per_draw": state.steps,
            "pareto_k": k,
            "log_evidence": evidence,
            "log_evidence_se": math.sqrt(variance),
        },
        ess=dict(zip(names, sizes.tolist(), strict=True)),
        log_z=_log_z(problem, evidence, variance) if reliable else None,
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
    if heavy := [n for n, r in zip(names, distances, strict=True) if pareto_k(r) > _UNRELIABLE_K]:
        warn(f"The tails of {listed(heavy)} are too heavy for a mean and sd; use the quantiles.")
    if undefined := position.counts.get("_undefined"):
        warn(
            f"The log density was not a number, or all rounding error, at "
            f"{counted(undefined, 'proposal')} far from every mode, and was taken as zero density "
            "there."
        )
    return findings


def _log_z(problem: Problem, evidence: float, variance: float) -> tuple[float, float] | None:
    """Known only where each sub-posterior's own constant is, and no prior comes into it."""
    entries = {one.entry: one for one in problem.descriptions}
    if problem.only is not None:
        return None
    if (
        problem.job.prior
        or problem.product.remote_factors
        or len(entries) > _MAX_NORMALISED_ENTRIES
    ):
        return None
    for entry, one in entries.items():
        if (sampler := own_sampler(problem, one)) is None:
            return None
        copies = sum(other.entry == entry for other in problem.descriptions)
        mass, noise = sampler.log_mass()
        evidence, variance = evidence - copies * mass, variance + copies**2 * noise
    return float(evidence), math.sqrt(variance)
