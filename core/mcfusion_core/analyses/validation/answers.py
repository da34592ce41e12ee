"""Draws of the answer without each site: the job's own, moved to where that answer lies."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mcfusion_core.analyses import influence
from mcfusion_core.analyses.influence.normal import expansion_seconds
from mcfusion_core.analyses.influence.removal import Removal
from mcfusion_core.errors import InvalidInput
from mcfusion_core.fit import Fit
from mcfusion_core.model.capabilities import Differentiable
from mcfusion_core.model.problem import Product
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.optimiser import Objective, ascend
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.results.document import Influence

# Nominal seconds for all the refits, and the steps that one usually takes and may take.
_SECONDS, _USUAL_STEPS, _MOST_STEPS = 10.0, 3, 30
# The squared length of the last step, in sds.
_CONVERGED = 0.01


class Answer(NamedTuple):
    draws: Matrix
    method: str
    reliable: bool


@np.errstate(all="ignore")
def answers_without(fit: Fit, draws: Matrix) -> dict[int, Answer]:
    """By owner. A refit is preferred, unless moved rows make each of its steps dear."""
    problem, owners = fit.problem, fit.row_owners
    if not problem.specification.regrouped:
        answers = _refitted(fit, draws, owners)
        return answers if len(answers) == len(owners) else _by_influence(fit, draws) | answers
    answers = _by_influence(fit, draws)
    return answers | _refitted(fit, draws, [x for x in answers if not answers[x].reliable])


def _by_influence(fit: Fit, draws: Matrix) -> dict[int, Answer]:
    space, found = fit.problem.space, influence.analyse(fit).get("influence", Influence())
    mean, answers = fit.draws.mean(axis=0), {}
    for owner, one in enumerate(found.without):
        if one.method:
            moved = mean.copy()
            moved[space.columns(found.parameters)] += one.shift
            before, after = space.unconstrain(np.array([mean, moved]))
            if np.isfinite(after - before).all():
                shifted = space.constrain(space.unconstrain(draws) + after - before)
                # A step on a site's quadratic cannot be checked, so its error is a worst case.
                sds = fit.draws.std(axis=0)[space.columns(found.parameters)] * one.sd_ratio
                bounded = bool(fit.problem.specification.sites and (one.error < sds).all())
                answers[owner] = Answer(shifted, one.method, one.reliable or bounded)
    return answers


def _refitted(fit: Fit, draws: Matrix, owners: list[int]) -> dict[int, Answer]:
    """The draws move as far as the mode does. That of sampled effects says little of their mean."""
    problem, space = fit.problem, fit.problem.space
    has_latents = any("latent" in one.roles.values() for one in problem.descriptions)
    seconds = _USUAL_STEPS * len(owners) * expansion_seconds(problem, calls=1)
    if not owners or problem.specification.sites or has_latents or seconds > _SECONDS:
        return {}
    removal = Removal(fit)
    start = Frame(np.median(removal.z, axis=0), np.diag(removal.z.std(axis=0)))
    searches = (partial(_Rest(removal, owner).mode, start) for owner in (None, *owners))
    whole, *modes = problem.executor.together(*searches)
    return {
        owner: Answer(space.constrain(space.unconstrain(draws) + mode - whole), "refit", True)
        for owner, mode in zip(owners, modes, strict=True)
        if mode is not None and whole is not None
    }


@dataclass
class _Rest(Objective):
    removal: Removal
    left_out: int | None

    def mode(self, start: Frame) -> Vector | None:
        try:
            for here in ascend(self, start, _MOST_STEPS):
                if here.concave and here.decrement < _CONVERGED:
                    return here.frame.origin + here.step
        except (InvalidInput, np.linalg.LinAlgError):
            pass  # The rest may be improper, and then there is no answer without this site.
        return None

    def log_density(self, z: Matrix) -> Vector:
        problem, points = self.removal.problem, z.reshape(-1, z.shape[-1])
        if self.left_out is not None and problem.specification.regrouped:
            values = problem.product.log_density(problem.executor, points)
            values -= self.removal.log_factors([self.left_out], points)[0]
        else:
            values = self._others.log_density(problem.executor, points)
        return np.where(np.isnan(values), -np.inf, values).reshape(z.shape[:-1])

    def expand(self, z: Vector) -> Expansion | None:
        problem = self.removal.problem
        smooth = all(one.can(Differentiable) for one in problem.descriptions)
        if smooth and not problem.specification.regrouped:
            return self._others.expand(problem.executor, z)
        return None

    @property
    def _others(self) -> Product:
        owners = (x for x in self.removal.fit.row_owners if x != self.left_out)
        return Product(self.removal.problem.common, tuple(owners))
