"""Sums over many overlapping sets of rows, in one pass and with no subtraction.

A difference of running totals would lose every digit of a small set that follows a heavy one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import kernel


@dataclass(frozen=True)
class SetSums:
    """An acyclic graph. Each edge in turn adds its factor times its source to its target.

    The first nodes are the members and the last are the sets. Those between hold partial sums.
    """

    sources: Indices
    targets: Indices
    factors: Vector
    members: int
    nodes: int
    sets: int

    def of(self, values: Matrix) -> Matrix:
        """Shape (members, k) to (sets, k)."""
        nodes = np.zeros((self.nodes, values.shape[1]))
        nodes[: self.members] = values
        _add_along(self.sources, self.targets, self.factors, nodes, 1)
        return nodes[self.nodes - self.sets :]

    def transposed(self, values: Matrix) -> Matrix:
        """For each member, the sum over the sets that hold it: (sets, ...) to (members, ...)."""
        nodes = np.zeros((self.nodes, *values.shape[1:]))
        nodes[self.nodes - self.sets :] = values
        columns = nodes.reshape(self.nodes, math.prod(values.shape[1:]))
        _add_along(self.targets, self.sources, self.factors, columns, -1)
        return nodes[: self.members]

    def tilted(self, log_weights: Vector) -> tuple[Vector, SetSums]:
        """Each set's log total weight, and the graph that gives its weighted means.

        It works in logs, so the weights may have any range.
        """
        logs = np.full(self.nodes, -math.inf)
        logs[: self.members] = log_weights
        shares = np.log(self.factors)
        _tilt(self.sources, self.targets, shares, logs)
        return logs[self.nodes - self.sets :], replace(self, factors=shares)


@kernel
def _add_along(
    sources: Indices, targets: Indices, factors: Vector, nodes: Matrix, direction: int
) -> None:
    for step in range(len(factors)):
        edge = step if direction > 0 else len(factors) - 1 - step
        source, target, factor = sources[edge], targets[edge], factors[edge]
        for column in range(nodes.shape[1]):
            nodes[target, column] += factor * nodes[source, column]


@kernel
def _tilt(sources: Indices, targets: Indices, shares: Vector, logs: Vector) -> None:
    """`shares` go from the factors' logs to each edge's share of its target's total."""
    for edge in range(len(shares)):
        shares[edge] += logs[sources[edge]]
        logs[targets[edge]] = np.logaddexp(logs[targets[edge]], shares[edge])
    for edge in range(len(shares)):
        empty = shares[edge] == -math.inf
        shares[edge] = 0.0 if empty else math.exp(shares[edge] - logs[targets[edge]])
