"""What `smc`'s two samplers share: the findings of the search, and those of the draws."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import AbstractContextManager

from mcfusion_core.errors import about
from mcfusion_core.model import normalising
from mcfusion_core.runtime.events import Position
from mcfusion_core.runtime.sampler import Findings, Sampler
from mcfusion_core.smc.samplers.findings import RunRecord, diagnose
from mcfusion_core.smc.search.start import Start
from mcfusion_core.smc.target import Target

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

    @abstractmethod
    def record(self, position: Position) -> RunRecord:
        """From the last checkpoint, of a run that has draws."""

    def interim(self, position: Position) -> Findings | None:
        if not position.draws:
            return None
        return diagnose(self.target, self.record(position), position, self.tails.variance)

    def conclude(self, position: Position) -> Findings:
        problem, findings = self.problem, super().conclude(position)
        few = len(problem.job.sub_posteriors) <= _MAX_NORMALISED_ENTRIES
        whole = problem.only is None and not problem.job.prior
        studies = any(one.is_estimate for one in problem.descriptions)
        if few and whole and not studies and (evidence := self.record(position).reliable_evidence):
            findings.log_z = normalising.log_z(problem, *evidence, _MAX_NORMALISED_DIMENSION)
        return findings
