"""An owner's side: from the text of a likelihood and a piece of a table to a sub-posterior."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
import pandas as pd

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.functions import symbol
from mcfusion_core.expressions.likelihood.faults import Fault, first_fault
from mcfusion_core.expressions.likelihood.language import RowExpression, parse_likelihood
from mcfusion_core.expressions.likelihood.row_sums import RowSums
from mcfusion_core.expressions.program import derivative
from mcfusion_core.job.entries import LikelihoodEntry
from mcfusion_core.job.schema import Bounds
from mcfusion_core.model.capabilities import Differentiable, HasGradient
from mcfusion_core.model.subposterior import Description, describe
from mcfusion_core.model.user_written import WrittenByUser
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.results.document import Role
from mcfusion_core.runtime.requests import Request
from mcfusion_core.text import quoted
from mcfusion_workers.io.spilling import spilled
from mcfusion_workers.io.tables import Source
from mcfusion_workers.io.tables.categories import codes_of
from mcfusion_workers.kinds.shards.counts import RowCounts
from mcfusion_workers.kinds.shards.messages import Columns
from mcfusion_workers.kinds.shards.owner import PieceOwner

# For differences, as shares of a parameter's size, which is taken to be no less than the last.
_GRADIENT_STEP, _HESSIAN_STEP, _LEAST_SIZE = 1e-6, 1e-4, 1e-2


@dataclass(frozen=True)
class LikelihoodText:
    """A likelihood as the user typed it. Each side parses it for itself."""

    index: int
    """The entry's position in the job."""
    log_likelihood: str
    define: tuple[tuple[str, str], ...]
    parameters: tuple[tuple[str, tuple[float, float]], ...]
    """The job's, with their bounds."""

    @staticmethod
    def of(index: int, entry: LikelihoodEntry, parameters: Mapping[str, Bounds]) -> LikelihoodText:
        bounds = tuple((name, given.ends) for name, given in parameters.items())
        return LikelihoodText(index, entry.log_likelihood, tuple(entry.define.items()), bounds)

    @property
    def row(self) -> RowExpression:
        return _parsed(self)

    @property
    def columns(self) -> Columns:
        names = {name: name for name in self.row.columns}
        return Columns(names, reserved=self.row.reserved, parameters=list(dict(self.parameters)))


@lru_cache(maxsize=64)
def _parsed(text: LikelihoodText) -> RowExpression:
    """Once for all the shards in a process."""
    path, declared = f"sub_posteriors[{text.index}]", dict(text.parameters)
    return parse_likelihood(text.log_likelihood, dict(text.define), declared, path)


@lru_cache(maxsize=64)
def _row_sums(text: LikelihoodText, order: int) -> RowSums:
    """Of the value (0); of the gradient (1); or of both, and then the Hessian row by row (2)."""
    row = text.row
    symbols, outputs = [symbol(name) for name in row.parameters], [row.expression]
    if order >= 1:
        slopes = [derivative(row.expression, x) for x in symbols]
        outputs = slopes
    if order >= 2:
        pairs = map(sorted, product(range(len(symbols)), repeat=2))
        outputs = [row.expression, *slopes, *(derivative(slopes[i], symbols[j]) for i, j in pairs)]
    return RowSums(outputs, row.parameters, row.columns)


class LikelihoodShard(PieceOwner):
    """`LikelihoodShard(source, Piece(name))` holds one whole table."""

    def build(self, text: LikelihoodText) -> tuple[Description, RowCounts]:
        frame = self.take_frame(text.columns)
        absent = frame.isna()
        complete = frame[~absent.any(axis=1)]
        missing = {name: int(count) for name, count in absent.sum().items() if count}
        self.likelihood = likelihood = TypedLikelihood(text, self, complete)
        counts = RowCounts(self.source.name, len(complete), len(frame) - len(complete), 0, missing)
        return describe(likelihood), counts


@dataclass(frozen=True)
class BuildTypedLikelihood(Request[LikelihoodShard, tuple[Description, RowCounts]]):
    """For a typed likelihood: its name and its parameters; counts of rows kept, merged and dropped,
    and of missing values by column; notes on how its file was read; and a SHA-256 of its data."""

    text: LikelihoodText

    def answer(self, owner: LikelihoodShard) -> tuple[Description, RowCounts]:
        return owner.build(self.text)


