"""The log marginal likelihood: the product's integral, with the constants that samplers omit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import betaln, log_ndtr, logsumexp, ndtri_exp, softmax

from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.expression import Symbolic, jacobian
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.subposterior import NormalPrior
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.space import WHOLE_LINE
from mcfusion_core.results.document import Evidence
from mcfusion_core.runtime.sampler import Findings

LogEstimate = tuple[float, float]
"""A logarithm, and the variance of its Monte Carlo error."""

# Draws of the prior that find how much of it lies within bounds on correlated parameters.
_PRIOR_DRAWS = 20_000


class Constants:
    """What a product's log density lacks of being the log of a likelihood times a prior."""

    def __init__(self, problem: Problem) -> None:
        constants = [one.log_constant for one in problem.descriptions]
        self.is_model = None not in constants and problem.only is None
        self.of_likelihood = math.fsum(x or 0.0 for x in constants) if self.is_model else 0.0
        self.prior_mass = _prior_mass(problem) if self.is_model else None

    def findings(self, log_integral: float, variance: float) -> Findings:
        """From an estimate of the log of the product's integral, as its owners evaluate it."""
        mass, noise = self.prior_mass or (0.0, 0.0)
        log, se = float(log_integral + self.of_likelihood - mass), math.sqrt(variance + noise)
        findings = Findings({"log_evidence": log, "log_evidence_se": se})
        if self.prior_mass:
            findings.evidence = Evidence(log=log, se=se)
        elif self.is_model:
            findings.notes.append(
                "The prior is improper, or its integral is unknown, so there is no `evidence`, and "
                "`log_evidence` cannot compare models."
            )
        return findings


def mean_weight(log_weights: Vector) -> LogEstimate:
    """The integral that a plain importance sample gives."""
    weights = softmax(log_weights)
    mean = float(logsumexp(log_weights)) - math.log(len(weights))
    return mean, max(0.0, float(weights @ weights) - 1 / len(weights))


def _prior_mass(problem: Problem) -> LogEstimate | None:
    """The integral of `problem.common` over the support. None if it is infinite or unknown."""
    job, specification = problem.job, problem.specification
    bounds = dict(zip(problem.space.names, problem.space.bounds, strict=True))
    # A latent's prior is part of its owner's density, and is normalised there.
    latents = {x for one in problem.descriptions for x in one.roles if one.roles[x] == "latent"}
    typed = job.prior and Symbolic.parse(job.prior.log_density, "prior", job.parameters)
    covered = set(typed.parameters if typed else ())
    normal = {one.parameter: one for one in problem.priors if one.parameter not in covered}
    held = specification.held_priors
    if covered.intersection(held) or any(bounds[name] != ends for name, ends in held.items()):
        return None
    flat = [name for name in bounds if name not in {*covered, *latents, *normal, *held}]
    log_mass = math.fsum(math.log(bounds[name][1] - bounds[name][0]) for name in flat)

    # Beyond one correlation, only some values in their box are those of a matrix.
    blocks = [names for names in specification.correlations if len(names) > 1]
    log_mass += sum(_log_share_of_matrices(len(names)) for names in blocks)
    if (covered | set(job.parameters)) & latents.union(*blocks) or log_mass == math.inf:
        return None

    ordered = specification.increasing
    if covered.intersection(ordered):
        return None
    laws = [(x in normal and replace(normal[x], parameter=""), bounds[x]) for x in ordered]
    if all(law == laws[0] for law in laws):
        log_mass, ordered = log_mass - math.lgamma(len(ordered) + 1), ()

    parts = [(log_mass, 0.0), _normal_mass(problem, list(normal.values()), ordered)]
    parts += [_typed_mass(problem, typed)] if typed else []
    known = [part for part in parts if part and math.isfinite(part[0])]
    return (sum(x for x, _ in known), sum(x for _, x in known)) if known == parts else None


