"""A model's left-hand side, checked against its family."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mcfusion_core.families.cox import Cox
from mcfusion_core.glm.outcomes import (
    Censored,
    CensoredTimes,
    Counts,
    Levels,
    Numbers,
    Successes,
    Survival,
)
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.dialects import means_censored
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.grouping import canonical_label
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.owner.rows import Rows

# Beyond this a float no longer counts in ones.
_LARGEST_WEIGHT = 2.0**53
_ANSWERS = {"yes": "no", "y": "n", "true": "false", "t": "f"}
_COMPETING = ", or list competing risks under `causes`"
_SIDES = {"left": -1, "none": 0, "right": 1, "-1": -1, "0": 0, "1": 1}


def read_outcome(model: RegressionModel, design: Design, rows: Rows) -> tuple[Numbers, list[str]]:
    """Of the kind that the family takes, with notes on how words were read."""
    kind, node = model.family.outcome, model.outcome
    if issubclass(kind, Levels):
        return kind(rows.input(design, node).astype(float)), []
    if isinstance(model.family, Cox) and model.family.causes:
        return _survival(model, rows, _causes(model.family, node, rows)), []
    values, notes = _values(node, rows, _COMPETING if model.family.is_partial else "")
    outcome: Numbers
    if issubclass(kind, Survival):
        node, outcome = model.times[-1], _survival(model, rows, values)
    elif issubclass(kind, CensoredTimes):
        outcome = _intervals(model, rows) if model.has_intervals else _times(model, rows, values)
    elif model.censoring:
        side = _sides(model.censoring, rows)
        outcome = Censored(
            values, np.where(side < 0, -np.inf, values), np.where(side > 0, np.inf, values)
        )
    elif issubclass(kind, Successes):
        outcome = kind(values, _trials(model, rows, values))
    else:
        outcome = kind(_counts(rows, node, values) if kind is Counts else values)
    for demand, good in model.family.demands(outcome).items():
        rows.require(good, outcome.values, node, demand)
    return outcome, notes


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


def _survival(model: RegressionModel, rows: Rows, event: Vector) -> Survival:
    test = f"{model.outcome.text} == 0" if means_censored(model.outcome.text) else "status == 2"
    cure = f"say which value is the event, as in {quoted(f'Surv(time, {test})')}"
    cure += _COMPETING if model.family.is_partial else ""
    demand = f"is not 0 (censored) or 1 (an event); {cure}"
    codes = range(model.family.predictor_count + 1)
    rows.require(np.isin(event, codes), event, model.outcome, demand)
    times = [rows.numbers(node) for node in model.times]
    for time, node in zip(times, model.times, strict=True):
        rows.require(
            time >= 0, time, node, "is negative; measure times from the start of follow-up"
        )
    start, stop = times if len(times) == 2 else (np.full(len(rows), -np.inf), *times)
    cure = "correct or remove the row, and check that the order is `Surv(start, stop, event)`"
    rows.require(stop > start, stop, model.times[-1], f"is not after the row's start; {cure}")
    return Survival(stop, start, event)


def _causes(family: Cox, node: Expression, rows: Rows) -> Vector:
    """Each row's cause by its number from 1, or 0 if it is censored."""
    if not len(rows):
        return np.zeros(0)
    none = [family.censored] if family.censored else ["censored", "0"]
    known = dict.fromkeys(none, 0) | {cause: k + 1 for k, cause in enumerate(family.causes)}
    known = {canonical_label(label): number for label, number in known.items()}
    labels = rows.categories(Expression("C", (node,), (), node.text))
    numbers = [known.get(canonical_label(label), np.nan) for label in labels.categories]
    causes: Vector = np.array(numbers, float)[labels.codes]
    demand = f"is not among `causes`, nor {quoted(none[0])}; add it there, or name it as `censored`"
    rows.require(~np.isnan(causes), labels, node, demand)
    return causes


def _times(model: RegressionModel, rows: Rows, event: Vector) -> CensoredTimes:
    y = _survival(model, rows, event)
    demand = (
        "is not above zero, as a time must be for its log; remove the row if it has no follow-up, "
        'or say that its event came before some time, with `Surv(lower, upper, type="interval2")`'
    )
    rows.require(y.values > 0, y.values, model.times[-1], demand)
    return CensoredTimes(y.values, y.values, np.where(event, y.values, np.inf), y.start.clip(0))


