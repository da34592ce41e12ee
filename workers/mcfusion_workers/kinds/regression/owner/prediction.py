"""From rows and draws to linear predictors: for new rows, and for those that an owner fitted."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.family import LevelledFamily
from mcfusion_core.glm.row_blocks import Draws, Labels, RowBlock, Settings
from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.text import quoted, suggestion
from mcfusion_workers.kinds.regression.formula.design import Design, Inputs
from mcfusion_workers.kinds.regression.formula.expressions import column
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.formula.stored import StoredModel
from mcfusion_workers.kinds.regression.owner.membership import Membership
from mcfusion_workers.kinds.regression.owner.outcome import read_outcome, read_weights
from mcfusion_workers.kinds.regression.owner.rows import Rows

# The numbers in a block of rows, which bound the memory.
_BLOCK_VALUES = 500_000


@dataclass(frozen=True)
class PredictorRows:
    """All that the linear predictors need of some rows."""

    design: Design
    inputs: Inputs
    offset: Vector
    labels: Mapping[Grouping, Labels]
    """Each row's group, or None where the table does not say."""

    @staticmethod
    def of(model: StoredModel, design: Design, rows: Rows) -> PredictorRows:
        offset = sum(map(rows.numbers, model.offsets), np.zeros(len(rows)))
        labels = {grouping: _labels(rows, grouping) for grouping in design.slopes}
        return PredictorRows(design, rows.inputs(design), offset, labels)

    def matrix(self, design: Design, block: slice) -> Matrix:
        """Of the fixed terms, or of a group term."""
        inputs = {node: values[block] for node, values in self.inputs.items()}
        return design.matrix(inputs, len(self.offset[block]))

    def slopes(self, grouping: Grouping, block: slice) -> Matrix:
        """What each row multiplies its group's effects by."""
        return np.hstack([self.matrix(one, block) for one in self.design.slopes[grouping]])


def _labels(rows: Rows, grouping: Grouping) -> Labels:
    labels = np.full(len(rows), None)
    keys = [x.key for node in grouping.factors for x in node.columns()]
    if set(keys) <= set(rows.frame):
        named = rows.frame[keys].notna().to_numpy().all(axis=1)
        members = Membership.of(grouping, replace(rows, frame=rows.frame[named]))
        labels[named] = [members.labels[key] for key in members.keys.tolist()]
    return labels


@dataclass(frozen=True)
class EffectDraws:
    """Of one grouping factor, with q terms. Arrays have the shape (draws, q)."""

    factor: GroupFactor
    draws: Draws

    def of(self, level: str | None) -> Matrix:
        if level is None or not self.has_draws(level):
            return self._new
        return _matrix(self.draws, [self.factor.effect_name(x, level) for x in self.factor.terms])

    def has_draws(self, level: str) -> bool:
        return self.factor.effect_name(self.factor.terms[0], level) in self.draws.values

    @cached_property
    def roots(self) -> Cube:
        return self.factor.cholesky(_matrix(self.draws, self.factor.parameters))

    @cached_property
    def _new(self) -> Matrix:
        """All rows share them, so that a row's prediction does not depend on the other rows."""
        generator = self.draws.stream.at("prediction", self.factor.name).generator()
        normals = generator.standard_normal(self.roots.shape[:2])
        effects: Matrix = np.einsum("nij,nj->ni", self.roots, normals)
        return effects


class FittedModel:
    def __init__(self, model: StoredModel, draws: Draws) -> None:
        self.model, self.design = model, model.restore()
        self.family = family = self.design.family
        self.levels = family.levels if isinstance(family, LevelledFamily) else ()
        self.extras = _matrix(draws, model.extras)
        self.coefficients = _matrix(draws, model.coefficients)
        self.effects = {x.grouping: EffectDraws(x.factor, draws) for x in model.groups}
        self.values_per_row = len(self.extras) * (len(self.levels) or 1)
        self.block_rows = max(1, _BLOCK_VALUES // (self.values_per_row + len(self.design.names)))

    def fixed_predictors(self, rows: PredictorRows, block: slice = slice(None)) -> Matrix:
        design = rows.matrix(rows.design, block)
        return self.family.predictors(design, rows.offset[block], self.coefficients)

    def predictors(self, rows: PredictorRows, block: slice = slice(None)) -> Matrix:
        eta = self.fixed_predictors(rows, block)
        for grouping, effects in self.effects.items():
            slopes = rows.slopes(grouping, block)
            by_level = defaultdict(list)
            for row, level in enumerate(rows.labels[grouping][block].tolist()):
                by_level[level].append(row)
            for level, members in by_level.items():
                eta[:, members] += self.family.group_shifts(slopes[members], effects.of(level))
        return eta

    def blocks(
        self, model: RegressionModel, fitted: Rows, by: Mapping[str, Labels]
    ) -> Iterator[RowBlock]:
        for start in range(0, len(fitted), self.block_rows):
            span = slice(start, start + self.block_rows)
            rows = replace(fitted, frame=fitted.frame.iloc[span])
            yield self._block(model, rows, {name: levels[span] for name, levels in by.items()})

    def _block(self, model: RegressionModel, rows: Rows, by: Mapping[str, Labels]) -> RowBlock:
        # A column that is both a number and a group's label is given as a number.
        keys = {x.value: x.key for x in sorted(model.columns, key=lambda x: x.op == "column")}
        given = partial(self._rows_given, model, rows)
        return RowBlock(
            columns=rows.frame[list(keys.values())].set_axis(list(keys), axis=1),
            outcome=read_outcome(model, self.design, rows)[0],
            weights=read_weights(model, rows),
            family=self.family,
            extras=self.extras,
            predictors=lambda settings: self.predictors(given(settings)),
            fixed_predictors=lambda settings: self.fixed_predictors(given(settings)),
            group_spreads=lambda settings: self._spreads(given(settings)) if self.effects else [],
            numbers=lambda name: rows.numbers(column(name)),
            by=by,
            strata=lambda: _labels(rows, model.strata or Grouping("", ())),
            groups=lambda: {grouping.name: _labels(rows, grouping) for grouping in self.effects},
            design_names=self.design.names,
            design=lambda: self.design.matrix(rows.inputs(self.design), len(rows)),
        )

    def _spreads(self, rows: PredictorRows) -> list[Matrix]:
        return [
            self.family.group_shifts(rows.slopes(grouping, slice(None)), axis)
            for grouping, effects in self.effects.items()
            for axis in np.moveaxis(effects.roots, -1, 0)
        ]

    def _rows_given(self, model: RegressionModel, rows: Rows, settings: Settings) -> PredictorRows:
        names, frame = [x.value for x in model.columns], rows.frame.copy(deep=False)
        for name in settings.keys() - names:
            raise InvalidInput(f"the model has no column {quoted(name)}; {suggestion(name, names)}")
        for node in (x for x in model.columns if x.value in settings):
            value = settings[node.value]
            if isinstance(value, str) and rows.is_text(node):
                frame[node.key] = pd.Categorical.from_codes(np.zeros(len(rows), int), [value])
            elif node.op == "column":
                frame[node.key] = np.full(len(rows), value, float)
        changed = PredictorRows.of(self.model, self.design, replace(rows, frame=frame))
        for node in changed.inputs.keys() & self.design.positions.keys():
            if (changed.inputs[node] < 0).any():
                raise InvalidInput(f"{quoted(node.text)} was not fitted at that level")
        return changed


def _matrix(draws: Draws, names: Sequence[str]) -> Matrix:
    count = len(next(iter(draws.values.values())))
    return np.array([draws.values[name] for name in names]).reshape(len(names), count).T
