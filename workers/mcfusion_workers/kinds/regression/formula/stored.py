"""A design as plain data, for owners and for `result.json`, and the same design from that data.

Results keep opening in later releases, so fields may be added here but never changed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, JsonValue

from mcfusion_core.glm.family import make_family
from mcfusion_core.glm.risks import StoredRisks
from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.expressions import Expression, hashable
from mcfusion_workers.kinds.regression.formula.grouping import Grouping


class StoredCoding(BaseModel):
    """A factor's row of the design for each level. Most cells are zero, and are left out."""

    shape: tuple[int, int]
    cells: list[tuple[int, int, float]]

    @classmethod
    def of(cls, coding: Matrix) -> Self:
        cells = [(i, j, coding[i, j]) for i, j in np.argwhere(coding).tolist()]
        return cls(shape=(coding.shape[0], coding.shape[1]), cells=cells)

    def restore(self) -> Matrix:
        coding = np.zeros(self.shape)
        for row, column, value in self.cells:
            coding[row, column] = value
        return coding


class StoredColumns(BaseModel):
    """Of the fixed terms, or of one group term."""

    names: tuple[str, ...]
    blocks: list[list[tuple[Expression, StoredCoding | None]]]

    @classmethod
    def of(cls, design: Design) -> Self:
        blocks = [
            [(x, None if c is None else StoredCoding.of(c)) for x, c in block]
            for block in design.blocks
        ]
        return cls(names=design.names, blocks=blocks)


class StoredGrouping(BaseModel):
    factor: GroupFactor
    labels: list[Expression]
    """Rows that agree in these are in one group."""
    slopes: list[StoredColumns]

    @property
    def grouping(self) -> Grouping:
        return Grouping(self.factor.name, tuple(self.labels))


class StoredModel(BaseModel):
    """All that is needed to take new rows to their linear predictors and outcomes."""

    entries: list[int]
    """Those of the job's that have this model."""
    family: str
    options: dict[str, JsonValue]
    coefficients: tuple[str, ...]
    extras: tuple[str, ...]
    """With `coefficients`, the columns of the draws that the family takes."""
    columns: StoredColumns
    levels: list[tuple[Expression, dict[str, int]]]
    constants: list[tuple[Expression, Any]]
    offsets: list[Expression] = []
    trials: Expression | None = None
    groups: list[StoredGrouping] = []
    missing: dict[str, list[str]] = {}
    """The entry's marks for a missing value, by column."""
    site_column: str | None = None
    sites: list[tuple[int, str, str]] = []
    """For `site_column`, each table's entry, its name, and what the column held."""
    group_scale: float | None = None
    means: dict[str, float] = {}
    """Of the design's columns, in a model that predicts relative to a reference row."""
    strata: list[Expression] = []
    terms: dict[str, str] = {}
    """Of a Cox model, the term that each coefficient belongs to."""
    risks: StoredRisks | None = None
    """Once a job that asked for `survival` is complete."""

    @classmethod
    def of(cls, name: str, design: Design, **more: Any) -> Self:
        """`name` is the family's in a job, and `more` has the other fields."""
        family = design.family
        options = {x.name: getattr(family, x.name) for x in fields(family)}
        options = {key: list(x) if isinstance(x, tuple) else x for key, x in options.items()}
        parameters = {
            "coefficients": family.coefficient_names(design.names),
            "extras": family.extra_names,
        }
        return cls(
            family=name,
            options=options | {"link": family.link.name},
            columns=StoredColumns.of(design),
            levels=[(node, dict(levels)) for node, levels in design.positions.items()],
            constants=list(design.constants.items()),
            **parameters | more,
        )

    def restore(self) -> Design:
        options = {key: hashable(value) for key, value in self.options.items()}
        family = make_family(self.family, options, "result")
        positions = dict(self.levels)
        constants = dict(self.constants)

        def design(columns: StoredColumns, **more: Any) -> Design:
            blocks = [
                [(node, coding.restore() if coding else None) for node, coding in block]
                for block in columns.blocks
            ]
            return Design(columns.names, blocks, positions, constants, family, **more)

        slopes = {one.grouping: [*map(design, one.slopes)] for one in self.groups}
        return design(self.columns, slopes=slopes)

    def factors(self) -> Iterator[Expression]:
        """Of the fixed terms and of the groups' slopes."""
        for columns in (self.columns, *(one for group in self.groups for one in group.slopes)):
            yield from (node for block in columns.blocks for node, _ in block)
