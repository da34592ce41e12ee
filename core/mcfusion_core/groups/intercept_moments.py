"""What a group's rows do as its intercept runs over its nodes. The envelope's bounds need this."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcfusion_core.groups import compiled_rows
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import kernel_using, vector_helper

# A logistic row beyond this is saturated, and e to the power of η + v could overflow.
_LARGEST_ETA = 300.0


class NodeMoments(NamedTuple):
    """Of one block of groups at one point, with E over each group's intercept v."""

    means: Vector
    """Each row's weighted E b′."""
    curvatures: Vector
    """E ℓ″ for each row."""
    directions: Matrix
    """Each row's design, plus its group's shift."""
    shifts: Matrix
    """How far each group's intercept is moved for each unit of β: shape (groups, p)."""
    scores: Matrix
    """The group's score at each node, less its mean: shape (p, nodes)."""
    ratios: Matrix
    """At each node, the greatest and least ℓ″ / E ℓ″ among the group's rows: shape (2, nodes)."""


@vector_helper
def _dot(first: Vector, second: Vector) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@kernel_using(compiled_rows.__file__)
def node_moments(
    rows: compiled_rows.CompiledRows,
    eta: Vector,
    precision: float,
    edges: Indices,
    places: Vector,
    chances: Vector,
) -> tuple[Vector, Vector, Matrix, Matrix, Matrix, Matrix]:
    """The fields of `NodeMoments`. Group j has the nodes edges[j] to edges[j + 1]."""
    design, weight, starts = rows.design, rows.weight, rows.starts
    (n, p), count, logistic = design.shape, len(places), rows.loss != compiled_rows.POISSON
    means, curvatures, directions = np.zeros(n), np.zeros(n), np.empty((n, p))
    shifts, scores = np.zeros((len(starts) - 1, p)), np.zeros((p, count))
    ratios = np.ones((2, count))
    growths, totals = np.exp(places), precision * places
    first, second = np.empty(count), np.empty(count)
    for j in range(len(starts) - 1):
        a, b, whole = edges[j], edges[j + 1], precision
        growth, chance, total = growths[a:b], chances[a:b], totals[a:b]
        most, least = ratios[0, a:b], ratios[1, a:b]
        for i in range(starts[j], starts[j + 1]):
            odds = math.exp(min(eta[i], _LARGEST_ETA) if logistic else eta[i])
            for k in range(b - a):
                x = odds * growth[k]
                rest = 1 / (1 + x) if logistic else 1.0
                first[k] = weight[i] * x * rest
                second[k] = first[k] * rest
                total[k] += first[k]
            means[i], curvatures[i] = _dot(chance, first), _dot(chance, second)
            curvature, whole = curvatures[i], whole + curvatures[i]
            if curvature > 0:
                for k in range(b - a):
                    ratio = second[k] / curvature
                    most[k], least[k] = max(most[k], ratio), min(least[k], ratio)
            for column in range(p):
                x, score = design[i, column], scores[column, a:b]
                shifts[j, column] -= x * curvature
                for k in range(b - a):
                    score[k] += x * first[k]
        for column in range(p):
            shifts[j, column] = shift = shifts[j, column] / whole
            score = scores[column, a:b]
            mean = _dot(chance, score) + shift * _dot(chance, total)
            for k in range(b - a):
                score[k] += shift * total[k] - mean
            for i in range(starts[j], starts[j + 1]):
                directions[i, column] = design[i, column] + shift
    return means, curvatures, directions, shifts, scores, ratios
