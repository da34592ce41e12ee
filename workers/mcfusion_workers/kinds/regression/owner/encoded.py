"""An owner's rows as numbers, from when the design is agreed until its likelihood is built."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from mcfusion_core.glm.design_matrix import entries
from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.observations import Observations
from mcfusion_core.numerics.arrays import Indices, Mask, Matrix
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.owner.membership import Membership
from mcfusion_workers.kinds.regression.owner.merging import merge
from mcfusion_workers.kinds.regression.owner.outcome import read_outcome, read_weights
from mcfusion_workers.kinds.regression.owner.rows import Rows

# Its square, summed over any rows with any weights, is still finite.
_LARGEST = 1e130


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
        designs = (block.design for block in self.observations.dense_blocks())
        for array in chain(designs, self.observations.vectors, keys, self.slopes.values()):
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
    split_by: str | None
    outgoing: Mapping[int, EncodedRows] = field(default_factory=dict)
    """Rows that other owners are to fetch, by owner."""
    regrouped: bool = False

    @property
    def observations(self) -> Observations:
        """As the family takes them. Any strata are numbered, in the response's last column."""
        own = self.rows.observations
        if self.model.strata is None:
            return own
        strata = np.unique(self.rows.memberships[self.model.strata].keys, return_inverse=True)[1]
        return replace(own, response=np.column_stack([own.response, strata]))

    def moments(self) -> Moments:
        return self.model.family.summarise(self.columns, self.observations)


def encode(model: RegressionModel, design: Design, rows: Rows) -> tuple[EncodedRows, list[str]]:
    """The rows with identical ones merged, and how they were read."""
    family = model.family
    outcome, trials, notes = read_outcome(model, design, rows)
    offset = sum(map(rows.numbers, model.offsets), np.zeros(len(rows)))
    inputs = rows.inputs(design)
    memberships = {grouping: Membership.of(grouping, rows) for grouping in model.groupings}
    keys = [
        *inputs.values(),
        offset,
        *([] if family.linear_in_outcome else np.atleast_2d(outcome.T)),
    ]
    first, sets = merge([*keys, *(one.keys for one in memberships.values())], len(rows))
    repeats = read_weights(model, rows)
    weight = np.bincount(sets, repeats * trials, len(first)).astype(float)
    if family.linear_in_outcome:
        response = np.bincount(sets, repeats * outcome, len(first)).astype(float)
    else:
        response = outcome[first]
    first, weight, response = first[weight > 0], weight[weight > 0], response[weight > 0]
    inputs = {node: x[first] for node, x in inputs.items()}
    with np.errstate(over="ignore", invalid="ignore"):
        merged = Observations(
            design.compact_matrix(inputs, len(first)),
            # Untouched zeros take no memory.
            offset[first] if model.offsets else np.zeros(len(first)),
            weight,
            response,
        )
        slopes = {
            grouping: np.hstack([one.matrix(inputs, len(first)) for one in designs])
            for grouping, designs in design.slopes.items()
        }
    matrices = entries(merged.design), *slopes.values()
    ends = (end(initial=0) for x in matrices for end in (x.min, x.max))
    if not all(abs(end) < _LARGEST for end in ends):
        raise rows.source.fault("the formula's terms are too large to compute; rescale the columns")
    memberships = {grouping: one.take(first) for grouping, one in memberships.items()}
    return EncodedRows(merged, memberships, slopes), notes