def _intervals(model: RegressionModel, rows: Rows) -> CensoredTimes:
    lower, upper = np.zeros(len(rows)), np.full(len(rows), np.inf)
    for end, node in zip((lower, upper), model.times, strict=True):
        given = rows.has_value(node)
        end[given] = rows.where(given).numbers(node)
        demand = (
            "is negative; measure times from the start of follow-up, and leave an open end empty"
        )
        rows.require(end >= 0, end, node, demand)
    first, second = model.times
    rows.require(upper > 0, upper, second, "is not above zero; if the end is open, leave it empty")
    demand = f"is below the row's {quoted(first.text)}; correct it, or the order of `Surv`'s ends"
    rows.require(upper >= lower, upper, second, demand)
    demand = "and an open upper end say nothing of the time; remove the row"
    rows.require((lower > 0) | (upper < np.inf), lower, first, demand)
    middle = np.where(upper < np.inf, (lower + upper) / 2, lower)
    return CensoredTimes(middle, np.where(lower > 0, lower, -np.inf), upper, np.zeros(len(rows)))


def with_open_ends(model: RegressionModel, frame: pd.DataFrame) -> pd.DataFrame:
    """R's users write `-Inf` or `Inf` for an interval's open end, which is the same as none."""
    for node, infinity in zip(model.times, (-np.inf, np.inf), strict=False):
        if node in model.open_columns:
            frame = frame.assign(**{node.key: frame[node.key].mask(frame[node.key] == infinity)})
    return frame


def _sides(node: Expression, rows: Rows) -> Vector:
    """−1 where the outcome is below the value that was recorded, and 1 where it is above."""
    given: Vector | pd.Categorical
    sides: Vector
    if rows.is_text(node):
        given = rows.categories(node)
        known = {label.casefold(): code for label, code in rows.codes(node).items()} | _SIDES
        sides = np.array([known.get(x.casefold(), np.nan) for x in given.categories])[given.codes]
    else:
        given = sides = rows.numbers(node)
    demand = "is not `left`, `none` or `right`, nor -1, 0 or 1; say how the row is censored"
    rows.require(np.isin(sides, (-1, 0, 1)), given, node, demand)
    return sides


def _trials(model: RegressionModel, rows: Rows, successes: Vector) -> Vector:
    _refuse_miswritten(model, rows, successes)
    if (node := model.failures or model.trials) is None:
        cure = "recode it, or for counts use `binomial` with `cbind(successes, failures)`"
        rows.require(np.isin(successes, (0, 1)), successes, model.outcome, f"is not 0 or 1; {cure}")
        return np.ones(len(rows))
    _counts(rows, model.outcome, successes)
    trials = _counts(rows, node, rows.numbers(node)) + (successes if model.failures else 0)
    demand = "is more than the row's trials; correct it"
    rows.require(successes <= trials, successes, model.outcome, demand)
    return trials


def _counts(rows: Rows, node: Expression, values: Vector) -> Vector:
    whole = (values >= 0) & (values == np.floor(values))
    rows.require(whole, values, node, "is not a count; give whole numbers from 0 up")
    return values


def _values(node: Expression, rows: Rows, other_cure: str) -> tuple[Vector, list[str]]:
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
        f'is not a number, yes or no; correct it, or name the event: `{node.value} == "..."`'
        + other_cure,
    )
    ones = np.array([pairs[word] == word for word in words], dtype=float)
    answers = sorted({pairs[word] for word in words} - {"1"})
    return ones[labels.codes], [_reading(node, yes) for yes in answers]


def _reading(node: Expression, yes: str) -> str:
    return f"In the outcome {quoted(node.value)}, `{yes}` is 1 and `{_ANSWERS[yes]}` is 0."


def _refuse_miswritten(model: RegressionModel, rows: Rows, values: Vector) -> None:
    """Common ways to miswrite successes, each with its own cure."""
    node, whole = model.outcome, values == np.floor(values)
    if model.failures or np.isin(values, (0, 1)).all():
        return
    left, right = (part.text for part in (node.args if len(node.args) == 2 else (node, node)))
    good = whole if model.trials else np.isin(values, (0, 1))
    family = "" if model.family.outcome is Successes else " with the family `binomial`"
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
    if model.weights and "cbind" in cure:
        cure += f"; and if {quoted(model.weights.text)} holds the trials, remove `weights`"
    rows.require(good, values, node, f"is not {'a count' if model.trials else '0 or 1'}; {cure}")
