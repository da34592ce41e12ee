"""The bridges that a factor runs: their frame, their rates and their potential."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from mcfusion_core.bridges.coin import Potential
from mcfusion_core.bridges.enclosed_potential import EnclosedPotential, TabulatedPotential
from mcfusion_core.bridges.factors import Shape
from mcfusion_core.bridges.taylor_potential import LogisticPotential, NormalPotential
from mcfusion_core.errors import Unsuitable
from mcfusion_core.model.problem import Product
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.numerics.whitening import Frame, whitening
from mcfusion_core.runtime.executor import Executor

Method = Literal["bm", "ou", "ou-approx"]

# Algorithm 2 needs a fitted precision that is under the tails' own, so it is shrunk until it is.
_SHRINKAGE = (1.0, 0.9, 0.7, 0.4, 0.15)


@dataclass(frozen=True)
class Block:
    columns: list[int]
    potential: Potential
    widths: Vector
    """The density's scale along each of the frame's axes."""


@dataclass(frozen=True)
class Geometry:
    frame: Frame
    """basis · basisᵀ is Λ_c."""
    rates: Vector
    widths: Vector
    blocks: tuple[Block, ...]

    @property
    def floor(self) -> float:
        return sum(block.potential.floor for block in self.blocks)


def geometry(
    executor: Executor,
    product: Product,
    shape: Shape,
    rows: int | None,
    method: Method,
    precondition: bool,
    seconds: float,
) -> Geometry:
    """`rows` is given for logistic likelihoods. A user's own model needs this run at its owner.

    `seconds` limits the search for a bound on an expression's φ, in nominal time.
    """
    names, d = product.space.names, product.space.dimension
    basis, rates, widths, blocks = np.zeros((d, d)), np.zeros(d), np.zeros(d), []
    root = whitening(shape.precision, names)
    parts = (
        [(list(range(d)), product.closed_form)]
        if product.remote_factors
        else product.closed_form.blocks()
    )
    for columns, density in parts:
        block = np.ix_(columns, columns)
        information = shape.information[block]
        axes = whitening(information, density.space.names) if precondition else np.eye(len(columns))
        if method != "bm":
            fitted = whitening((root @ root.T)[block], density.space.names).T @ axes
            rates[columns], rotation = np.linalg.eigh(fitted.T @ fitted)
            axes = axes @ rotation
        basis[block], widths[columns] = axes, np.diag(axes.T @ information @ axes) ** -0.5
        if method != "ou-approx":
            part, frame = Product(density, product.remote_factors), Frame(shape.mean[columns], axes)
            bound = partial(_potential, executor, part, frame, widths[columns], rows)
            potential = _shrunk(bound, rates[columns], seconds)
            rates[columns] = potential.rates
            blocks.append(Block(columns, potential, widths[columns]))
    return Geometry(Frame(shape.mean, basis), rates, widths, tuple(blocks))


def _shrunk(
    bound: Callable[[Vector, float], Potential], rates: Vector, seconds: float
) -> Potential:
    if not rates.any():
        return bound(rates, seconds)
    for share in _SHRINKAGE[:-1]:
        with suppress(Unsuitable):
            return bound(share * rates, seconds / 2)
    return bound(_SHRINKAGE[-1] * rates, seconds / 2)


def _potential(
    executor: Executor,
    product: Product,
    frame: Frame,
    widths: Vector,
    rows: int | None,
    rates: Vector,
    seconds: float,
) -> Potential:
    if rows is not None:
        return LogisticPotential(executor, product, frame, rows)
    if not product.remote_factors and product.closed_form.is_quadratic:
        return NormalPotential(product.closed_form.expand(frame.origin), frame, rates)
    potential = EnclosedPotential(executor, product, frame, rates, widths.max(), seconds)
    return TabulatedPotential(executor, potential, widths[0]) if len(rates) == 1 else potential
