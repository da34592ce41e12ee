"""What an owner tells the coordinator about its columns. No measured value is among it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from mcfusion_core.errors import InvalidInput
from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.numerics.arrays import Vector
from mcfusion_workers.kinds.regression.formula.expressions import RESCALINGS, Expression
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.formula.spelling import folded, marks_of_missing
from mcfusion_workers.kinds.regression.owner.hashes import RowHashes, hash_rows
from mcfusion_workers.kinds.regression.owner.pieces import Piece
from mcfusion_workers.kinds.regression.owner.rows import Rows, compared_text

# Numbers that people type where there is no value.
_LONG_CODES = [
    *(int(digit * length) for digit in "789" for length in range(2, 10)),
    *(10**length - less for length in range(2, 10) for less in (2, 3)),
    *(99.9, 99.99, 999.9, 999.99, 9999.9),
]
SENTINELS = np.array([-1, -7, -8, -9, 8, 9, *_LONG_CODES, *(-code for code in _LONG_CODES)])
FEW_VALUES = 10
# A tested column with more may hold names or free text, which stay with their owner.
_MOST_TESTED_LABELS = 30
_TESTS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
_UNLOGGED = ("column", "literal", "multiply", "divide", "add", "subtract")


@dataclass(frozen=True)
class NumberSummary:
    """Of the values that are not `SENTINELS`, but for the last three fields."""

    count: int
    mean: float
    squares: float
    """About the mean."""
    lower: float
    upper: float
    """The least and the greatest, rounded outwards to one digit."""
    distinct: int
    whole: bool
    sentinels: Mapping[float, int]
    codes: Mapping[int, int] | None
    """The count of each value, if all are whole numbers from -1 to `FEW_VALUES`."""
    numbers_rows: bool
    """Each row has a whole number of its own."""


@dataclass(frozen=True)
class OffsetSums:
    """Enough to compare a constant rate with the offset o, and with log o."""

    offset: NumberSummary
    outcome: NumberSummary
    events: float
    weighted: tuple[float, float]
    """Σ y o and Σ y log o."""
    log_exposure: tuple[float, float]
    """log Σ exp(o) and log Σ o."""


@dataclass(frozen=True)
class Profile:
    model: RegressionModel
    table: str
    part: str | None
    """The shard's name, if its rows share a value of `split_by`."""
    rows: int
    warnings: Sequence[str]
    """From reading the table."""
    labels: Mapping[Expression, Counter[str]]
    """For each column of text that is a factor or is tested, the rows with each label."""
    codes: Mapping[Expression, Mapping[str, float]]
    """For each column whose value labels are used as numbers."""
    numbers: Mapping[Expression, NumberSummary]
    events: int | None
    """The rows in which the outcome is true, if it is a test."""
    within_failures: bool
    """Under `cbind`, no row has more successes than failures."""
    offset: OffsetSums | None
    hashes: RowHashes


def profile_of(piece: Piece, model: RegressionModel, rows: Rows) -> Profile:
    tested, factors = tested_texts(model), factor_columns(model)
    columns = [node for node in model.columns if len(rows) and node != model.weights]
    as_numbers = [x for x in columns if not (rows.is_text(x) and (x in tested or x in factors))]
    codes = {node: found for node in as_numbers if (found := rows.codes(node))}
    outcome, failures = (_values(rows, node) for node in (model.outcome, model.failures))
    is_test = model.outcome.op in _TESTS
    return Profile(
        model=model,
        table=rows.source.name,
        part=piece.name if piece.split else None,
        rows=len(rows),
        warnings=rows.frame.attrs.get("warnings", ()),
        labels={
            node: _label_counts(rows, node, None if node in factors else tested[node])
            for node in columns
            if node not in as_numbers
        },
        codes=codes,
        numbers={
            node: _summary(rows.numbers(node))
            for node in as_numbers
            if node.op == "column" and (node in codes or not rows.is_text(node))
        },
        events=int(outcome.sum()) if is_test and outcome is not None else None,
        within_failures=outcome is not None
        and failures is not None
        and bool((outcome <= failures).all()),
        offset=_offset_sums(model, rows, outcome),
        hashes=hash_rows(model, rows),
    )


