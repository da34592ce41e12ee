"""From sampled points to the columns that a job reports: its parameters, then `derived` ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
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
    shared: tuple[str, ...]
    """Those of them that are reported: all but the latent ones."""
    effects: tuple[str, ...]
    """Group effects, if the job asks for their draws."""
    derived: Mapping[str, Quantity]
    """In order. Each may use the parameters and those before it."""

    @classmethod
    def of(cls, problem: Problem, effects: Sequence[str] = ()) -> ReportedColumns:
        job, sampled = problem.job, problem.space.names
        latent = {
            x for one in problem.descriptions for x, role in one.roles.items() if role == "latent"
        }
        shared = tuple(name for name in sampled if name not in latent)
        derived: dict[str, Quantity] = {}
        for name, text in job.derived.items():
            field = f"derived.{name}"
            if name in sampled or name in effects:
                raise InvalidInput(f"{quoted(name)} is a parameter; choose another name", field)
            derived[name] = Quantity(text, field, [*shared, *effects, *derived])
        columns = cls(sampled, shared, tuple(effects), derived)
        if job.draws * (count := len(columns.names)) > MAX_DRAW_VALUES:
            raise InvalidInput(
                f"with {count} columns, ask for at most {MAX_DRAW_VALUES // count:,}", "draws"
            )
        return columns

    @property
    def names(self) -> list[str]:
        return [*self.shared, *self.effects, *self.derived]

    def at(self, points: Matrix, effects: Matrix | None = None) -> Matrix:
        """From shape (n, d) on the user's scale, and any `effects`, to a column for each name."""
        if self.names == list(self.sampled) and not self.effects:
            return points
        values = dict(zip(self.sampled, points.T, strict=True))
        if effects is not None:
            values.update(zip(self.effects, effects.T, strict=True))
        for name, quantity in self.derived.items():
            values[name] = quantity(values)
        return np.column_stack([values[name] for name in self.names])

    def effective_sizes(self, sampled: Mapping[str, float]) -> dict[str, float]:
        """A derived column takes the least effective sample size of those that it uses."""
        sizes = dict(sampled)
        if sizes:  # A group effect is drawn given all of the parameters.
            sizes |= dict.fromkeys(self.effects, min(sampled.values()))
        for name, quantity in self.derived.items():
            if known := [sizes[used] for used in quantity.names if used in sizes]:
                sizes[name] = min(known)
        return sizes
