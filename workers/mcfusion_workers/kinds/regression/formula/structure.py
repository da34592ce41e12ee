"""Which columns a model's design has, and their names, as formulaic would decide on pooled rows."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from mcfusion_core.glm.submodels import SubmodelFamily
from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.formula.design import Design, basis_numbers
from mcfusion_workers.kinds.regression.formula.expressions import BASES, Expression, FormulaError
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.formula.levels import Levels
from mcfusion_workers.kinds.regression.formula.model import INTERCEPT, RegressionModel


def plan_design(
    model: RegressionModel, levels: Mapping[Expression, Levels], constants: Mapping[Expression, Any]
) -> Design:
    slopes: dict[Grouping, list[Design]] = {}
    for term in model.group_terms:
        design = _plan_terms(replace(model, terms=term.terms), levels, constants)
        slopes.setdefault(term.grouping, []).append(design)
    if isinstance(model.family, SubmodelFamily):
        further = [replace(model, family=x, terms=terms) for x, terms in model.submodels]
        formulas = [_plan_terms(one, levels, constants) for one in (model, *further)]
        return replace(_joined(model.family, formulas), slopes=slopes)
    if model.family.has_intercept:
        return replace(_plan_terms(model, levels, constants), slopes=slopes)
    # What stands in for the intercept takes a level from a factor, just as an intercept does.
    absorbed = ((), *model.absorbed)
    design = _plan_terms(replace(model, terms=(*absorbed, *model.terms)), levels, constants)
    columns = blocks = 1
    if model.absorbed:
        unseen = _plan_terms(replace(model, terms=absorbed), levels, constants)
        columns, blocks = len(unseen.names), len(unseen.blocks)
    return replace(
        design, names=design.names[columns:], blocks=design.blocks[blocks:], slopes=slopes
    )


def _joined(family: SubmodelFamily, formulas: Sequence[Design]) -> Design:
    """The columns of all its formulas side by side, under their coefficients' names."""
    names = [name for one in formulas for name in one.family.coefficient_names(one.names)]
    _check_count(len(names))
    _check_distinct(names)
    edges = tuple(itertools.accumulate(len(one.names) for one in formulas))
    return replace(
        formulas[0],
        names=tuple(names),
        blocks=[block for one in formulas for block in one.blocks],
        family=replace(family, edges=edges),
        formulas=formulas,
    )


def _check_count(coefficients: int) -> None:
    if coefficients > MAX_PARAMETERS:
        raise FormulaError(
            f"the model has more than {MAX_PARAMETERS} coefficients, which is the limit; use "
            "fewer levels or interactions"
        )


def _check_distinct(names: Sequence[str]) -> None:
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise FormulaError(f"the name {quoted(name)} is taken; rename the column or wrap it in `I`")


def _plan_terms(
    model: RegressionModel, levels: Mapping[Expression, Levels], constants: Mapping[Expression, Any]
) -> Design:
    def columns(factor: str, reduced: bool) -> tuple[list[str], Matrix | None]:
        node = model.factors[factor]
        if node in levels:
            return levels[node].coding(factor, reduced)
        if node.op not in BASES:
            return [factor], None
        return [f"{factor}[{number}]" for number in basis_numbers(node, constants[node])], None

    names: list[str] = []
    blocks = []
    for product in _full_rank_products(model, levels):
        parts = [columns(factor, reduced) for factor, reduced in product]
        _check_count(len(names) + math.prod(len(labels) for labels, _ in parts))
        combinations = itertools.product(*(labels for labels, _ in reversed(parts)))
        names += [":".join(reversed(combination)) or INTERCEPT for combination in combinations]
        nodes = [model.factors[factor] for factor, _ in product]
        blocks.append([(node, coding) for node, (_, coding) in zip(nodes, parts, strict=True)])
    reserved = [*model.family.extra_names, *([] if () in model.terms else [INTERCEPT])]
    _check_distinct([*names, *reserved])
    positions = {node: levels[node].positions for node in model.factors.values() if node in levels}
    return Design(tuple(names), blocks, positions, constants, model.family)


def _full_rank_products(
    model: RegressionModel, levels: Mapping[Expression, Levels]
) -> list[list[tuple[str, bool]]]:
    """Products of factors, each with whether it loses a level to the terms before it.

    That depends only on which factors are categorical, so two made-up rows are enough.
    """
    aliases = {factor: f"f{number}" for number, factor in enumerate(model.factors)}
    made_up = {
        aliases[factor]: pd.Categorical(["a", "b"]) if node in levels else [0.0, 1.0]
        for factor, node in model.factors.items()
    }
    terms = [
        Term(
            [Factor(aliases[factor], eval_method="lookup") for factor in term]
            or [Factor("1", eval_method="literal")]
        )
        for term in model.terms
    ]
    frame = pd.DataFrame(made_up, index=range(2))
    spec = SimpleFormula(terms).get_model_matrix(frame, output="numpy").model_spec
    factors = {alias: factor for factor, alias in aliases.items()}
    return [
        [(factors[scoped.factor.expr], scoped.reduced) for scoped in product.factors]
        for term in spec.structure
        for product in term.scoped_terms
    ]
