"""A site's fit of any model to its own rows. Nothing that an analyst sends can steer it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcfusion.site.rules import Refused
from mcfusion_core.coins.bounds import OwnFit
from mcfusion_core.coins.values import space_of
from mcfusion_core.model.capabilities import Differentiable
from mcfusion_core.model.subposterior import BaseSubPosterior, has
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.optimiser import NEAR, Objective, ascend, differences, local_scales
from mcfusion_core.numerics.space import WHOLE_LINE
from mcfusion_core.numerics.whitening import Frame

_MAX_STEPS = 100
_LOG_UNITS = np.arange(-20.0, 31.0, 2.0)
# The sd of a weak prior on latents, and on bounded parameters on their unconstrained scale.
_PRIOR_SD = 3.0
# Of each parameter's curvature, added since a site may lack a level or have one value of a column.
_RIDGE = 1e-7
# In conditional sds. It is short, so that collinear columns keep their curvature.
_DIFFERENCE_STEP = 0.02


@np.errstate(all="ignore")
def rough_fits(likelihood: BaseSubPosterior) -> list[OwnFit]:
    """Newton's steps, until little is left to gain, since separated rows have no mode."""
    objective, fits = _Penalised(likelihood), []
    start = objective.start()
    for here in ascend(objective, Frame(start, np.eye(len(start))), _MAX_STEPS):
        if not np.isfinite(here.decrement + here.local.value):
            break
        fits.append(OwnFit(here.frame.origin, here.local.gradient, here.local.hessian))
        if here.decrement < NEAR:
            break
    if not fits:
        reason = "it found no parameters that its rows allow; check the model and its bounds"
        raise Refused("table", reason)
    return fits


@dataclass
class _Penalised(Objective):
    """With the Jacobian, which keeps an sd from zero, and a prior that keeps it from infinity."""

    likelihood: BaseSubPosterior

    def __post_init__(self) -> None:
        self.space = space = space_of(description := self.likelihood.description)
        pulled = [
            bounds != WHOLE_LINE or description.roles.get(name) == "latent"
            for name, bounds in zip(space.names, space.bounds, strict=True)
        ]
        self.precisions = np.array(pulled) / _PRIOR_SD**2

    def start(self) -> Vector:
        """The usual one, with the scales in the outcome's units; or any that has some density."""
        given, roles = self.likelihood.description.start, self.likelihood.description.roles
        z = self.space.unconstrain(np.array([[given.get(x, np.nan) for x in self.space.names]]))
        usual: Vector = np.where(np.isfinite(z), z, 0.0)[0]
        scales = np.array([roles.get(x) == "scale" for x in self.space.names])
        rescaled = usual + np.outer(_LOG_UNITS, scales)
        if (heights := self.log_density(rescaled)).max() > -np.inf:
            return np.asarray(rescaled[heights.argmax()])
        steps = np.outer(2.0 ** np.arange(-20, 31), [1, -1]).reshape(-1, 1, 1)
        directions = np.vstack([np.ones(len(usual)), np.eye(len(usual))])
        points = (usual + steps * directions).reshape(-1, len(usual))
        best: Vector = points[self.log_density(points).argmax()]
        return best

    def log_density(self, z: Matrix) -> Vector:
        points = z.reshape(-1, self.space.dimension)
        values = self.likelihood.log_density(self.space.constrain(points)) + self._penalty(points)
        return np.where(np.isfinite(values), values, -np.inf).reshape(z.shape[:-1])

    def _penalty(self, z: Matrix) -> Vector:
        values: Vector = np.log(np.abs(self.space.slopes(z)[0])).sum(1) - z**2 @ self.precisions / 2
        return values

    def expand(self, z: Vector) -> Expansion:
        """Every curvature is taken in size alone."""
        value, gradient, hessian = self._derivatives(z)
        if not np.isfinite(hessian).all():
            return Expansion(value, gradient, hessian)
        sizes = np.sqrt(np.abs(np.diag(hessian)))
        units = np.where(sizes > 0, sizes, 1e-3)
        curvatures, axes = np.linalg.eigh(hessian / np.outer(units, units))
        axes = axes * units[:, None]
        return Expansion(value, gradient, -(axes * (np.abs(curvatures) + _RIDGE)) @ axes.T)

    def _derivatives(self, z: Vector) -> Expansion:
        axes, space = np.eye(len(z)), self.space
        if has(self.likelihood, Differentiable):
            local = space.pull_back(self.likelihood.expand(space.constrain(z[None])[0]), z)
            penalty = differences(self._penalty, Frame(z, axes), step=1.0)
            return Expansion.sum([local, penalty])
        scales = local_scales(self, z, float(self.log_density(z[None])[0]), axes)[0]
        frame = Frame(z, axes * scales)
        value, gradient, hessian = differences(self.log_density, frame, _DIFFERENCE_STEP)
        return Expansion(value, gradient / scales, hessian / np.outer(scales, scales))
