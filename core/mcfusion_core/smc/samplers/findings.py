"""What a run of `smc` reports: effective sizes, the evidence and warnings."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.runtime.events import Position
from mcfusion_core.runtime.sampler import Findings
from mcfusion_core.smc.diagnostics import pareto_k, weights_are_reliable
from mcfusion_core.smc.target import Target
from mcfusion_core.text import counted, listed

# Above this Pareto k, importance sampling is unreliable (Vehtari et al. 2024).
_UNRELIABLE_K = 0.7
# Fewer draws than this say nothing of their tails.
_MIN_TAIL_SAMPLE = 1_000


@dataclass(frozen=True)
class RunRecord:
    """What either sampler knows of its draws so far."""

    effective_sizes: Vector
    log_weights: Vector
    """Of a plain importance sample from the proposal."""
    sample: Matrix
    """Some of the draws, on the unconstrained scale."""
    diagnostics: Mapping[str, float]
    tempered_evidence: tuple[float, float] | None = None
    settled: bool = True
    poor_fit_matters: bool = True
    """False if the run shows that unreliable weights have not harmed its draws."""
    divergent: bool = False
    """Hamiltonian moves diverged, so the proposal may miss mass without its weights showing it."""

    @property
    def evidence(self) -> tuple[float, float]:
        """The log of the product's integral, by the importance weights, and its variance."""
        weights = softmax(self.log_weights)
        evidence = float(logsumexp(self.log_weights)) - math.log(len(weights))
        return evidence, max(0.0, float(weights @ weights) - 1 / len(weights))

    @property
    def reliable_evidence(self) -> tuple[float, float] | None:
        reliable = weights_are_reliable(softmax(self.log_weights), _UNRELIABLE_K)
        return self.evidence if reliable else None


def diagnose(
    target: Target, record: RunRecord, position: Position, infinite: Collection[str]
) -> Findings:
    """The parameters in `infinite` are known to have no variance, and have their warning."""
    names, subject, sizes = target.names, target.subject, record.effective_sizes
    k, reliable = min(pareto_k(softmax(record.log_weights)), 10.0), record.reliable_evidence
    evidence, variance = reliable or record.tempered_evidence or record.evidence
    figures = {"pareto_k": k, "log_evidence": evidence, "log_evidence_se": math.sqrt(variance)}
    findings = Findings(
        diagnostics={**record.diagnostics, **figures},
        ess=dict(zip(names, sizes.tolist(), strict=True)),
    )
    warn = findings.warnings.append
    if not reliable and record.poor_fit_matters:
        warn(
            f"The proposal fits {subject} poorly (Pareto k is {k:.2f}), so the evidence is rough "
            "and a tail or a mode may be under-represented; compare runs with different seeds."
        )
    elif not reliable:
        findings.notes.append(
            "The importance weights have a long tail, so `log_evidence` is rough."
        )
    elif record.divergent:
        findings.notes.append(
            "Some Hamiltonian moves diverged, so `log_evidence` is rough, and its error may be "
            "understated."
        )
    if not record.settled:
        warn(
            "The particles had not settled, so the draws and their errors cannot be trusted; check "
            f"that {subject} is proper, and reparameterise any funnel or curved ridge."
        )
    pairs = zip(names, sizes, strict=True)
    if few := [name for name, size in pairs if size < position.draws / 3 and name not in infinite]:
        warn(f"The effective sample size is below a third of the draws for {listed(few)}.")
    if len(record.sample) >= _MIN_TAIL_SAMPLE:
        x = target.problem.space.constrain(record.sample)
        distances = zip(names, np.abs(x - np.median(x, axis=0)).T, strict=True)
        if heavy := [n for n, r in distances if n not in infinite and pareto_k(r) > _UNRELIABLE_K]:
            warn(
                f"The tails of {listed(heavy)} are too heavy for a mean and sd; use the quantiles."
            )
    if undefined := position.counts.get("_undefined"):
        warn(
            f"The log density was not a number, or all rounding error, at "
            f"{counted(undefined, 'proposal')} far from every mode, and was taken as zero density "
            "there."
        )
    return findings
