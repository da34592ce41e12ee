"""From sampled points to the columns that a job reports: its parameters, then `derived` ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.quantity import Quantity
from mcfusion_core.limits import MAX_DRAW_VALUES
from mcfusion_core.model.capabilities import ComputesColumns
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.requests import DensityRequest
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.text import quoted


class DrawnColumns(Protocol):
    """Columns that are drawn given each point, such as group effects."""

    @property
    def names(self) -> Sequence[str]: ...

    def draw(self, points: Matrix) -> Matrix:
        """Shape (n, d) to (n, `names`). The same points give the same draws."""


@dataclass(frozen=True)
class ComputeColumns(DensityRequest[ComputesColumns, Matrix]):
    """Its model's constrained and deterministic variables at each point."""

    points: Matrix

    def answer(self, owner: ComputesColumns) -> Matrix:
        return owner.compute_columns(self.points.take(self.columns(owner), axis=1))


@dataclass(frozen=True)
class _OwnersColumns:
    """Those that owners compute from each point."""

    problem: Problem

    @property
    def names(self) -> list[str]:
        return [name for names in self.problem.specification.computed.values() for name in names]

    def draw(self, points: Matrix) -> Matrix:
        problem, owners = self.problem, list(self.problem.specification.computed)
        values = np.hstack(
            problem.executor.ask(owners, ComputeColumns(problem.space.names, points))
        )
        if not (finite := np.isfinite(values).all(0)).all():
            raise InvalidInput(
                f"{quoted(self.names[finite.argmin()])} is not a finite number at some draws; "
                "correct it in the model, or remove it",
                "sub_posteriors",
            )
        return values


@dataclass(frozen=True)
class ReportedColumns:
    sampled: tuple[str, ...]
    shared: tuple[str, ...]
    """Those of them that are reported: all but the latent ones."""
    drawn: Sequence[DrawnColumns]
    derived: Mapping[str, Quantity]
    """In order. Each may use the parameters and those before it."""

    @classmethod
    def of(cls, problem: Problem, groups: DrawnColumns | None = None) -> ReportedColumns:
        job, sampled = problem.job, problem.space.names
        drawn = [one for one in (_OwnersColumns(problem), groups) if one and one.names]
        effects = [name for one in drawn for name in one.names]
        latent = {
            x for one in problem.descriptions for x, role in one.roles.items() if role == "latent"
        }
        shared = tuple(name for name in sampled if name not in latent)
        if twice := sorted(set(effects).intersection(shared)):
            raise InvalidInput(
                f"one entry computes {quoted(twice[0])} from other parameters, and another has it "
                "as a parameter; rename one, or write both in one model",
                "sub_posteriors",
            )
        derived: dict[str, Quantity] = {}
        for name, text in job.derived.items():
            field = f"derived.{name}"
            if name in sampled or name in effects:
                raise InvalidInput(f"{quoted(name)} is a parameter; choose another name", field)
            derived[name] = Quantity(text, field, [*shared, *effects, *derived])
        columns = cls(sampled, shared, drawn, derived)
        if job.draws * (count := len(columns.names)) > MAX_DRAW_VALUES:
            raise InvalidInput(
                f"with {count} columns, ask for at most {MAX_DRAW_VALUES // count:,}", "draws"
            )
        return columns

    @property
    def effects(self) -> Sequence[str]:
        return [name for one in self.drawn for name in one.names]

    @property
    def names(self) -> list[str]:
        return [*self.shared, *self.effects, *self.derived]

    def at(self, points: Matrix) -> Matrix:
        """From shape (n, d) on the user's scale to a column for each name."""
        if self.names == list(self.sampled) and not self.effects:
            return points
        values = dict(zip(self.sampled, points.T, strict=True))
        for one in self.drawn:
            values.update(zip(one.names, one.draw(points).T, strict=True))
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
