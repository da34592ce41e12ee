"""What the result says of a tuned fusion."""

from __future__ import annotations

from pydantic import JsonValue

from mcfusion_core.bridges.enclosed_potential import DEPTH
from mcfusion_core.bridges.geometry import SUPPLIED_RADIUS, Method
from mcfusion_core.bridges.node import FusionNode
from mcfusion_core.bridges.sources import FromSuppliedDraws
from mcfusion_core.bridges.taylor_potential import NormalPotential
from mcfusion_core.model.capabilities import BoundedHessian, SuppliesDraws
from mcfusion_core.model.problem import Problem
from mcfusion_core.runtime.sampler import Findings


def describe_tree(problem: Problem, root: FusionNode, method: Method, recentred: bool) -> Findings:
    branches = [branch for node in root.nodes() for branch in node.branches]
    levels = _levels(root)
    diagnostics: dict[str, JsonValue] = {
        "T": root.duration,
        "expected_acceptance": root.acceptance,
        "recentred": recentred,
        "tree_levels": levels,
    }
    findings = Findings(diagnostics)
    findings.assumptions += [line for branch in branches for line in branch.source.assumptions]
    if method == "ou-approx":
        findings.warnings.append(
            "ou-approx omits the Q coin, so more draws do not remove its bias."
        )
    else:
        # The paper's Φ for Algorithm 2 includes half the trace of the fitted precision.
        diagnostics["Phi"] = [
            sum(coin.potential.floor + coin.potential.rates.sum() / 2 for _, coin in branch.coins)
            for branch in root.branches
        ]
    if any(
        not isinstance(coin.potential, NormalPotential) for b in branches for _, coin in b.coins
    ):
        within = (
            f", and within {SUPPLIED_RADIUS:g} standard deviations"
            if problem.any_can(BoundedHessian)
            else ""
        )
        findings.assumptions.append(
            f"The lower bound on phi is certified wherever a factor's density is above "
            f"exp(−{DEPTH:g}) times its peak{within}. Every phi evaluated was checked against it."
        )
    if recentred:
        findings.notes.append(
            "Recentring is on: the sub-posteriors were tilted to agree, by factors whose product "
            "is one."
        )
    if levels > 1:
        findings.notes.append(
            f"Fusion ran up a tree of {levels} levels. T and the counts are those of its root."
        )
    if any(root.stage.earlier()):
        findings.notes.append(
            "The rho test ran in stages, so `proposals` is an estimate of how many the whole test "
            "would have needed for as many passes."
        )
    if problem.any_can(SuppliesDraws) and not any(
        isinstance(b.source, FromSuppliedDraws) for b in branches
    ):
        findings.notes.append(
            "The supplied draws lack their share of the prior or of the Jacobian, so fresh ones "
            "were made from their log_density."
        )
    return findings


def _levels(node: FusionNode) -> int:
    below = (_levels(b.source) for b in node.branches if isinstance(b.source, FusionNode))
    return 1 + max(below, default=0)
