"""The `Profile` of an owner's rows."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import logsumexp

from mcfusion_core.checks import Check
from mcfusion_core.errors import InvalidInput
from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.numerics.arrays import Mask, Vector
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.formula.expressions import RESCALINGS, TESTS, Expression
from mcfusion_workers.kinds.regression.formula.grouping import folded, marks_of_missing
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.owner.rows import Rows
from mcfusion_workers.kinds.regression.profiles import (
    CHECKSUM_MODULUS,
    FEW_VALUES,
    Checksums,
    NumberSummary,
    OffsetSummary,
    Profile,
)
from mcfusion_workers.kinds.shards.messages import Piece

# Numbers that people type where there is no value.
_LONG_CODES = [
    *(int(digit * length) for digit in "789" for length in range(2, 10)),
    *(10**length - less for length in range(2, 10) for less in (2, 3)),
    *(99.9, 99.99, 999.9, 999.99, 9999.9),
]
_SENTINELS = np.array([-1, -7, -8, -9, 8, 9, *_LONG_CODES, *(-code for code in _LONG_CODES)])
# A tested column with more may hold names or free text, which stay with their owner.
_MOST_TESTED_LABELS = 30


def profile_of(
    piece: Piece, model: RegressionModel, rows: Rows, rows_read: int, min_cell: int
) -> Profile:
    tested, factors = model.tested_texts, model.factor_columns
    filled = {x: rows.where(rows.has_value(x)) for x in model.open_columns}
    columns = [x for x in model.columns if len(filled.get(x, rows)) and x != model.weights]
    as_numbers = [x for x in columns if not (rows.is_text(x) and (x in tested or x in factors))]
    value_labels = {node.key: found for node in as_numbers if (found := rows.codes(node))}
    outcome, failures = (_values(rows, node) for node in (model.outcome, model.failures))
    trials = (
        _values(rows, model.trials) if outcome is None or failures is None else outcome + failures
    )
    return Profile(
        table=rows.source.name,
        part=piece.name if piece.split else None,
        rows=len(rows),
        rows_read=rows_read,
        warnings=(*rows.frame.attrs.get("warnings", ()), *_missed_thresholds(model, rows)),
        labels={
            node.key: _label_counts(rows, node, None if node in factors else tested[node])
            for node in columns
            if node not in as_numbers
        },
        value_labels=value_labels,
        numbers={
            node.key: _summary(
                filled.get(node, rows).numbers(node), min_cell, node.value in model.effect_columns
            )
            for node in as_numbers
            if node.op == "column" and (node.key in value_labels or not rows.is_text(node))
        },
        logical=[node.key for node in columns if rows.column(node).dtype == "boolean"],
        events=int(outcome.sum()) if model.outcome.op in TESTS and outcome is not None else None,
        within_failures=outcome is not None
        and failures is not None
        and bool((outcome <= failures).all()),
        weights_are_trials=_are_trials(_values(rows, model.weights), trials),
        offset=_offset_summary(_values(rows, model.unlogged_offset), outcome, min_cell),
        checksums=checksums(model, rows),
    )


def _missed_thresholds(model: RegressionModel, rows: Rows) -> Iterator[str]:
    """A column that was once float32 has 5.69999981 for 5.7, and its type no longer shows why."""
    for test in (node for node in model.nodes if node.op in TESTS):
        sides = {"column" if x.columns() else "number": x for x in test.args}
        if len(sides) < 2 or sides["column"].op != "column" or rows.is_text(sides["column"]):
            continue
        values, numbers = (_values(rows, sides[side]) for side in ("column", "number"))
        if values is None or numbers is None or not len(rows) or abs(numbers[0]) > 1e6:
            continue
        typed, widened = float(numbers[0]), float(np.float32(numbers[0]))
        pair = (widened, typed) if test.args[0] is sides["column"] else (typed, widened)
        compare = getattr(np, test.op)
        is_missed = compare(*pair) != compare(typed, typed)
        # Text keeps 15 digits of it.
        if is_missed and np.isclose(values[values != typed], widened, rtol=1e-14, atol=0).any():
            yield Check.SINGLE_PRECISION.finding(
                f"{quoted(test.text)} does not take {widened:.10g} for {typed:g}, though that is "
                "how single precision stores it. If they are one value, round the column."
            )


def _values(rows: Rows, node: Expression | None) -> Vector | None:
    """None where they cannot be had yet, or where the error is better raised later."""
    if node is None or any(inner.op in (*RESCALINGS, "C") for inner in node.walk()):
        return None
    try:
        return rows.numbers(node)
    except InvalidInput:
        return None


def _are_trials(weights: Vector | None, trials: Vector | None) -> bool:
    if weights is None or trials is None:
        return False
    return bool((weights == trials).all() and (weights > 1).any())


def _label_counts(rows: Rows, node: Expression, texts: list[str] | None) -> dict[str, int]:
    values = rows.categories(node)
    tally = np.bincount(values.codes, minlength=len(values.categories))
    counts = Counter({str(values.categories[k]): int(tally[k]) for k in np.flatnonzero(tally)})
    if texts is None or len(values.categories) <= _MOST_TESTED_LABELS:
        return dict(counts.most_common(MAX_PARAMETERS))
    wanted = {*map(folded, texts), *map(folded, marks_of_missing(counts, words=True))}
    return {label: count for label, count in counts.items() if folded(label) in wanted}


def _summary(values: Vector, min_cell: int, with_values: bool = False) -> NumberSummary:
    """A code that fewer than `min_cell` rows have counts as a plain value."""
    distinct, counts = np.unique(values, return_counts=True)

    def tally(chosen: Mask | slice) -> dict[str, int]:
        names = (f"{value + 0:.10g}" for value in distinct[chosen])
        return dict(zip(names, counts[chosen].tolist(), strict=True))

    whole, special = bool((distinct == np.floor(distinct)).all()), np.zeros(len(distinct), bool)
    # `np.isin` would sort the values twice more.
    nearest = distinct.searchsorted(_SENTINELS).clip(max=len(distinct) - 1)
    special[nearest[distinct[nearest] == _SENTINELS]] = True
    special &= counts >= min_cell
    special &= not 0 < counts[~special].sum() < min_cell
    small = whole and distinct[0] >= -1 and distinct[-1] <= FEW_VALUES and counts.min() >= min_cell
    few = len(distinct) <= FEW_VALUES and counts.min() >= min_cell
    plain, weights = distinct[~special], counts[~special]
    # The values that have so many rows at or beyond them.
    ends = weights.cumsum().searchsorted([min_cell, weights.sum() - min_cell + 1])
    mean = float(plain @ weights / max(weights.sum(), 1))
    return NumberSummary(
        count=int(weights.sum()),
        mean=_blurred(mean),
        squares=_blurred(float((plain - mean) ** 2 @ weights)),
        lower=-_rounded_up(-plain[ends[0]]) if weights.sum() >= min_cell else 0.0,
        upper=_rounded_up(plain[ends[1]]) if weights.sum() >= min_cell else 0.0,
        distinct=len(plain),
        whole=whole,
        sentinels=tally(special),
        codes=tally(slice(None)) if small else None,
        numbers_rows=whole and len(distinct) == len(values),
        values=distinct.tolist() if with_values and few else None,
    )


def _blurred(value: float) -> float:
    return float(f"{value:.9g}")


def _rounded_up(value: float) -> float:
    if abs(value) < 1e-300:
        return 0.0
    unit = 10.0 ** math.floor(math.log10(abs(value)))
    return math.ceil(value / unit) * unit


def _offset_summary(
    offset: Vector | None, outcome: Vector | None, min_cell: int
) -> OffsetSummary | None:
    if offset is None or outcome is None or not len(offset):
        return None
    given, events = offset[offset > 0], outcome[offset > 0]
    gain = 0.0
    if events.sum() > 0:
        logged = np.log(given)
        gain = events @ (logged - logsumexp(logged) - given + logsumexp(given))
        gain /= max(1.0, events.var() / events.mean())
    return OffsetSummary(_summary(offset, min_cell), _blurred(gain))


def checksums(model: RegressionModel, rows: Rows) -> Checksums:
    hashes = np.zeros(len(rows), dtype=np.uint64)
    for node in sorted(model.columns, key=lambda node: node.key):
        # A copy of a file differs from it in the column that holds the file's name.
        if node.value != model.site_column:
            hashes = pd.util.hash_array(hashes ^ _cell_hashes(rows, node))
    return Checksums(
        total=int(hashes.sum()) % CHECKSUM_MODULUS,
        parity=int(np.bitwise_xor.reduce(hashes)) % CHECKSUM_MODULUS,
        distinct_rows=len(pd.unique(hashes[:10_000])),
    )


def _cell_hashes(rows: Rows, node: Expression) -> NDArray[np.uint64]:
    hashes: NDArray[np.uint64]
    if rows.is_text(node):
        labels = rows.categories(node)
        # The last is for an open end, whose code is −1.
        texts = np.array([*map(str, labels.categories.to_numpy()), ""], dtype=object)
        hashes = pd.util.hash_array(texts, categorize=False)[labels.codes]
    else:
        # Files differ in a number's last digits, and zero would hash to zero.
        with np.errstate(over="ignore"):
            short = rows.column(node).to_numpy(dtype=float).astype(np.float32) + np.float32(0)
        hashes = pd.util.hash_array(short) + np.uint64(1)
    return hashes
