"""From the owners' figures to the rows of Table 1. What lacks one site's part is withheld whole."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mcfusion_core.analyses.describe.site_figures import (
    MOST_LEVELS,
    SiteFigures,
    Spread,
    Variable,
)
from mcfusion_core.glm.row_blocks import MISSING_LEVEL
from mcfusion_core.results.document import Table
from mcfusion_core.text import natural_order


class _Line(NamedTuple):
    """A variable, or one of its levels."""

    variable: str
    kind: str
    level: str = ""


class _Cell(NamedTuple):
    """None is withheld."""

    spread: Spread | None
    missing: float | None


def table_of(owners: Sequence[SiteFigures]) -> Table:
    sites: defaultdict[str | None, list[SiteFigures]] = defaultdict(list)
    for owner in owners:
        sites[owner.site].append(owner)
    sites = defaultdict(list, {None: list(owners), **(sites if len(sites) > 1 else {})})
    labels = {group for owner in owners for group in owner.groups}
    groups = sorted(labels, key=lambda label: (label == MISSING_LEVEL, natural_order(label), label))
    lines = _lines(owners)
    cells = {
        (site, group, line): _pooled(its_owners, group, line)
        for site, its_owners in sites.items()
        for group in [None, *groups]
        for line in lines
    }
    differences: dict[tuple[str | None, str | None, _Line], float | None] = {}
    for line in lines:
        # Groups are compared within each site. Without any, the sites that have rows are.
        families = [[(site, x, line) for x in [None, *groups]] for site in sites] if groups else []
        filled = [x for x in sites if x is None or cells[x, None, line].spread != Spread()]
        for keys in families or [[(site, None, line) for site in filled]]:
            spreads = [cells[key].spread for key in keys[1:]]
            differences.update(zip(keys, _differences(spreads, line.kind), strict=True))
    return [_row(*key, cell, differences.get(key)) for key, cell in cells.items()]


def _lines(owners: Sequence[SiteFigures]) -> list[_Line]:
    found: defaultdict[str, list[Variable]] = defaultdict(list)
    for owner in owners:
        for variable in owner.variables:
            found[variable.name].append(variable)
    lines = []
    for name, variables in found.items():
        # A shard with no rows cannot tell text from numbers.
        variables = [one for one in variables if not _is_empty(one)] or variables
        kinds = {one.kind for one in variables}
        levels = _levels([[*one.spreads] for one in variables])
        is_plain = len(kinds) == 1 and len(levels) <= MOST_LEVELS
        kind = kinds.pop() if is_plain else "counted"
        lines += [_Line(name, kind, level) for level in (is_plain and levels) or [""]]
    return lines


def _is_empty(variable: Variable) -> bool:
    is_zero = all(spreads[0] == Spread() for spreads in variable.spreads.values())
    return is_zero and not variable.has_other_levels


def _levels(orders: Sequence[list[str]]) -> list[str]:
    """In the model's order, which an owner keeps."""
    longest = max(orders, key=len)
    labels = {label for order in orders for label in order}
    return longest if labels == set(longest) else sorted(labels, key=natural_order)


def _pooled(owners: Iterable[SiteFigures], group: str | None, line: _Line) -> _Cell:
    cells = [_cell(owner, group, line) for owner in owners]
    spreads = [cell.spread for cell in cells if cell.spread is not None]
    missing = [cell.missing for cell in cells if cell.missing is not None]
    return _Cell(
        _combined(spreads) if len(spreads) == len(cells) else None,
        sum(missing) if len(missing) == len(cells) else None,
    )


def _cell(owner: SiteFigures, group: str | None, line: _Line) -> _Cell:
    variable = next((one for one in owner.variables if one.name == line.variable), None)
    is_absent = group is not None and group not in owner.groups
    if variable is None or (is_absent and not owner.has_other_groups):
        return _Cell(Spread(), 0.0)
    if is_absent:
        return _Cell(None, None if variable.missing else 0.0)
    position = 0 if group is None else 1 + owner.groups.index(group)
    missing = variable.missing[position] if variable.missing else 0.0
    if line.kind != "counted" and line.level in variable.spreads:
        return _Cell(variable.spreads[line.level][position], missing)
    rows = owner.variables[0].spreads[""][position]
    if rows is None or (line.kind == "levels" and variable.has_other_levels):
        return _Cell(None, missing)
    return _Cell(Spread(rows.weight), missing)


def _combined(parts: Sequence[Spread]) -> Spread:
    if not (parts := [part for part in parts if part.weight]):
        return Spread()
    count, origin = sum(part.weight for part in parts), parts[0].mean
    mean = origin + math.fsum(part.weight * (part.mean - origin) for part in parts) / count
    between = math.fsum(part.weight * (part.mean - mean) ** 2 for part in parts)
    return Spread(count, mean, between + math.fsum(part.squares for part in parts))


def _variance(spread: Spread | None, kind: str) -> float | None:
    """Of a level it is p (1 − p)."""
    if spread is None or kind not in ("number", "levels"):
        return None
    degrees = spread.weight - (kind == "number")
    return spread.squares / degrees if degrees > 0 else None


def _differences(spreads: Sequence[Spread | None], kind: str) -> list[float | None]:
    """The largest standardised mean difference, and then that of each from the first."""
    found = [_difference(spreads[0], one, kind) for one in spreads[1:]]
    known = [one for one in found if one is not None]
    largest = None if None in spreads else max(known, key=abs, default=None)
    return [largest, None, *found][: len(spreads) + 1]


def _difference(first: Spread | None, second: Spread | None, kind: str) -> float | None:
    one, other = _variance(first, kind), _variance(second, kind)
    if first is None or second is None or one is None or other is None or not one + other:
        return None
    return (second.mean - first.mean) / math.sqrt((one + other) / 2)


def _row(
    site: str | None, group: str | None, line: _Line, cell: _Cell, difference: float | None
) -> dict[str, str | int | float | None]:
    (spread, missing), kind = cell, line.kind
    variance = _variance(spread, kind)
    withheld = [name for name, figure in (("n", spread), ("missing", missing)) if figure is None]
    return {
        "site": site,
        "group": group,
        "variable": line.variable,
        "level": "total" if kind == "total" else line.level or None,
        "n": _count(spread, kind),
        "missing": None if missing is None or kind == "total" else round(missing),
        "mean": spread.mean if spread and spread.weight and kind != "counted" else None,
        "sd": math.sqrt(variance) if variance is not None and kind == "number" else None,
        "smd": difference,
        "kind": kind,
        "withheld": " and ".join(withheld) or None,
    }


def _count(spread: Spread | None, kind: str) -> int | float | None:
    """The rows with a value, or those at a level, or else a total."""
    if spread is None:
        return None
    count = spread.weight * (spread.mean if kind in ("levels", "total") else 1)
    return round(count) if math.isclose(count, round(count), rel_tol=1e-12) else count
