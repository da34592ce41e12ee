"""One table's model as a sub-posterior: its likelihood, and its share of the priors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mcfusion_core.model.capabilities import ComputesColumns, HasGradient, HoldsSharedPrior
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_workers.kinds.probabilistic.program import Program
from mcfusion_workers.kinds.python.wrapper import blaming


@dataclass
class TableModel(HasGradient, HoldsSharedPrior, ComputesColumns):
    description: Description
    program: Program
    weights: Vector
    """Of each of the program's terms. A prior's weights add up to one over all tables."""
    priors: Indices
    """The positions of the terms that are priors."""
    reported: Indices
    """The positions, among the program's outputs, of the columns for the result."""

    def log_density(self, points: Matrix) -> Vector:
        return self._weighted(np.arange(len(self.weights)), points)

    def shared_log_prior(self, points: Matrix) -> Vector:
        return self._weighted(self.priors, points)

    def gradient(self, points: Matrix) -> Matrix:
        gradient = partial(self.program.gradient, weights=self.weights)
        return self._in_blocks(gradient, points, points.shape[1])

    def compute_columns(self, points: Matrix) -> Matrix:
        return self._outputs(self.reported, points)

    def _weighted(self, terms: Indices, points: Matrix) -> Vector:
        return self._outputs(terms, points) @ self.weights[terms]

    def _outputs(self, positions: Indices, points: Matrix) -> Matrix:
        def evaluate(block: Matrix) -> Matrix:
            return self.program.evaluate(block)[:, positions]

        return self._in_blocks(evaluate, points, len(positions))

    def _in_blocks(self, call: Callable[[Matrix], Matrix], points: Matrix, width: int) -> Matrix:
        one = self.description
        with blaming(f"evaluating the model on {one.name}", f"{one.path}.model"):
            return in_blocks(call, self.program.block, points, width)


def in_blocks(call: Callable[[Matrix], Matrix], size: int, points: Matrix, width: int) -> Matrix:
    values = np.empty((len(points), width))
    for first in range(0, len(points), size):
        values[first : first + size] = call(points[first : first + size])
    return values
