"""A model's left-hand side, checked against its family."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcfusion_core.glm.binary import Successes
from mcfusion_core.glm.family import LevelledFamily, require_counts
from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.owner.rows import Rows

# Beyond this a float no longer counts in ones.
_LARGEST_WEIGHT = 2.0**53
_ANSWERS = {"yes": "no", "y": "n", "true": "false", "t": "f"}


@dataclass(frozen=True)
class _Column:
    rows: Rows
    node: Expression
    values: Vector
    has_trials: bool = False

    def require(self, good: Mask, demand: str) -> None:
        self.rows.require(good, self.values, self.node, demand)


def read_outcome(
    model: RegressionModel, design: Design, rows: Rows
) -> tuple[Matrix, Vector, list[str]]:
    """The outcome and the number of trials in each row, and how words were read.

    A survival outcome has the columns start, stop and event.
    """
    if isinstance(model.family, LevelledFamily):
        return rows.input(design, model.outcome).astype(float), np.ones(len(rows)), []
    values, notes = _values(model.outcome, rows)
    outcome = _Column(rows, model.outcome, values, bool(model.failures or model.trials))
    _refuse_miswritten(model, rows, values)
    model.family.check_outcome(outcome)
    trials = np.ones(len(rows))
    if model.failures:
        trials = values + _counts(rows, model.failures)
    if model.trials:
        trials = _counts(rows, model.trials)
        outcome.require(values <= trials, "is more than the row's trials; correct it")
    if model.times:
        values = np.column_stack([*_times(model.times, rows), values])
    return values, trials, notes


def read_weights(model: RegressionModel, rows: Rows) -> Vector:
    """How many identical rows each stands for."""
    if model.weights is None:
        return np.ones(len(rows))
    values = rows.numbers(model.weights)
    rows.require(
        (values >= 0) & (values <= _LARGEST_WEIGHT) & (values == np.floor(values)),
        values,
        model.weights,
        "is not a frequency; `weights` counts identical rows, so give whole numbers from 0 up",
    )
    return values


def _times(nodes: Sequence[Expression], rows: Rows) -> tuple[Vector, Vector]:
    *entry, stop = (_Column(rows, node, rows.numbers(node)) for node in nodes)
    for time in (*entry, stop):
        time.require(time.values >= 0, "is negative; measure times from the start of follow-up")
    if not entry:
        return np.full(len(rows), -np.inf), stop.values
    stop.require(
        stop.values > entry[0].values,
        "is not after the row's start; correct or remove the row, and check that the order is "
        "`Surv(start, stop, event)`",
    )
    return entry[0].values, stop.values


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
        f'is not a number, yes or no; correct it, or name the event: `{node.value} == "..."`',
    )
    ones = np.array([pairs[word] == word for word in words], dtype=float)
    answers = sorted({pairs[word] for word in words} - {"1"})
    return ones[labels.codes], [_reading(node, yes) for yes in answers]


def _reading(node: Expression, yes: str) -> str:
    return f"In the outcome {quoted(node.value)}, `{yes}` is 1 and `{_ANSWERS[yes]}` is 0."


def _refuse_miswritten(model: RegressionModel, rows: Rows, values: Vector) -> None:
    """The family would refuse these too, but cannot see the formula to say how to write it."""
    node, whole = model.outcome, values == np.floor(values)
    if not isinstance(model.family, Successes) or model.failures or np.isin(values, (0, 1)).all():
        return
    left, right = (part.text for part in (node.args if len(node.args) == 2 else (node, node)))
    good = whole if model.trials else np.isin(values, (0, 1))
    family = "" if model.family.takes_trials else " with the family `binomial`"
    if node.op == "divide":
        cure = f"write {quoted(f'cbind({left}, {right} - {left}) ~')}{family}, without `trials`"
    elif model.trials and values.max() <= 100 and values.min() >= 0:
        share = node.text if values.max() <= 1 else f"{node.text} / 100"
        count = f"floor({share} * {model.trials.text} + 0.5) ~"
        cure = f"if it is a share of the trials, count the successes with {quoted(count)}"
    elif model.trials:
        return
    elif node.op == "add":
        cure = f"for successes and failures write {quoted(f'cbind({left}, {right}) ~')}{family}"
    elif codes := rows.codes(node):
        event = f'{node.text} == "{[*codes][-1]}" ~'
        cure = f"name the event by its label, as in {quoted(event)}"
    elif len(distinct := np.unique(values)) == 2 and whole.all() and 0 not in distinct:
        cure = f"name the event, as in {quoted(f'{node.text} == {distinct[1]:g} ~')}"
    elif values.min() >= 0 and values.max() <= 1:
        cure = f"a proportion needs its counts: write `cbind(successes, failures) ~`{family}"
    else:
        return
    rows.require(good, values, node, f"is not {'a count' if model.trials else '0 or 1'}; {cure}")
