"""One study of a meta-regression with random effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcfusion_core.glm.bounds.normal_blocks import LinearNormal, NormalBlock, NormalSums
from mcfusion_core.model.capabilities import Differentiable
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion


@dataclass
class NormalStudy(LinearNormal, Differentiable):
    """Its estimate is normal(design · β, √(se² + τ²)). The parameters are β and then τ."""

    description: Description
    design: Vector
    estimate: float
    se: float

    @np.errstate(over="ignore")
    def log_density(self, points: Matrix) -> Vector:
        sd = np.hypot(self.se, points[:, -1])
        values: Vector = (
            -np.log(sd) - ((points[:, :-1] @ self.design - self.estimate) / sd) ** 2 / 2
        )
        return values

    def expand(self, point: Vector) -> Expansion:
        x, tau = self.design, point[-1]
        precision = 1 / (self.se**2 + tau**2)
        pull = (self.estimate - point[:-1] @ x) * precision
        hessian = np.empty((len(point), len(point)))
        hessian[:-1, :-1] = -precision * np.outer(x, x)
        hessian[-1, :-1] = hessian[:-1, -1] = -2 * tau * precision * pull * x
        hessian[-1, -1] = pull**2 - precision + 2 * tau**2 * precision * (precision - 2 * pull**2)
        gradient = np.append(pull * x, tau * (pull**2 - precision))
        return Expansion(float(self.log_density(point[None])[0]), gradient, hessian)

    def normal_sums(self) -> NormalSums:
        *coefficients, spread = self.description.parameters
        factor = np.append(self.design, self.estimate)[None]
        return NormalSums(tuple(coefficients), [NormalBlock(factor, 1, {spread: 1.0}, self.se**2)])
