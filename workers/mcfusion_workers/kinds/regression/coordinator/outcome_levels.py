"""The levels of an ordinal or categorical outcome, in one order for all owners."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from mcfusion_core.checks import Check
from mcfusion_core.glm.family import LevelledFamily
from mcfusion_core.glm.outcomes import OrderedLevels
from mcfusion_core.text import listed, quoted, suggestion
from mcfusion_workers.io.tables.categories import StoredOrder, means_no_answer, off_the_scale
from mcfusion_workers.kinds.regression.formula.expressions import Expression, FormulaError
from mcfusion_workers.kinds.regression.formula.grouping import marks_of_missing, missing_key
from mcfusion_workers.kinds.regression.formula.levels import agree_levels, agreed_order

# A scale may go in halves, but with more fractions than this a column is a measurement.
_MOST_FRACTIONS = 20


@dataclass(frozen=True)
class OutcomeLevels:
    family: LevelledFamily
    """With its levels."""
    positions: dict[str, int]
    """Of each label as the owners spell it."""
    note: str
    warnings: list[str]


def agree_outcome_levels(
    node: Expression, family: LevelledFamily, labels: Collection[str], orders: Sequence[StoredOrder]
) -> OutcomeLevels:
    """`orders` come from those owners whose tables store one."""
    orders = [order for order in orders if order.ranked or order.codes]
    name, is_ordered = quoted(node.text), family.outcome is OrderedLevels
    if len({_value(label) for label in labels}) < 2:
        raise FormulaError(f"the outcome {name} is {quoted(min(labels))} in every row; check it")
    numbers = [x for x in map(_value, labels) if isinstance(x, float)]
    if not family.levels and sum(not x.is_integer() for x in numbers) > _MOST_FRACTIONS:
        raise FormulaError(
            f"the outcome {name} has {len(labels)} values and looks like a measurement; use "
            "`gaussian` or `gamma`, or if they are levels list them under `levels`"
        )
    found = agree_levels(node, labels)
    spelling = {label: found.names[position] for label, position in found.positions.items()}
    names, warnings = found.names, found.warnings
    if family.levels:
        names = _as_listed(name, family.levels, found.names)
    elif is_ordered and orders and (stored := _stored_order(labels, orders)):
        names = list(dict.fromkeys(spelling[label] for label in stored))
    elif is_ordered and any(isinstance(_value(x), str) for x in names):
        fault = "the tables do not agree on one order" if orders else "nothing gives the order"
        raise FormulaError(
            f"{fault} of {listed(names)} in {name}; list them under `levels`, from low to high"
        )
    if is_ordered and not family.levels:
        warnings = [*warnings, *_non_answers(node, names, orders)]
    if unseen := [level for level in names if level not in found.names]:
        warnings = [
            *warnings,
            f"No row of {name} is {listed(unseen)}, so only the prior limits it.",
        ]
    note = f"The outcome {name} has the levels {listed(names, 30)}"
    note += ", from low to high." if is_ordered else "; the first is the reference."
    positions = {label: names.index(level) for label, level in spelling.items()}
    return OutcomeLevels(replace(family, levels=tuple(names)), positions, note, warnings)


def _codes(orders: Sequence[StoredOrder]) -> set[tuple[float, str]]:
    return {pair for order in orders for pair in zip(order.codes, order.labels, strict=False)}


def _stored_order(labels: Collection[str], orders: Sequence[StoredOrder]) -> list[str] | None:
    """Codes also order the labels that no table has together, if all tables code them alike."""
    pairs = sorted(_codes(orders))
    by_code = tuple(dict.fromkeys(dict(pairs).values()))
    if len(by_code) == len(pairs):
        orders = [*orders, StoredOrder(by_code, ranked=True)]
    return agreed_order(labels, orders)


def _non_answers(node: Expression, names: list[str], orders: Sequence[StoredOrder]) -> list[str]:
    """A warning of levels at the ends of the scale that are no part of it."""
    codes = {name: code for name in names if isinstance(code := _value(name), float)}
    codes |= {label: code for code, label in _codes(orders) if label in names}
    apart = off_the_scale(codes.values())
    scale = [k for k, x in enumerate(names) if not (means_no_answer(x) or codes.get(x) in apart)]
    ends = names[: scale[0]] + names[scale[-1] + 1 :] if scale else []
    # The checks on all labels report these.
    found = [name for name in ends if name not in marks_of_missing(names)]
    if not found:
        return []
    column = node.columns()[0].value
    return [
        Check.MISSING_CODE.finding(
            f"In {quoted(column)}, {listed(found)} looks like a code for no answer, but is ranked "
            f"at an end of the scale. If so, add {missing_key(column, found)} to the entry."
        )
    ]


def _as_listed(name: str, given: Sequence[str], found: Sequence[str]) -> list[str]:
    """The job's levels, spelt as the tables spell them."""
    by_value = {_value(level): level for level in found}
    names = [level if level in found else by_value.get(_value(level), level) for level in given]
    if len(set(names)) < len(names):
        raise FormulaError(f"`levels` has a level of {name} twice; list each once")
    for level in found:
        if level not in names:
            raise FormulaError(
                f"{name} has the value {quoted(level)}, which is not in `levels`; add it there, or "
                f"correct the rows: {suggestion(level, names)}"
            )
    return names


def _value(label: str) -> float | str:
    """`1` is `1.0`. The words `nan` and `inf` are not numbers."""
    try:
        return label if label.strip("+-").isalpha() else float(label)
    except ValueError:
        return label
