"""What a result says of its regression: the model in a line, its ratios, and how to predict."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from pydantic import JsonValue

from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.text import shown
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.expressions import BASES, Expression, column
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.formula.stored import (
    StoredColumns,
    StoredExpression,
    StoredGrouping,
    StoredModel,
)
from mcfusion_workers.kinds.regression.formula.transforms import basis_numbers
from mcfusion_workers.kinds.regression.messages import GroupLayout

_LONGEST_FORMULA = 300
# Successes and failures are what is to be predicted, so new rows give their sum by this name.
_TRIALS = column("trials")


def state_models(
    executor: Executor,
    models: Mapping[int, RegressionModel],
    entries: Mapping[int, RegressionEntry],
    designs: Mapping[int, Design],
    layout: GroupLayout | None,
) -> None:
    """One owner speaks for all that share a model. `designs` are by entry, the others by owner."""
    speakers = {model.entry: owner for owner, model in models.items()}
    distinct: dict[str, tuple[int, StoredModel]] = {}
    for entry, owner in speakers.items():
        stored = _stored(models[owner], entries[owner], designs[entry], layout)
        distinct.setdefault(stored.model_dump_json(), (owner, stored))[1].entries.append(entry)
    for owner, stored in distinct.values():
        design = designs[models[owner].entry]
        stated = _line(entries[owner], design), _ratios(design), stored.model_dump(mode="json")
        executor.ask([owner], BaseSubPosterior, _state, *stated)


def _state(
    held: BaseSubPosterior, line: str, ratios: dict[str, str], predictor: dict[str, JsonValue]
) -> None:
    held.description = replace(held.description, model=line, ratios=ratios, predictor=predictor)


def _line(entry: RegressionEntry, design: Design) -> str:
    family, links = entry.family.replace("_", " ").capitalize(), design.family.links
    link = f", {design.family.link.name} link" if len(links) > 1 else ""
    formula = shown(" ".join(entry.formula.split()), _LONGEST_FORMULA)
    return f"{family} {'mixed model' if design.slopes else 'regression'}{link}: {formula}"


def _ratios(design: Design) -> dict[str, str]:
    """Not of an intercept, or of levels that stand in for one, or of a curve's basis."""
    if (ratio := design.family.ratio) is None:
        return {}
    columns: list[str] = []
    start = 0
    for block in design.blocks:
        curve = any(node.op in BASES for node, _ in block)
        baseline = all(c is not None and c.shape[0] == c.shape[1] for _, c in block)
        width = math.prod(_width(design, node, coding) for node, coding in block)
        columns += [] if curve or baseline else design.names[start : start + width]
        start += width
    return dict.fromkeys(design.family.coefficient_names(columns), ratio)


def _width(design: Design, node: Expression, coding: Matrix | None) -> int:
    if coding is not None:
        return int(coding.shape[1])
    return len(basis_numbers(node, design.constants[node])) if node.op in BASES else 1


def _stored(
    model: RegressionModel, entry: RegressionEntry, design: Design, layout: GroupLayout | None
) -> StoredModel:
    trials = _TRIALS if model.failures else model.trials
    groups = [
        StoredGrouping(
            factor=factor,
            labels=[*map(StoredExpression.of, grouping.factors)],
            slopes=[*map(StoredColumns.of, design.slopes[grouping])],
        )
        for grouping, factor in (layout.factors.items() if layout else ())
    ]
    return StoredModel.of(
        entry.family,
        design,
        entries=[],
        offsets=[*map(StoredExpression.of, model.offsets)],
        trials=trials and StoredExpression.of(trials),
        groups=groups,
        missing=entry.missing or {},
    )
