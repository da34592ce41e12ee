"""Families in which further parameters have formulas, and so differ from row to row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, NoReturn

import numpy as np

from mcfusion_core.glm.family import Family
from mcfusion_core.glm.observations import Observations
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector

_STEP = 0.01


@dataclass(frozen=True)
class Submodel(Family):
    """One such parameter. It stands for a family where its columns get names, priors and ratios."""

    name: str

    def coefficient_names(self, columns: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{self.name}_{column}" for column in columns)

    def log_probability(self, y: Any, eta: Matrix, extras: Matrix) -> NoReturn:
        raise TypeError("only the whole family has a probability")

    def likelihood(self, description: Description, rows: Observations) -> NoReturn:
        raise TypeError("only the whole family has a likelihood")


@dataclass(frozen=True)
class SubmodelFamily(Family):
    """The design has the main formula's columns, then each submodel's, then any sampled effects'.

    `eta` has the shape (points, n, 1 + submodels). Offsets and group effects enter its first layer.
    """

    edges: tuple[int, ...] = ()
    """Where each submodel's columns begin, and where the last ones end. The loader fills it in."""

    submodels: ClassVar[tuple[Submodel, ...]]
    """Each has a field of its name, which holds its formula."""

    def columns_by_formula(self, width: int) -> list[Indices]:
        """Of a design with so many columns. The main formula comes first."""
        main = np.r_[: self.edges[0], self.edges[-1] : width]
        return [main, *(np.arange(*ends) for ends in pairwise(self.edges))]

    def predictors(self, design: Matrix, offset: Vector, coefficients: Matrix) -> Cube:
        parts = self.columns_by_formula(design.shape[1])
        eta = np.stack([coefficients[:, x] @ design[:, x].T for x in parts], axis=-1)
        eta[..., 0] += offset
        return eta

    def row_curvatures(self, rows: Observations, point: Vector) -> Matrix:
        """By differences, in each layer."""
        coefficients, extras = np.split(point[None], [rows.design.shape[1]], axis=1)
        eta = self.predictors(rows.dense().design, rows.offset, coefficients)
        steps = _STEP * np.eye(eta.shape[-1])[:, None]
        below, here, above = (
            np.asarray(self.log_probability(rows.y, eta + side * steps, extras))
            for side in (-1, 0, 1)
        )
        curvatures: Matrix = rows.weight * np.abs(below - 2 * here + above) / _STEP**2
        return curvatures

    def group_shifts(self, slopes: Matrix, effects: Matrix) -> Cube:
        shifts = np.zeros((len(effects), len(slopes), 1 + len(self.submodels)))
        shifts[..., 0] = effects @ slopes.T
        return shifts
