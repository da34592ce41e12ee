"""An owner's rows as numbers, from when the design is agreed until its likelihood is built."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.observations import Observations
from mcfusion_core.numerics.arrays import Indices, Mask, Matrix
from mcfusion_workers.kinds.regression.design import Design
from mcfusion_workers.kinds.regression.grouping import Grouping, Membership
from mcfusion_workers.kinds.regression.merging import merge
from mcfusion_workers.kinds.regression.model import RegressionModel
from mcfusion_workers.kinds.regression.outcome import read_outcome
from mcfusion_workers.kinds.regression.rows import Rows


@dataclass(frozen=True)
class EncodedRows:
    observations: Observations
    memberships: Mapping[Grouping, Membership]
    slopes: Mapping[Grouping, Matrix]
    """For a grouping with effects, what each row multiplies them by."""

    def take(self, rows: Indices | Mask) -> EncodedRows:
        return EncodedRows(
            self.observations.take(rows),
            {grouping: one.take(rows) for grouping, one in self.memberships.items()},
            {grouping: matrix[rows] for grouping, matrix in self.slopes.items()},
        )

    @staticmethod
    def joined(parts: Sequence[EncodedRows]) -> EncodedRows:
        return EncodedRows(
            Observations.joined([part.observations for part in parts]),
            {
                x: Membership.joined([part.memberships[x] for part in parts])
                for x in parts[0].memberships
            },
            {x: np.concatenate([part.slopes[x] for part in parts]) for x in parts[0].slopes},
        )

    def digest(self) -> str:
        hashed = hashlib.sha256()
        keys = (one.keys for one in self.memberships.values())
        for array in (*self.observations.arrays(), *keys, *self.slopes.values()):
            hashed.update(array.ravel().data)
        return hashed.hexdigest()


@dataclass
class EncodedShard:
    name: str
    model: RegressionModel
    columns: tuple[str, ...]
    """The names of the design's."""
    rows: EncodedRows
    rows_read: int
    notes: Sequence[str]
    outgoing: Mapping[int, EncodedRows] = field(default_factory=dict)
    """Rows that other owners are to fetch, by owner."""
    regrouped: bool = False


def encode(
    model: RegressionModel, design: Design, rows: Rows
) -> tuple[EncodedRows, Moments, list[str]]:
    """The rows with identical ones merged, their sums for the priors, and how they were read."""
    family = model.family
    outcome, trials, notes = read_outcome(model, rows)
    offset = sum(map(rows.numbers, model.offsets), np.zeros(len(rows)))
    inputs = design.inputs(rows)
    memberships = {grouping: Membership.of(grouping, rows) for grouping in model.groupings}
    keys = [*inputs.values(), offset, *([] if family.linear_in_outcome else [outcome])]
    first, sets = merge([*keys, *(one.keys for one in memberships.values())], len(rows))
    weight, totals = (np.bincount(sets, x, len(first)).astype(float) for x in (trials, outcome))
    first, weight, totals = first[weight > 0], weight[weight > 0], totals[weight > 0]
    inputs = {node: x[first] for node, x in inputs.items()}
    with np.errstate(over="ignore", invalid="ignore"):
        merged = Observations(
            design.matrix(inputs, len(first)),
            # Untouched zeros take no memory.
            offset[first] if model.offsets else np.zeros(len(first)),
            weight,
            totals if family.linear_in_outcome else outcome[first],
        )
        moments = family.link.moments(design.names, merged, totals.sum())
        slopes = {
            grouping: np.hstack([one.matrix(inputs, len(first)) for one in designs])
            for grouping, designs in design.slopes.items()
        }
    if not all(np.isfinite(x).all() for x in (moments.scatter, *slopes.values())):
        raise rows.source.fault("the formula's terms are too large to compute; rescale the columns")
    memberships = {grouping: one.take(first) for grouping, one in memberships.items()}
    return EncodedRows(merged, memberships, slopes), moments, notes
