"""A model's left-hand side, checked against its family."""

from __future__ import annotations

import numpy as np

from mcfusion_core.numerics.arrays import Mask, Vector
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.expressions import Expression
from mcfusion_workers.kinds.regression.model import FAMILIES, RegressionModel
from mcfusion_workers.kinds.regression.rows import Rows

_ANSWERS = {"yes": "no", "y": "n", "true": "false", "t": "f"}


def read_outcome(model: RegressionModel, rows: Rows) -> tuple[Vector, Vector, list[str]]:
    """The outcome and the number of trials in each row, and how words were read."""
    node = model.outcome
    values, notes = _values(node, rows)
    trials = np.ones(len(rows))
    if FAMILIES[model.family].link == "identity":
        return values, trials, notes
    if FAMILIES[model.family].link == "log" or model.failures or model.trials:
        _require_counts(rows, node, values)
    else:
        cure = "recode it, or for counts use `binomial` with `cbind(successes, failures)`"
        rows.require((values == 0) | (values == 1), values, node, f"is not 0 or 1; {cure}")
    if model.failures:
        trials = values + _require_counts(rows, model.failures, rows.numbers(model.failures))
    if model.trials:
        trials = _require_counts(rows, model.trials, rows.numbers(model.trials))
        rows.require(values <= trials, values, node, "is more than the row's trials; correct it")
    return values, trials, notes


def _require_counts(rows: Rows, node: Expression, values: Vector) -> Vector:
    whole: Mask = (values >= 0) & (values == np.floor(values))
    rows.require(whole, values, node, "is not a count; give whole numbers from 0 up")
    return values


def _values(node: Expression, rows: Rows) -> tuple[Vector, list[str]]:
    if not len(rows) or node.op != "column":
        return rows.numbers(node), []
    if not rows.is_text(node):
        is_boolean = rows.frame[node.key].dtype == "boolean"
        return rows.numbers(node), [_reading(node, "true")] if is_boolean else []
    labels = rows.categories(node).remove_unused_categories()
    words = [label.casefold() for label in labels.categories]
    pairs = {word: yes for yes, no in [*_ANSWERS.items(), ("1", "0")] for word in (yes, no)}
    rows.require(
        np.isin(words, list(pairs))[labels.codes],
        labels,
        node,
        f'is not a number, yes or no; correct it, or name the event: `{node.value} == "..." ~`',
    )
    ones = np.array([pairs[word] == word for word in words], dtype=float)
    answers = sorted({pairs[word] for word in words} - {"1"})
    return ones[labels.codes], [_reading(node, yes) for yes in answers]


def _reading(node: Expression, yes: str) -> str:
    return f"In the outcome {quoted(node.value)}, `{yes}` is 1 and `{_ANSWERS[yes]}` is 0."
