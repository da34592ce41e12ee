"""TRUE and FALSE are 1 and 0 here, but levels in R. In some formulas that is another model."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress

from mcfusion_core.checks import Check
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.expressions import TESTS, Expression, FormulaError
from mcfusion_workers.kinds.regression.formula.levels import Levels, agree_levels
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.formula.structure import plan_design


def findings(
    model: RegressionModel,
    design: Design,
    levels: Mapping[Expression, Levels],
    logical_columns: Collection[str],
) -> Iterator[str]:
    sums = [model.terms if model.family.has_intercept else ((), *model.terms)]
    sums += [term.terms for term in model.group_terms]
    sums += [terms for _, terms in model.submodels]
    for name, node in model.factors.items():
        is_logical = node.op in (*TESTS, "logical_and", "logical_or") or node.key in logical_columns
        # Where the same term also stands without it, a factor too has just one coefficient.
        if not is_logical or all(_has_margins(name, terms) for terms in sums):
            continue
        as_factor = {**levels, node: agree_levels(node, ["FALSE", "TRUE"])}
        with suppress(FormulaError):  # As a factor it may have too many coefficients.
            if _width(plan_design(model, as_factor, design.constants)) > _width(design):
                yield Check.LOGICAL_AS_NUMBER.finding(
                    f"{quoted(name)} counts as 1 or 0, so where it is false its terms are fixed at "
                    f"zero. For the coefficients that R would give those rows, write "
                    f"{quoted(f'C({node.text})')}; to keep it a number, "
                    f"{quoted(f'I(1 * ({node.text}))')}."
                )


def _has_margins(name: str, terms: Collection[tuple[str, ...]]) -> bool:
    present = set(map(frozenset, terms))
    return all(term - {name} in present for term in present)


def _width(design: Design) -> int:
    return len(design.names) + sum(len(x.names) for each in design.slopes.values() for x in each)