def _log_share_of_matrices(correlations: int) -> float:
    """The volume of the correlation matrices (Lewandowski et al. 2009) over that of their box."""
    k = np.arange(1, math.isqrt(2 * correlations) + 1)
    return float(k @ betaln((k + 1) / 2, 1 / 2)) - correlations * math.log(2)


def _typed_mass(problem: Problem, typed: Symbolic) -> LogEstimate | None:
    """Of the top-level prior, times any that the models state for the same parameters."""
    stated = [one for one in problem.priors if one.parameter in typed.parameters]
    apart = problem.job.prior and problem.job.prior.included == "none"
    if not (apart and typed.parameters) or any(one.shift for one in stated):
        return None
    space = problem.space.only(typed.parameters)
    terms = [typed.on(space), jacobian(space), *(one.density(space) for one in stated)]
    sampler = BoxSampler.if_quick(Density.sum(terms))
    return sampler.log_mass() if sampler else None


def _normal_mass(
    problem: Problem, priors: Sequence[NormalPrior], ordered: Sequence[str]
) -> LogEstimate | None:
    """Over their parameters. None if it depends on the values of any others."""
    space, names = problem.space, [one.parameter for one in priors]
    if not set(ordered) <= set(names):
        return None
    # The priors make `weights` times the parameters independent and normal.
    columns = space.columns(names)
    weights = np.eye(space.dimension)[columns]
    for row, one in zip(weights, priors, strict=True):
        row[space.columns(list(one.shift))] += list(one.shift.values())
    means, sds = np.reshape([(one.mean, one.sd) for one in priors], (-1, 2)).T
    log_mass = np.log(sds * math.sqrt(2 * math.pi)).sum()
    log_mass -= np.linalg.slogdet(weights[:, columns])[1]

    bounds = dict(zip(names, space.only(names).bounds, strict=True))
    cut = [*ordered, *(x for x in names if bounds[x] != WHOLE_LINE and x not in ordered)]
    if not cut:
        return log_mass, 0.0
    picks = np.eye(len(names))[[names.index(name) for name in cut]]
    loadings = np.linalg.solve(weights[:, columns].T, picks.T).T
    if (loadings @ np.delete(weights, columns, axis=1)).any():
        return None
    root = np.asarray(np.linalg.qr((loadings * sds).T, mode="r")).T
    independent = not (ordered or np.tril(root, -1).any())
    shape = 1 if independent else _PRIOR_DRAWS, len(cut)
    uniforms = problem.stream.at("prior mass").generator().random(shape)
    ends = [bounds[name] for name in cut]
    share, variance = _share_within(loadings @ means, root, ends, len(ordered), uniforms)
    return log_mass + share, variance


@np.errstate(all="ignore")
def _share_within(
    mean: Vector, root: Matrix, ends: Sequence[tuple[float, float]], ordered: int, uniforms: Matrix
) -> LogEstimate:
    """The chance that a normal vector is within `ends`, and that its first `ordered` increase.

    This is the GHK simulator: each is drawn within its ends, given those before it.
    """
    normals, log_weights = np.zeros(uniforms.shape), np.zeros(len(uniforms))
    for j, (lower, upper) in enumerate(ends):
        least = mean[j - 1] + normals @ root[j - 1] if 0 < j < ordered else lower
        interval = np.vstack(np.broadcast_arrays(np.clip(least, lower, upper), upper))
        standard = (interval - mean[j] - normals @ root[j]) / root[j, j]
        # The normal's lower tail keeps its digits, and its upper one does not.
        sign = np.where(standard.min(0) > 0, -1.0, 1.0)
        low, high = log_ndtr(np.sort(sign * standard, axis=0))
        share = -np.expm1(low - high)
        log_weights += high + np.log(share)
        normals[:, j] = sign * ndtri_exp(high + np.log1p(-share * uniforms[:, j]))
    return mean_weight(log_weights)
