"""Outcomes of events and trials that are not written as they were meant."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from mcfusion_core.glm.binary import Successes
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.model import RegressionModel
from mcfusion_workers.kinds.regression.rows import Rows
from mcfusion_workers.kinds.regression.slips.sites import Survey

_TRIALS = re.compile(r"n|size|denom(inator)?|(n[ _.]?)?(totals?|trials?)", re.IGNORECASE)


def check(survey: Survey) -> Iterator[str]:
    for model in survey.models:
        own = [x for x in survey.profiles if x.model.outcome == model.outcome]
        rows, events = sum(x.rows for x in own), sum(x.events or 0 for x in own)
        if all(x.events is not None for x in own) and events in (0, rows):
            yield (
                f"The outcome {quoted(model.outcome.text)} is {str(events > 0).lower()} in every "
                "row; check how the column is coded."
            )
        second = model.failures.text if model.failures else ""
        if _TRIALS.fullmatch(second) and all(x.within_failures for x in own):
            first = model.outcome.text
            yield (
                f"`cbind` takes successes and failures, but {quoted(second)} looks like the number "
                f"of trials; if so, write {quoted(f'cbind({first}, {second} - {first})')}."
            )


def refuse_miswritten(model: RegressionModel, rows: Rows, values: Vector) -> None:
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
