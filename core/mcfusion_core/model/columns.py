"""From sampled points to the columns that a job reports: its parameters, then `derived` ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.quantity import Quantity
from mcfusion_core.limits import MAX_DRAW_VALUES
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.text import quoted


@dataclass(frozen=True)
class ReportedColumns:
    sampled: tuple[str, ...]
    derived: Mapping[str, Quantity]
    """In order. Each may use the parameters and those before it."""

    @classmethod
    def of(cls, problem: Problem) -> ReportedColumns:
        job, sampled = problem.job, problem.space.names
        derived: dict[str, Quantity] = {}
        for name, text in job.derived.items():
            field = f"derived.{name}"
            if name in sampled:
                raise InvalidInput(f"{quoted(name)} is a parameter; choose another name", field)
            derived[name] = Quantity(text, field, [*sampled, *derived])
        columns = cls(sampled, derived)
        if job.draws * (count := len(columns.names)) > MAX_DRAW_VALUES:
            raise InvalidInput(
                f"with {count} columns, ask for at most {MAX_DRAW_VALUES // count:,}", "draws"
            )
        return columns

    @property
    def names(self) -> list[str]:
        return [*self.sampled, *self.derived]

    def at(self, points: Matrix) -> Matrix:
        """From shape (n, d) on the user's scale to a column for each of `names`."""
        if self.names == list(self.sampled):
            return points
        values = dict(zip(self.sampled, points.T, strict=True))
        for name, quantity in self.derived.items():
            values[name] = quantity(values)
        return np.column_stack([values[name] for name in self.names])

    def effective_sizes(self, sampled: Mapping[str, float]) -> dict[str, float]:
        """A derived column takes the least effective sample size of those that it uses."""
        sizes = dict(sampled)
        for name, quantity in self.derived.items():
            if known := [sizes[used] for used in quantity.names if used in sizes]:
                sizes[name] = min(known)
        return sizes