class TypedLikelihood(Differentiable, HasGradient, WrittenByUser):
    def __init__(self, text: LikelihoodText, shard: PieceOwner, frame: pd.DataFrame) -> None:
        self._text, self._row, self._source = text, text.row, shard.source
        names = self._row.parameters
        self._bounds = np.array([dict(text.parameters)[name] for name in names])

        numbers = pd.DataFrame(
            {name: _numbers(frame[name], shard.source) for name in self._row.columns}
        )
        kinds = numbers.groupby(list(numbers), sort=False).ngroup().to_numpy()
        _, firsts, repeats = np.unique(kinds, return_index=True, return_counts=True)
        distinct = [column.to_numpy()[firsts] for _, column in numbers.items()]
        kept = spilled([*distinct, repeats.astype(float), frame.index.to_numpy()[firsts]])
        *distinct, self._weights, self._row_numbers = kept
        self._columns = dict(zip(self._row.columns, distinct, strict=True))
        if fault := first_fault(self._row.expression, self._columns, {}):
            cure = "correct or remove the row, or change `log_likelihood`"
            raise self._error(fault, {}, cure)

        self._values = self._summed(0)
        digest = hashlib.sha256()
        for array in (*distinct, self._weights):
            digest.update(array.data)
        spreads = self._row.spreads if set(names) - self._row.spreads else ()
        roles: dict[str, Role] = {x: "scale" if x in spreads else "coefficient" for x in names}
        self.description = Description(
            name=shard.piece.name,
            entry=text.index,
            kind="likelihood",
            parameters=names,
            roles=roles,
            prior_free=frozenset(names),
            log_constant=0.0,
            rows=len(frame),
            size=len(firsts),
            work=_row_sums(text, 0).work(len(firsts)),
            digest=digest.hexdigest(),
            notes=tuple(shard.notes),
        )

    def unmerged_columns(self) -> list[Vector]:
        return [np.repeat(column, self._weights.astype(int)) for column in self._columns.values()]

    def log_density(self, points: Matrix) -> Vector:
        return self._values(points)[:, 0]

    def gradient(self, points: Matrix) -> Matrix:
        """A formula may fail where the derivative exists, as for `dose^power` at no dose."""
        gradients = self._gradients(points)
        if (failed := ~np.isfinite(gradients).all(axis=1)).any():
            differences = self._differences(self._values, points[failed], _GRADIENT_STEP)
            gradients[failed] = differences[..., 0]
        return gradients

    def expand(self, point: Vector) -> Expansion:
        points, d = point[None], len(point)
        (sums,) = self._expansions(points)
        value, gradient, hessian = float(sums[0]), sums[1 : d + 1], sums[d + 1 :].reshape(d, d)
        if np.isfinite(value) and not np.isfinite(sums).all():
            (gradient,) = self.gradient(points)
            (hessian,) = self._differences(self.gradient, points, _HESSIAN_STEP)
            hessian = (hessian + hessian.T) / 2
        return Expansion(value, gradient, hessian)

    def explain_fault(self, point: Vector) -> InvalidInput | None:
        values = dict(zip(self._row.parameters, point.tolist(), strict=True))
        fault = first_fault(self._row.expression, self._columns, values)
        cure = "give the parameters' bounds under `parameters`, or correct the row or the model"
        return fault and self._error(fault, values, cure)

    def _error(self, fault: Fault, point: dict[str, float], cure: str) -> InvalidInput:
        values = {name: column[fault.row] for name, column in self._columns.items()} | point
        where = ", ".join(f"{quoted(name)} is {values[name]:.6g}" for name in fault.names)
        message = f"where {where}, {fault.cause}; {cure}"
        return self._source.fault(message, int(self._row_numbers[fault.row]))

    def _summed(self, order: int) -> Callable[[Matrix], Matrix]:
        return _row_sums(self._text, order).over([*self._columns.values()], self._weights)

    @cached_property
    def _gradients(self) -> Callable[[Matrix], Matrix]:
        return self._summed(1)

    @cached_property
    def _expansions(self) -> Callable[[Matrix], Matrix]:
        return self._summed(2)

    def _differences(
        self, function: Callable[[Matrix], Matrix], points: Matrix, step: float
    ) -> Matrix:
        """Of a function from (n, d) to (n, k), with shape (n, d, k). No step crosses a bound."""
        room = np.minimum(points - self._bounds[:, 0], self._bounds[:, 1] - points)
        steps = step * np.minimum(np.maximum(np.abs(points), _LEAST_SIZE), room)
        slopes = []
        for j, axis in enumerate(np.eye(points.shape[1])):
            above, below = points + steps * axis, points - steps * axis
            slopes.append((function(above) - function(below)) / (above - below)[:, [j]])
        return np.stack(slopes, axis=1)


def _numbers(column: pd.Series, source: Source) -> Vector:
    """True is 1, and a value label stands for its code."""
    if not len(column):
        return np.zeros(0)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        values: Vector = column.to_numpy(dtype=float)
        wrong, demand = ~np.isfinite(values), "is not a finite number; correct or remove the row"
    elif codes := codes_of(column.array):
        return np.asarray(np.take([*codes.values()], column.array.codes), dtype=float)
    else:
        wrong = pd.to_numeric(column.astype(str), errors="coerce").isna().to_numpy()
        if not wrong.any():
            return np.asarray(column.astype(str), dtype=float)
        demand = (
            "is text, and a typed likelihood takes only numbers; code it as a number, such as 0 "
            "and 1, or list it under `missing`"
        )
    if wrong.any():
        first = int(wrong.argmax())
        raise source.fault(
            f"{quoted(column.iloc[first])} {demand}", column.index[first], column.name
        )
    return values
