"""What a result says of its regression: the model in a line, its ratios, and how to predict."""

from __future__ import annotations

import math
from typing import cast

from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.model.specification import Specification
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.text import shown
from mcfusion_workers.kinds.regression.coordinator.group_layout import group_factors
from mcfusion_workers.kinds.regression.formula.design import Design, basis_numbers
from mcfusion_workers.kinds.regression.formula.expressions import BASES, Expression, column
from mcfusion_workers.kinds.regression.formula.stored import (
    StoredColumns,
    StoredGrouping,
    StoredModel,
)
from mcfusion_workers.kinds.regression.messages import ModelText

_LONGEST_FORMULA = 300
# Successes and failures are what is to be predicted, so new rows give their sum by this name.
_TRIALS = column("trials")


def stored_model(text: ModelText, design: Design) -> StoredModel:
    groups = [
        StoredGrouping(
            factor=factor,
            labels=list(grouping.factors),
            slopes=[*map(StoredColumns.of, design.slopes[grouping])],
        )
        for grouping, factor in group_factors(text.model, design).items()
    ]
    return StoredModel.of(
        text.entry.family,
        design,
        entries=[text.index],
        offsets=list(text.model.offsets),
        trials=_TRIALS if text.model.failures else text.model.trials,
        groups=groups,
        missing=text.entry.missing or {},
        site_column=text.entry.site_column,
        group_scale=getattr(text.entry.prior, "group_scale", None),
        strata=list(text.model.strata.factors) if text.model.strata else [],
        terms=_terms(design) if design.family.is_partial else {},
    )


def _terms(design: Design) -> dict[str, str]:
    terms: list[str] = []
    for block in design.blocks:
        width = math.prod(_width(design, node, coding) for node, coding in block)
        terms += [":".join(node.text for node, _ in block)] * width
    names = design.family.coefficient_names
    return dict(zip(names(design.names), names(terms), strict=True))


def state_model(
    specification: Specification, text: ModelText, design: Design, stored: StoredModel
) -> None:
    specification.titles.append(_line(text.entry, design))
    for formula in design.by_formula:
        specification.ratios |= _ratios(formula)
    predictor = stored.model_dump(mode="json")
    # Entries with the same model share one predictor.
    for earlier in specification.predictors:
        if earlier | {"entries": [text.index]} == predictor:
            earlier["entries"] = [*cast(list[int], earlier["entries"]), text.index]
            return
    specification.predictors.append(predictor)


def _line(entry: RegressionEntry, design: Design) -> str:
    family, links = entry.family.replace("_", " ").capitalize(), design.family.links
    link = f", {design.family.link.name} link" if len(links) > 1 else ""
    formula = shown(" ".join(entry.formula.split()), _LONGEST_FORMULA)
    if entry.zi:
        formula += f"; zi: {shown(' '.join(entry.zi.split()), _LONGEST_FORMULA)}"
    return f"{family} {'mixed model' if design.slopes else 'regression'}{link}: {formula}"


def _ratios(design: Design) -> dict[str, str]:
    """Not of an intercept, or of levels that stand in for one, or of a curve's basis."""
    if (ratio := design.family.link.ratio) is None:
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
