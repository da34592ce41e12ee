"""One list of levels for a factor, whichever of them each owner happens to have."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from formulaic.transforms import ContrastsRegistry

from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.text import listed, quoted, suggestion
from mcfusion_workers.kinds.regression.expressions import Expression, FormulaError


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


def agree_levels(node: Expression, labels: Collection[str]) -> Levels:
    options = node.options if node.op == "C" else {}
    spelling = _spellings(labels)
    names = list(dict.fromkeys(spelling.values()))
    if "levels" in options:
        chosen = [_named(node, level, names) for level in options["levels"]]
        if sorted(chosen) != sorted(names):
            raise FormulaError(
                f"`levels` in {quoted(node.text)} must list each of {listed(names)} once"
            )
        names = chosen
    coding, reference = options.get("contrasts", ("treatment", None))
    base = {} if reference is None else {"base": _named(node, reference, names)}
    positions = {label: names.index(name) for label, name in spelling.items()}
    contrasts = getattr(ContrastsRegistry, coding)(**base)
    if len(names) == 1:
        raise FormulaError(
            f"{quoted(node.text)} is {quoted(names[0])} in every row, so its effect cannot be "
            "estimated; remove the term"
        )
    return Levels(names, positions, contrasts, _near_misses(node, spelling))


def _spellings(labels: Collection[str]) -> dict[str, str]:
    """Each label's level, in sorted order. Numbers sort by value, and `1` is `1.0`."""
    if not all(map(_is_number, labels)):
        return {label: label for label in sorted(labels)}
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


def _near_misses(node: Expression, spelling: dict[str, str]) -> list[str]:
    alike = defaultdict(list)
    for label, name in spelling.items():
        alike[name.casefold()].append(label)
    return [
        f"In {quoted(node.text)}, {listed(group)} were taken for one level, being the same number."
        if spelling[group[0]] == spelling[group[1]]
        else f"In {quoted(node.text)}, {listed(group)} differ only in case but are separate levels."
        for group in alike.values()
        if len(group) > 1
    ]


def _is_number(label: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[0-9]{0,30}\.?[0-9]{1,30}(e[-+][0-9]{1,2})?", label))
