"""Gradients at many points at once, which `smc`'s Hamiltonian moves need."""

from __future__ import annotations

from abc import abstractmethod
from typing import Protocol

import numpy as np

from mcfusion_core.model.problem import Product
from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.space import Space
from mcfusion_core.runtime.executor import Executor


class HasGradient(BaseSubPosterior, Protocol):
    @abstractmethod
    def gradient(self, points: Matrix) -> Matrix:
        """Of `log_density`, on the user's scale: shape (n, d) to (n, d)."""


@np.errstate(all="ignore")
def product_gradient(product: Product, executor: Executor, z: Matrix) -> Matrix:
    """In z, of shape (n, d). It is NaN at a point that floating point puts on a bound."""
    space, total = product.space, product.closed_form.gradient(z)
    if product.remote_factors:
        x, (lower, upper) = space.constrain(z), np.transpose(space.bounds)
        inside = ((x > lower) & (x < upper)).all(1)
        parts = executor.ask(product.remote_factors, HasGradient, _gradient_at, space, x[inside])
        total[inside] += sum(parts) * space.slopes(z[inside])[0]
        total[~inside] = np.nan
    return total


@np.errstate(all="ignore")
def _gradient_at(held: HasGradient, space: Space, x: Matrix) -> Matrix:
    columns, gradient = space.columns(held.description.parameters), np.zeros_like(x)
    gradient[:, columns] = held.gradient(x.take(columns, axis=1))
    return gradient