def tested_texts(model: RegressionModel) -> dict[Expression, list[str]]:
    """For each column, the texts that the formula compares it with."""
    texts: dict[Expression, list[str]] = {}
    for column, text in filter(None, map(compared_text, model.nodes)):
        texts[column] = list(dict.fromkeys([*texts.get(column, ()), text]))
    return texts


def factor_columns(model: RegressionModel) -> list[Expression]:
    """The columns that are terms, or an outcome with levels, as they stand or inside `C`."""
    nodes = (node.args[0] if node.op == "C" else node for node in model.labelled)
    return [node for node in nodes if node.op in ("column", "label")]


def _values(rows: Rows, node: Expression | None) -> Vector | None:
    """None where they cannot be had yet, or where the error is better raised later."""
    if node is None or any(inner.op in (*RESCALINGS, "C") for inner in node.walk()):
        return None
    try:
        return rows.numbers(node)
    except InvalidInput:
        return None


def _label_counts(rows: Rows, node: Expression, texts: list[str] | None) -> Counter[str]:
    values = rows.categories(node)
    tally = np.bincount(values.codes, minlength=len(values.categories))
    counts = Counter({str(values.categories[k]): int(tally[k]) for k in np.flatnonzero(tally)})
    if texts is None or len(values.categories) <= _MOST_TESTED_LABELS:
        return Counter(dict(counts.most_common(MAX_PARAMETERS)))
    wanted = {*map(folded, texts), *map(folded, marks_of_missing(counts, words=True))}
    return Counter({label: n for label, n in counts.items() if folded(label) in wanted})


def _summary(values: Vector) -> NumberSummary:
    distinct, counts = np.unique(values, return_counts=True)
    whole, special = bool((distinct == np.floor(distinct)).all()), np.zeros(len(distinct), bool)
    # `np.isin` would sort the values twice more.
    nearest = distinct.searchsorted(SENTINELS).clip(max=len(distinct) - 1)
    special[nearest[distinct[nearest] == SENTINELS]] = True
    small = whole and distinct[0] >= -1 and distinct[-1] <= FEW_VALUES
    plain, weights = distinct[~special], counts[~special]
    mean = float(plain @ weights / max(weights.sum(), 1))
    return NumberSummary(
        count=int(weights.sum()),
        mean=_blurred(mean),
        squares=_blurred(float((plain - mean) ** 2 @ weights)),
        lower=-_rounded_up(-plain[0]) if len(plain) else math.inf,
        upper=_rounded_up(plain[-1]) if len(plain) else -math.inf,
        distinct=len(plain),
        whole=whole,
        sentinels=dict(zip(distinct[special].tolist(), counts[special].tolist(), strict=True)),
        codes=dict(zip(map(int, distinct), counts.tolist(), strict=True)) if small else None,
        numbers_rows=whole and len(distinct) == len(values),
    )


def _blurred(value: float) -> float:
    return float(f"{value:.9g}")


def _rounded_up(value: float) -> float:
    if abs(value) < 1e-300:
        return 0.0
    unit = 10.0 ** math.floor(math.log10(abs(value)))
    return math.ceil(value / unit) * unit


def plain_offset(model: RegressionModel) -> Expression | None:
    """The offset that could be an exposure which was not logged."""
    offsets = [x for x in model.offsets if all(node.op in _UNLOGGED for node in x.walk())]
    has_exposure = model.family.link.name in ("log", "cloglog") and not model.times
    return offsets[0] if offsets and has_exposure else None


def _offset_sums(model: RegressionModel, rows: Rows, outcome: Vector | None) -> OffsetSums | None:
    if not len(rows) or outcome is None or (offset := _values(rows, plain_offset(model))) is None:
        return None
    summaries = _summary(offset), _summary(outcome)
    exposed, y = offset[offset > 0], outcome[offset > 0]
    weighted = float(y @ exposed), float(y @ np.log(exposed))
    totals = float(logsumexp(exposed)), float(logsumexp(np.log(exposed)))
    return OffsetSums(*summaries, float(y.sum()), weighted, totals)
