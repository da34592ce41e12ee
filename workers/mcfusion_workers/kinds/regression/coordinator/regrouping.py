"""Giving each group one owner. Rows go straight between owners, and pinned ones never leave."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from mcfusion_core.errors import InvalidInput
from mcfusion_core.runtime.executor import Resources
from mcfusion_core.text import quoted, shown
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.messages import Encoded, GroupCensus, Regroup


class Holder(NamedTuple):
    """What the coordinator knows of an owner whose rows are encoded."""

    table: str
    model: RegressionModel
    design: Design
    pin: Resources
    encoded: Encoded
    is_site: bool
    copy: int
    """Rows move only within an imputed copy."""

    def census_of(self, grouping: Grouping) -> GroupCensus:
        return self.encoded.groups[self.model.groupings.index(grouping)]


def plan_moves(
    holders: Mapping[int, Holder], grouping: Grouping, cure: str
) -> tuple[dict[int, Regroup], int]:
    """A request for each owner that must act, and how many groups have rows at several owners.

    `cure` is for a group that cannot move.
    """
    found: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
    for owner, holder in holders.items():
        for key in holder.census_of(grouping).keys.tolist():
            found[holder.copy, key].append(owner)
    spanning = {key: owners for key, owners in found.items() if len(owners) > 1}
    leaving: defaultdict[int, list[int]] = defaultdict(list)
    arriving: defaultdict[int, dict[int, list[int]]] = defaultdict(dict)
    for (_, key), owners in sorted(spanning.items()):
        # The digest spreads the groups evenly over the owners that have some of their rows.
        allowed = [owner for owner in owners if holders[owner].pin] or owners
        home = allowed[key % len(allowed)]
        for owner in owners:
            if owner != home:
                _check_movable(holders[owner], holders[home], grouping, cure)
                leaving[owner].append(key)
                arriving[home].setdefault(owner, []).append(key)
    requests = {
        owner: Regroup(grouping, leaving[owner], dict(sorted(arriving[owner].items())))
        for owner in sorted({*leaving, *arriving})
    }
    return requests, len({key for _, key in spanning})


def _check_movable(source: Holder, home: Holder, grouping: Grouping, cure: str) -> None:
    if source.is_site or home.is_site:
        reason = f"no row leaves or enters a site; {cure}"
    elif source.pin and source.pin != home.pin:
        reason = f"pinned rows never move; {cure}"
    elif (source.design.names, source.model.family) != (home.design.names, home.model.family):
        reason = f"their formulas or families differ; make them the same, or {cure}"
    else:
        return
    group = f"a group of {quoted(grouping.name)}" if grouping.factors else "the one stratum"
    raise InvalidInput(
        f"{group} has rows in both {shown(source.table)} and {shown(home.table)} and needs one "
        f"owner, but {reason}",
        source.model.field,
    )
