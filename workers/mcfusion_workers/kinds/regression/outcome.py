"""A model's left-hand side, checked against its family."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcfusion_core.glm.family import require_counts
from mcfusion_core.numerics.arrays import Mask, Vector
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.expressions import Expression
from mcfusion_workers.kinds.regression.model import RegressionModel
from mcfusion_workers.kinds.regression.rows import Rows
from mcfusion_workers.kinds.regression.slips.outcomes import refuse_miswritten

_ANSWERS = {"yes": "no", "y": "n", "true": "false", "t": "f"}


@dataclass(frozen=True)
class _Column:
    rows: Rows
    node: Expression
    values: Vector
    has_trials: bool = False

    def require(self, good: Mask, demand: str) -> None:
        self.rows.require(good, self.values, self.node, demand)


def read_outcome(model: RegressionModel, rows: Rows) -> tuple[Vector, Vector, list[str]]:
    """The outcome and the number of trials in each row, and how words were read."""
    values, notes = _values(model.outcome, rows)
    outcome = _Column(rows, model.outcome, values, bool(model.failures or model.trials))
    refuse_miswritten(model, rows, values)
    model.family.check_outcome(outcome)
    trials = np.ones(len(rows))
    if model.failures:
        trials = values + _counts(rows, model.failures)
    if model.trials:
        trials = _counts(rows, model.trials)
        outcome.require(values <= trials, "is more than the row's trials; correct it")
    return values, trials, notes


def _counts(rows: Rows, node: Expression) -> Vector:
    column = _Column(rows, node, rows.numbers(node))
    require_counts(column)
    return column.values


def _values(node: Expression, rows: Rows) -> tuple[Vector, list[str]]:
    if not len(rows) or node.op != "column":
        return rows.numbers(node), []
    if not rows.is_text(node):
        is_boolean = rows.frame[node.key].dtype == "boolean"
        return rows.numbers(node), [_reading(node, "true")] if is_boolean else []
    labels = rows.categories(node).remove_unused_categories()
    words = [label.casefold() for label in labels.categories]
    pairs = {word: yes for yes, no in [*_ANSWERS.items(), ("1", "0")] for word in (yes, no)}
    if (codes := rows.codes(node)) and not {label.casefold() for label in codes} <= pairs.keys():
        meanings = ", ".join(f"{quoted(label)} is {codes[label]:g}" for label in [*codes][:12])
        return rows.numbers(node), [f"In the outcome {quoted(node.value)}, {meanings}."]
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
