"""What `smc`'s two samplers share: the findings of the search, and those of the draws."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import AbstractContextManager
from functools import cached_property
from typing import cast

import numpy as np
from scipy.special import softmax

from mcfusion_core.errors import about
from mcfusion_core.model import normalising
from mcfusion_core.model.evidence import Constants, mean_weight
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.runtime.events import Position
from mcfusion_core.runtime.sampler import Findings, Sampler
from mcfusion_core.smc.diagnostics import UNRELIABLE_K, pareto_k, weights_are_reliable
from mcfusion_core.smc.search.start import Start
from mcfusion_core.smc.target import Target
from mcfusion_core.text import counted, listed

WEIGHTS_KEPT = 20_000
"""How many importance weights a checkpoint keeps under `log_weights`, for the evidence and k."""
# Fewer draws than this say nothing of their tails.
_MIN_TAIL_SAMPLE = 1_000
# `log_z` needs each entry's own integral, which is quick only for so many, in so many parameters.
_MAX_NORMALISED_ENTRIES, _MAX_NORMALISED_DIMENSION = 16, 3


def naming(target: Target) -> AbstractContextManager[None]:
    """Names the target in errors. One improper factor is not fatal: the product may be proper."""
    return about(target.subject, "sub_posteriors", fatal=target.problem.only is None)


class SmcSampler(Sampler):
    studies_tails = True

    def __init__(self, target: Target, start: Start, particles: int) -> None:
        self.target, self.problem, self.tails = target, target.problem, start.tails
        self.guarantee = "approximate" if start.tails.mass else "consistent"
        modes = len(start.modes.components)
        self.findings = Findings(
            {"particles": particles, "modes": modes},
            ["The search that starts smc found every mode that holds appreciable mass."],
            warnings=start.tails.warnings,
        )
        if not start.exhaustive:
            self.findings.warnings.append(
                f"New modes were still turning up when the search stopped at {modes}, so others "
                "may be missing and the answer wrong; break any symmetry, for instance by ordering "
                "or bounding the parameters."
            )

    @cached_property
    def _constants(self) -> Constants:
        return Constants(self.problem)

    @abstractmethod
    def diagnose(self, position: Position) -> Findings:
        """From the last checkpoint of a run that has draws."""

    def interim(self, position: Position) -> Findings | None:
        return self.diagnose(position) if position.draws else None

    def _common_findings(
        self,
        position: Position,
        sizes: Vector,
        z: Matrix,
        poor_fit_matters: bool,
        other_evidence: tuple[float, float] | None = None,
    ) -> Findings:
        """Given effective `sizes` and some draws. `other_evidence` replaces unreliable weights'."""
        names, log_weights = self.target.names, position.checkpoint["log_weights"]
        weights = softmax(log_weights)
        k, reliable = min(pareto_k(weights), 10.0), weights_are_reliable(weights)
        evidence, variance = mean_weight(log_weights)
        if other_evidence and not reliable:
            evidence, variance = other_evidence
        # A quadrature's mean error moves no draw, but it does move the integral.
        shift = cast(float, self.findings.diagnostics.get("quadrature_shift", 0.0))
        findings = self._constants.findings(evidence + shift, variance + shift**2)
        # Tempering's stated error, or that of very heavy weights, may be several times too small.
        if self.tails.mass or (not reliable and (other_evidence or poor_fit_matters)):
            findings.evidence = None
        findings.diagnostics["pareto_k"] = k
        findings.ess = dict(zip(names, sizes.tolist(), strict=True))
        warn, note = findings.warnings.append, findings.notes.append
        if not self.findings.diagnostics.get("quadrature_passed", True):
            findings.evidence = None
            note("The quadrature did not pass its check, so there is no `evidence`.")
        if not reliable and poor_fit_matters:
            warn(
                f"The proposal fits {self.target.subject} poorly (Pareto k is {k:.2f}), so the "
                "evidence is rough and a tail or a mode may be under-represented; compare runs "
                "with different seeds."
            )
        elif not reliable:
            ending = "." if findings.evidence else ", and there is no `evidence`."
            note(f"The importance weights have a long tail, so `log_evidence` is rough{ending}")
        # Those with no variance have their warning already.
        exempt = set(self.tails.variance)
        # At a far zero a correlation is all but ±1, and its slight departures are no tail.
        exempt.update(x for one in self.problem.space.centrings for x in one.correlations)
        columns = [j for j, name in enumerate(names) if name not in exempt]
        if few := [names[j] for j in columns if sizes[j] < position.draws / 3]:
            warn(f"The effective sample size is below a third of the draws for {listed(few)}.")
        if len(z) >= _MIN_TAIL_SAMPLE:
            x = self.problem.space.constrain(z)
            distances = np.abs(x - np.median(x, axis=0))
            if heavy := [names[j] for j in columns if pareto_k(distances[:, j]) > UNRELIABLE_K]:
                warn(
                    f"The tails of {listed(heavy)} are too heavy for a mean and sd; "
                    "use the quantiles."
                )
        if undefined := position.counts.get("_undefined"):
            warn(
                "The log density was not a number, or all rounding error, at "
                f"{counted(undefined, 'proposal')} far from every mode, and was taken as zero "
                "density there."
            )
        return findings

    def conclude(self, position: Position) -> Findings:
        problem, findings = self.problem, self.diagnose(position)
        few = len(problem.job.sub_posteriors) <= _MAX_NORMALISED_ENTRIES
        whole = problem.only is None and not problem.job.prior
        studies = any(one.is_estimate for one in problem.descriptions)
        log_weights = position.checkpoint["log_weights"]
        if few and whole and not studies and weights_are_reliable(softmax(log_weights)):
            evidence = mean_weight(log_weights)
            findings.log_z = normalising.log_z(problem, *evidence, _MAX_NORMALISED_DIMENSION)
        return findings
