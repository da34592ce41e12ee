"""An owner's side of loading. What these tasks return is all that the owner reveals."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import pandas as pd

from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.runtime.executor import Executor
from mcfusion_workers.io.spilling import spilled, spilled_frame
from mcfusion_workers.io.tables.categories import StoredOrder
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.owner.encoded import EncodedShard, encode
from mcfusion_workers.kinds.regression.owner.outcome import read_weights
from mcfusion_workers.kinds.regression.owner.pieces import Piece, read_pieces
from mcfusion_workers.kinds.regression.owner.profile import profile_of
from mcfusion_workers.kinds.regression.owner.rows import Rows
from mcfusion_workers.kinds.regression.profiles import Profile

R = TypeVar("R")
# Shards of one table hand each other their rows, so they must not read at the same time.
_READING = threading.Lock()


@dataclass
class Shard:
    """What an owner holds until the design is agreed."""

    piece: Piece
    model: RegressionModel
    frame: pd.DataFrame | None = None
    notes: Sequence[str] = ()
    rows: Rows = field(init=False)


@dataclass(frozen=True)
class Census:
    table: str
    kept: int
    dropped: int
    weightless: int
    """Complete rows that were left out because their weight is zero."""
    missing: Mapping[str, int]
    """By column."""
    labels: Mapping[Expression, Sequence[str] | None]
    """For each factor, the labels that occur. None for one that is numeric here."""
    orders: Mapping[Expression, StoredOrder]
    """For each factor, and the outcome, whose levels have one."""
    profile: Profile


def take_census(executor: Executor, owner: int) -> Census:
    shard = executor.owned(owner, Shard)
    frame, model = _frame(executor, shard), shard.model
    missing = frame.isna().to_numpy()
    counts = dict(zip(frame.columns, missing.sum(axis=0).tolist(), strict=True))
    complete = frame[~missing.any(axis=1)] if missing.any() else frame
    rows = Rows(shard.piece.source, complete)
    if model.weights:
        rows = replace(rows, frame=complete[read_weights(model, rows) > 0])
    shard.frame = spilled_frame(rows.frame)
    shard.rows = rows = replace(rows, frame=shard.frame)
    return Census(
        table=rows.source.name,
        kept=len(rows),
        dropped=len(frame) - len(complete),
        weightless=len(complete) - len(rows),
        missing={node.value: counts[node.key] for node in model.columns if counts[node.key]},
        labels={node: _labels(rows, node) for node in model.labelled if len(rows)},
        orders={
            node: order
            for node in (model.outcome, *model.factors.values())
            if len(rows) and (order := rows.stored_order(node))
        },
        profile=profile_of(shard.piece, model, rows),
    )


def _frame(executor: Executor, shard: Shard) -> pd.DataFrame:
    """The first shard to ask reads for all those in this process that need the same rows."""

    def reads(other: Shard) -> object:
        return other.model.entry, other.piece.source.name, other.piece.groups

    with _READING:
        if shard.frame is None:
            near = [shard] if shard.piece.is_whole else list(executor.held.values())
            alike = [o for o in near if isinstance(o, Shard) and reads(o) == reads(shard)]
            frames, notes = read_pieces([other.piece for other in alike], shard.model)
            for other, frame in zip(alike, frames, strict=True):
                other.frame, other.notes = frame, notes
    return shard.frame


def _labels(rows: Rows, node: Expression) -> list[str] | None:
    if node.op != "C" and not rows.is_text(node):
        return None
    values = rows.categories(node)
    labels = sorted(values.categories[pd.unique(values.codes)])
    if len(labels) > MAX_PARAMETERS:
        raise rows.source.fault(
            f"has more than {MAX_PARAMETERS} categories, which is the limit; group them or remove "
            "the term",
            column=node.columns()[0].value,
        )
    return labels


def summarise(
    shard: Shard,
    node: Expression,
    constants: Mapping[Expression, Any],
    summary: Callable[..., R],
    *args: Any,
) -> R:
    shard.rows.constants = constants
    return summary(shard.rows.numbers(node), read_weights(shard.model, shard.rows), *args)


def become_encoded(executor: Executor, owner: int, design: Design) -> None:
    shard = executor.owned(owner, Shard)
    rows, model = shard.rows, replace(shard.model, family=design.family)
    rows.constants = design.constants
    encoded, notes = encode(model, design, rows)
    encoded = replace(encoded, observations=encoded.observations.moved(spilled))
    executor.held[owner] = EncodedShard(
        name=shard.piece.name,
        model=model,
        columns=design.names,
        rows=encoded,
        rows_read=len(rows),
        notes=(*shard.notes, *notes),
        split_by=shard.piece.split[0] if shard.piece.split else None,
    )
