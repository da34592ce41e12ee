"""An owner's rows as numbers, from when the design is agreed until its likelihood is built."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcfusion_core.glm.design_matrix import entries
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import StratifiedSurvival, Successes, Totals
from mcfusion_core.numerics.arrays import Indices, Mask, Matrix, Vector
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.messages import MovedRows
from mcfusion_workers.kinds.regression.owner.membership import Membership, merge
from mcfusion_workers.kinds.regression.owner.outcome import read_outcome, read_weights
from mcfusion_workers.kinds.regression.owner.rows import Rows

# Its square, summed over any rows with any weights, is still finite.
_LARGEST = 1e130
# Rows that stay in cache.
_BLOCK = 2**16


@dataclass(frozen=True)
class EncodedRows:
    observations: Observations
    memberships: Mapping[Grouping, Membership]
    slopes: Mapping[Grouping, Matrix]
    """For a grouping with effects, what each row multiplies them by."""
    constants: Vector
    """With groupings, the family's `constant` of the rows that each stands for."""

    def take(self, rows: Indices | Mask) -> EncodedRows:
        return EncodedRows(
            self.observations.take(rows),
            {grouping: one.take(rows) for grouping, one in self.memberships.items()},
            {grouping: matrix[rows] for grouping, matrix in self.slopes.items()},
            self.constants[rows],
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
            np.concatenate([part.constants for part in parts]),
        )

    def with_strata(self, strata: Grouping | None) -> Observations:
        """As the family takes them. Any strata are numbered."""
        rows = self.observations
        if strata is None:
            return rows
        numbers = np.unique(self.memberships[strata].keys, return_inverse=True)[1]
        vectors = [*rows.outcome.vectors, numbers.astype(float)]
        return replace(rows, outcome=StratifiedSurvival(*vectors))

    def for_moving(self) -> MovedRows:
        arrays: list[NDArray[Any]] = []

        def collect(given: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
            arrays.extend(given)
            return arrays

        self.observations.dense().moved(collect)
        memberships = [(one.keys, one.labels) for one in self.memberships.values()]
        return MovedRows([*arrays, self.constants], memberships, list(self.slopes.values()))

    def like_these(self, moved: MovedRows) -> EncodedRows:
        """Rows that came from an owner with the same design."""
        template = self.observations.take(np.empty(0, np.int64)).dense()
        memberships = (Membership(*one) for one in moved.memberships)
        return EncodedRows(
            template.moved(lambda _: list(moved.observations[:-1])),
            dict(zip(self.memberships, memberships, strict=True)),
            dict(zip(self.slopes, moved.slopes, strict=True)),
            moved.observations[-1],
        )

    def digest(self) -> str:
        hashed = hashlib.sha256()
        keys = (one.keys for one in self.memberships.values())
        designs = (block.design for block in self.observations.dense_blocks())
        for array in chain(designs, self.observations.vectors, keys, self.slopes.values()):
            hashed.update(array.ravel().data)
        return hashed.hexdigest()


def encode(
    model: RegressionModel, design: Design, rows: Rows, merge_rows: bool = True
) -> tuple[EncodedRows, float, list[str]]:
    """The rows with identical ones merged, their sum of the family's `constant`, and notes."""
    family = model.family
    outcome, notes = read_outcome(model, design, rows)
    offset = sum(map(rows.numbers, model.offsets), np.zeros(len(rows)))
    inputs = rows.inputs(design)
    memberships = {grouping: Membership.of(grouping, rows) for grouping in model.groupings}
    keys = [*inputs.values(), offset, *([] if family.linear_in_outcome else outcome.vectors)]
    keys = keys if merge_rows else [np.arange(len(rows))]
    first, sets = merge([*keys, *(one.keys for one in memberships.values())], len(rows))
    repeats = read_weights(model, rows)
    blocks = (slice(start, start + _BLOCK) for start in range(0, len(rows), _BLOCK))
    constant = math.fsum(np.sum(repeats[x] * family.constant(outcome[x])) for x in blocks)
    constants = np.zeros(len(first))
    if memberships:
        np.add.at(constants, sets, repeats * family.constant(outcome))
    if family.linear_in_outcome:
        totals = Totals(np.bincount(sets, repeats * outcome.values, len(first)).astype(float))
        outcome, repeats = (
            totals,
            repeats * (outcome.trials if isinstance(outcome, Successes) else 1),
        )
    else:
        outcome = outcome[first]
    weight = np.bincount(sets, repeats, len(first)).astype(float)
    constants = constants[weight > 0] if memberships else np.zeros(np.count_nonzero(weight))
    first, weight, outcome = first[weight > 0], weight[weight > 0], outcome[weight > 0]
    inputs = {node: x[first] for node, x in inputs.items()}
    with np.errstate(over="ignore", invalid="ignore"):
        merged = Observations(
            design.compact_matrix(inputs, len(first)),
            # Untouched zeros take no memory.
            offset[first] if model.offsets else np.zeros(len(first)),
            weight,
            outcome,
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
    return EncodedRows(merged, memberships, slopes, constants), constant, notes
