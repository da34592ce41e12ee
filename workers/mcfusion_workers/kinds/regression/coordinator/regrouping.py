"""Giving each group one owner. Rows go straight between owners, and pinned ones never leave."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.numerics.arrays import Indices
from mcfusion_core.runtime.executor import Executor, Resources, Task
from mcfusion_core.text import quoted, shown
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.owner.encoded import EncodedRows, EncodedShard


class Holder(NamedTuple):
    """What the coordinator knows of an owner."""

    table: str
    model: RegressionModel
    pin: Resources
    columns: Hashable
    """Rows can move only between owners that are equal in this."""


def regroup(
    executor: Executor, holders: Mapping[int, Holder], grouping: Grouping, cure: str
) -> int:
    """Returns how many groups had rows at several owners. `cure` is for one that cannot move."""
    found: defaultdict[int, list[int]] = defaultdict(list)
    for owner, keys in zip(
        holders, executor.ask(holders, EncodedShard, _keys, grouping), strict=True
    ):
        for key in keys.tolist():
            found[key].append(owner)
    spanning = {key: owners for key, owners in found.items() if len(owners) > 1}
    moves: defaultdict[int, dict[int, int]] = defaultdict(dict)
    senders: defaultdict[int, set[int]] = defaultdict(set)
    for key, owners in spanning.items():
        # The digest spreads the groups evenly over the owners that have some of their rows.
        allowed = [owner for owner in owners if holders[owner].pin] or owners
        home = allowed[key % len(allowed)]
        for owner in owners:
            if owner != home:
                _check_movable(holders[owner], holders[home], grouping, cure)
                moves[owner][key] = home
                senders[home].add(owner)
    executor.run([Task(owner, _set_aside, owner, grouping, own) for owner, own in moves.items()])
    executor.run([Task(home, _fetch, home, sorted(own)) for home, own in senders.items()])
    return len(spanning)


def _check_movable(source: Holder, home: Holder, grouping: Grouping, cure: str) -> None:
    if source.pin and source.pin != home.pin:
        reason = f"pinned rows never move; {cure}"
    elif (source.columns, source.model.family) != (home.columns, home.model.family):
        reason = f"their formulas or families differ; make them the same, or {cure}"
    else:
        return
    group = f"a group of {quoted(grouping.name)}" if grouping.factors else "the one stratum"
    raise InvalidInput(
        f"{group} has rows in both {shown(source.table)} and {shown(home.table)} and needs one "
        f"owner, but {reason}",
        source.model.field,
    )


def _keys(shard: EncodedShard, grouping: Grouping) -> Indices:
    return np.array(sorted(shard.rows.memberships[grouping].labels), np.int64)


def _set_aside(
    executor: Executor, owner: int, grouping: Grouping, homes: Mapping[int, int]
) -> None:
    shard = executor.owned(owner, EncodedShard)
    keys, which = np.unique(shard.rows.memberships[grouping].keys, return_inverse=True)
    destinations = np.array([homes.get(key, owner) for key in keys.tolist()])[which]
    shard.outgoing = {home: shard.rows.take(destinations == home) for home in set(homes.values())}
    shard.rows, shard.regrouped = shard.rows.take(destinations == owner), True


def _fetch(executor: Executor, home: int, senders: Sequence[int]) -> None:
    shard = executor.owned(home, EncodedShard)
    arrived = executor.ask(senders, EncodedShard, _outgoing, home)
    shard.rows, shard.regrouped = EncodedRows.joined([shard.rows, *arrived]), True


def _outgoing(shard: EncodedShard, home: int) -> EncodedRows:
    return shard.outgoing[home]
