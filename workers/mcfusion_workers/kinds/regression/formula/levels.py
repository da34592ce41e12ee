"""One list of levels for a factor, whichever of them each owner happens to have."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from formulaic.transforms import ContrastsRegistry

from mcfusion_core.checks import Check
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.text import listed, natural_order, quoted, shown, suggestion
from mcfusion_workers.io.tables.categories import StoredOrder, merged_order
from mcfusion_workers.kinds.regression.formula.expressions import Expression, FormulaError
from mcfusion_workers.kinds.regression.formula.grouping import canonical_time

_OPEN_BAND = re.compile(r"[<>≤≥] ?[\d., ]*\d ?[%€$£]?")
_ORDERED_CODINGS = ("poly", "helmert", "diff")


@dataclass(frozen=True)
class Levels:
    names: list[str]
    positions: dict[str, int]
    """Of each label as the owners spell it."""
    contrasts: Any
    warnings: list[str]

    def coding(self, factor: str, reduced: bool) -> tuple[list[str], Matrix]:
        """The coefficients' names, and a row of the design for each level."""
        table = self.contrasts.get_coding_matrix(self.names, reduced_rank=reduced)
        pattern = self.contrasts.get_factor_format(self.names, reduced_rank=reduced)
        names = [pattern.format(name=factor, field=field) for field in table.columns]
        return names, table.to_numpy(dtype=float)


def agreed_order(labels: Collection[str], orders: Iterable[StoredOrder | None]) -> list[str] | None:
    """The labels in the order that their tables store, unless those conflict or leave it open."""
    merged = merged_order(order.labels for order in orders if order)
    if merged is None or not set(labels) <= set(merged):
        return None
    return [label for label in merged if label in labels]


def agree_levels(
    node: Expression, labels: Collection[str], orders: Sequence[StoredOrder] = ()
) -> Levels:
    """`orders` come from those owners whose tables store one."""
    options = node.options if node.op == "C" else {}
    spelling = _spellings(labels)
    names = list(dict.fromkeys(spelling.values()))
    # `<25` comes before `25-29`, as in R. Other factors keep the order of earlier releases, which
    # accepted them, so that their parameters keep their names and meanings.
    if node.op == "column" and 2 * sum(bool(_OPEN_BAND.fullmatch(x)) for x in names) >= len(names):
        names.sort(key=lambda name: not name.startswith(("<", "≤")))
    coding, reference = options.get("contrasts", ("treatment", None))
    warnings = _merged_numbers(node, spelling)
    if "levels" in options:
        chosen = [_named(node, level, names) for level in options["levels"]]
        if sorted(chosen) != sorted(names):
            raise FormulaError(
                f"`levels` in {quoted(node.text)} must list each of {listed(names)} once"
            )
        names = chosen
    elif orders and reference is None:
        order = agreed_order(labels, orders)
        stored = order and list(dict.fromkeys(spelling[label] for label in order))
        if stored and coding in _ORDERED_CODINGS:
            names = stored
        else:
            doubts = _order_not_used(node, names, stored, orders, coding in _ORDERED_CODINGS)
            warnings += map(Check.LEVEL_ORDER.finding, doubts)
    elif coding in _ORDERED_CODINGS and len(names) > 2 and not _sort_by_number(names):
        doubt = (
            f"{quoted(node.text)} depends on the order of its levels, and the table gives none, so "
            f"the alphabet's was used: {listed(names)}. If it is wrong, give `levels=[...]`."
        )
        warnings.append(Check.LEVEL_ORDER.finding(doubt))
    base = {} if reference is None else {"base": _named(node, reference, names)}
    positions = {label: names.index(name) for label, name in spelling.items()}
    contrasts = getattr(ContrastsRegistry, coding)(**base)
    if len(names) == 1:
        raise FormulaError(
            f"{quoted(node.text)} is {quoted(names[0])} in every row, so its effect cannot be "
            "estimated; remove the term"
        )
    return Levels(names, positions, contrasts, warnings)


def _order_not_used(
    node: Expression,
    names: list[str],
    stored: list[str] | None,
    orders: Sequence[StoredOrder],
    needs_order: bool,
) -> list[str]:
    name, ranked = node.columns()[0].value, any(order.ranked for order in orders)
    if not stored:
        fault = f"The tables do not agree on one order for the levels of {quoted(name)}"
        cure = "give it with `levels=[...]` in `C`"
        if needs_order:
            raise FormulaError(f"{fault}, which {quoted(node.text)} needs; {cure}")
        return [f"{fault}, so they were sorted: {listed(names)}; {cure}."] if ranked else []
    if stored == names or (not ranked and stored[0] == names[0]):
        return []
    written = name if name.isidentifier() else f"Q({json.dumps(name, ensure_ascii=False)})"
    levels = json.dumps([shown(level) for level in stored[:12]], ensure_ascii=False)
    if len(stored) > 12:
        levels = f"{levels[:-1]}, ...]"
    return [
        f"The levels of {quoted(name)} are stored in the order {listed(stored)}, but were sorted, "
        f"which puts {quoted(names[0])} first. For the stored order write "
        f"`C({written}, levels={levels})`."
    ]


def _sort_by_number(names: list[str]) -> bool:
    """Such as `1`, `2`, `10`; `2 mild`, `3 severe`; `Q1`, `Q2`; and `a`, `b`, `c`."""
    if all(map(_is_number, names)) or all(len(name) == 1 for name in names):
        return True
    numbered = all(re.search("[0-9]", name) for name in names)
    return numbered and names == sorted(names, key=natural_order)


def _spellings(labels: Collection[str]) -> dict[str, str]:
    """Each label's level, in sorted order. Numbers sort by value, and `1` is `1.0`."""
    if not all(map(_is_number, labels)):
        # A time that formats spell differently takes the first of its spellings.
        first: dict[str, str] = {}
        return {label: first.setdefault(canonical_time(label), label) for label in sorted(labels)}
    values = {label: Decimal(label) for label in sorted(sorted(labels), key=Decimal)}
    whole = all(value == value.to_integral_value() for value in values.values())
    return {label: str(int(value) if whole else float(value)) for label, value in values.items()}


def _named(node: Expression, level: str | float, names: list[str]) -> str:
    for name in names:
        if level == name or (_is_number(name) and level == float(name)):
            return name
    raise FormulaError(
        f"{quoted(node.text)} has no level {quoted(level)}; {suggestion(level, names)}"
    )


def _merged_numbers(node: Expression, spelling: dict[str, str]) -> list[str]:
    alike = defaultdict(list)
    for label, name in spelling.items():
        alike[name].append(label)
    return [
        f"In {quoted(node.text)}, {listed(group)} were taken for one level, being the same number; "
        "if they differ, put a letter before each."
        for group in alike.values()
        if len(set(map(canonical_time, group))) > 1
    ]


def _is_number(label: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[0-9]{0,30}\.?[0-9]{1,30}(e[-+][0-9]{1,2})?", label))
