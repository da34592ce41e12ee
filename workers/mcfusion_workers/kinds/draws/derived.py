"""Columns that were computed from others, and so leave the draws with no joint density.

A parameter scatters about any function of the rest. A computed column does not: near any point, a
polynomial in the columns that it came from leaves next to nothing but rounding error.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_workers.kinds.draws.convergence import normal_scores

_MOST_ROWS = 3_000
_MOST_SUSPECTS = 6
# The polynomial's degree, for one input and for more.
_DEGREES = (8, 6, 4, 4)
_MOST_INPUTS = len(_DEGREES)
_ADDITIVE_DEGREE = 4
_ROWS_A_TERM = 3
# A residual within this many rounding errors is nothing else.
_ROUNDING = 3.0
# Of a straight fit's residual. A curved ridge of a real posterior is thicker than this.
_THIN = 0.01
# Relative errors after a few operations in each precision.
_SINGLE, _DOUBLE = 4e-7, 1e-14
_EXAMINED = 200


@dataclass(frozen=True)
class Dependence:
    columns: list[int]
    """One of them is a function of the others."""
    certain: bool


@np.errstate(all="ignore")
def find_dependence(values: Matrix) -> Dependence | None:
    draws = _Sample.of(values)
    count, d = draws.x.shape
    if d < 2 or count < d + 3:
        return None
    # Ranks show a monotone function, and the values a sum.
    for table in (draws.x, draws.scores):
        sizes, directions = np.linalg.eigh(np.nan_to_num(np.corrcoef(table.T)))
        if sizes[0] < 1e-9:
            return Dependence(np.flatnonzero(np.abs(directions[:, 0]) > 1e-3).tolist(), True)
    doubtful = None
    for found in filter(None, draws.trials()):
        if found.certain:
            return found
        if doubtful is None or len(found.columns) < len(doubtful.columns):
            doubtful = found
    return doubtful


@dataclass(frozen=True)
class _Sample:
    x: Matrix
    """Centred and scaled by quantiles."""
    errors: Matrix
    """Of rounding, on the same scale."""
    scores: Matrix

    @staticmethod
    def of(values: Matrix) -> _Sample:
        # A rejected move repeats a row, and any fit would pass through the copies.
        values = values[np.sort(np.unique(values, axis=0, return_index=True)[1])]
        values = values[:: 1 + len(values) // _MOST_ROWS]
        low, middle, high = np.quantile(values, [0.16, 0.5, 0.84], axis=0)
        unit = np.where(high > low, (high - low) / 2, np.maximum(np.ptp(values, axis=0), 1e-300))
        errors = np.column_stack([rounding_errors(column) for column in values.T])
        return _Sample((values - middle) / unit, errors / unit, normal_scores(values))

    def trials(self) -> Iterator[Dependence | None]:
        """Each suspect as a sum over all the other columns, then as any function of a few."""
        count, d = self.x.shape
        for target, ranked in self._suspects():
            others = [j for j in range(d) if j != target]
            moved = np.flatnonzero(np.diff(self.x[:, target], prepend=np.inf))
            middle = moved[np.argsort(np.abs(self.scores[moved][:, others]).max(1))]
            for degree in (1, _ADDITIVE_DEGREE):
                terms = [(j,) * power for j in others for power in range(2, degree + 1)]
                yield self._fit(target, terms, middle[: max(count // 2, 4 * degree * d)])
            choices = {tuple(sorted(x[: k + 1])) for x in ranked for k in range(_MOST_INPUTS)}
            for inputs in sorted(choices, key=lambda chosen: (len(chosen), chosen)):
                terms = [
                    term
                    for power in range(2, _DEGREES[len(inputs) - 1] + 1)
                    for term in combinations_with_replacement(inputs, power)
                ]
                least = _ROWS_A_TERM * (len(terms) + d) + 30
                for rows in self._neighbourhoods(list(inputs), moved, least):
                    yield self._fit(target, terms, rows)

    def _suspects(self) -> Iterator[tuple[int, list[list[int]]]]:
        """Columns that the rest predict well, each with its likeliest inputs, in a few orders."""
        u, (count, d) = self.scores, self.scores.shape
        precision = np.linalg.inv(u.T @ u / count + 1e-12 * np.eye(d))
        residuals = u @ precision / np.diag(precision)
        bends = np.array([self._products(residual, 1)[0] for residual in residuals.T])
        unexplained = residuals.var(0) * (1 - bends)
        suspects = np.flatnonzero((bends > 0.02 + 20 / count) | (unexplained < 0.02))
        for target in suspects[np.argsort(unexplained[suspects])][:_MOST_SUSPECTS]:
            straight = np.argsort(-np.abs(precision[target]) / np.sqrt(np.diag(precision))).tolist()
            bent = self._products(residuals[:, target], _MOST_INPUTS, target)[1]
            orders = (straight, bent + straight, [*straight[:2], *bent])
            yield int(target), [[j for j in dict.fromkeys(x) if j != target] for x in orders]

    def _products(self, residual: Vector, steps: int, without: int = -1) -> tuple[float, list[int]]:
        """The share of a residual that the best products of two columns explain, and those."""
        u, rest, columns = self.scores, residual, list[int]()
        rows = slice(max(500, 10**7 // u.shape[1] ** 2))
        for _ in range(steps):
            strengths = np.abs((u[rows].T * rest[rows]) @ u[rows])
            if without >= 0:
                strengths[without] = strengths[:, without] = 0
            columns += divmod(int(strengths.argmax()), u.shape[1])
            design = np.column_stack([u[:, columns[::2]] * u[:, columns[1::2]], np.ones(len(u))])
            rest = residual - design @ np.linalg.lstsq(design, residual)[0]
        return float(1 - rest.var() / residual.var()), columns

    def _neighbourhoods(self, inputs: list[int], rows: Indices, least: int) -> Iterator[Indices]:
        """About the middle and about two points off it, since a function may have a pole."""
        u = np.linalg.qr(self.scores[rows][:, inputs])[0] * np.sqrt(len(rows))
        for centre in (0.0, 0.8, -0.8):
            nearest = np.argsort(((u - centre) ** 2).sum(1))
            yield rows[nearest[: max(least, len(rows) // 8)]]

    def _fit(self, target: int, terms: list[tuple[int, ...]], rows: Indices) -> Dependence | None:
        """Regress on these products and on every other column."""
        others = [j for j in range(self.x.shape[1]) if j != target]
        terms = [(), *((j,) for j in others), *terms]
        x = self.x[rows] - np.median(self.x[rows], axis=0)
        units = np.maximum(x.std(0), 1e-300)
        x, errors = x / units, np.sqrt(((self.errors[rows] / units) ** 2).mean(0))
        if len(rows) < 2 * len(terms) + 20 or not np.isfinite(errors).all():
            return None
        design = np.column_stack([x[:, list(term)].prod(1) for term in terms])
        # The first columns of Q span the straight fit, so one factorisation gives both.
        basis, triangle = np.linalg.qr(design)
        parts, straight = basis.T @ x[:, target], len(others) + 1
        squares = ((x[:, target] - basis @ parts) ** 2).sum()
        residual = np.sqrt(squares / (len(rows) - len(terms)))
        if residual > 0.05:
            return None
        slopes = np.linalg.lstsq(triangle, parts)[0]
        linear = np.sqrt((squares + (parts[straight:] ** 2).sum()) / (len(rows) - straight))
        rounding = np.linalg.norm([errors[target], *(slopes[1:straight] * errors[others])])
        if residual > max(_ROUNDING * rounding, _THIN * linear):
            return None
        spreads = np.abs(slopes) * design.std(0)
        used = {j for term, x in zip(terms, spreads, strict=True) for j in term if x > 5 * residual}
        certain = residual < min(_ROUNDING * rounding, 1e-3) or residual < _THIN**2 * linear
        return Dependence(sorted({target, *used}), bool(certain)) if used else None


@np.errstate(all="ignore")
def rounding_errors(values: Vector) -> Vector:
    """The standard deviation of each value's error, from the digits that the column shows."""
    some = values[np.abs(values) > 1e-100][:_EXAMINED]
    if not len(some):
        return np.zeros_like(values)

    def leading(x: Vector) -> Vector:
        return np.power(10.0, np.floor(np.log10(np.maximum(np.abs(x), 1e-300))))

    def last_place(x: Vector) -> float:
        for place in np.power(10.0, -np.arange(10)):
            if (np.abs(x / place - np.round(x / place)) < 1e-4).all():
                return float(place) if np.abs(x).max() > place else 0.0
        return 0.0

    relative = last_place(some / leading(some))
    absolute = last_place(some) if np.abs(some).max() < 1e6 else 0.0
    single = relative > 0 or (some.astype(np.float32) == some).all()
    errors: Vector = np.maximum(absolute, relative * leading(values)) / np.sqrt(12)
    return np.hypot(errors, (_SINGLE if single else _DOUBLE) * values / 4)
