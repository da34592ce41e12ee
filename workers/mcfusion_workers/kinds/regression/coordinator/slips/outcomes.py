"""Outcomes that are turned round, counted twice, or used to predict themselves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from mcfusion_core.checks import Check
from mcfusion_core.text import quoted
from mcfusion_workers.io.tables.table import loosely
from mcfusion_workers.kinds.regression.coordinator.slips.survey import Survey
from mcfusion_workers.kinds.regression.formula.dialects import means_censored
from mcfusion_workers.kinds.regression.formula.expressions import TESTS, Expression
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.profiles import Profile


def findings(survey: Survey) -> Iterator[str]:
    for model in survey.models:
        profiles = [profile for other, profile in survey.owners if other.entry == model.entry]
        yield from _on_the_right(model)
        if model.times and model.outcome.op == "column":
            yield from _censoring_flag(model.outcome, profiles)
        doubled = sum(profile.rows for profile in profiles if profile.weights_are_trials)
        if model.weights and 2 * doubled > sum(profile.rows for profile in profiles):
            yield Check.TRIALS_AS_WEIGHTS.finding(
                f"The weights in {quoted(model.weights.text)} are the rows' trials, which the "
                "outcome counts already, so each trial counts many times and the posterior is too "
                "narrow; remove `weights`."
            )


def _censoring_flag(event: Expression, profiles: list[Profile]) -> Iterator[str]:
    codes = [pair for x in profiles for pair in x.value_labels.get(event.key, {}).items()]
    labels = [label for label, code in codes if code == 1]
    if not labels and loosely(event.value) == "cens":  # The event, in R's `gehan` and `GBSG2`.
        return
    if any(map(means_censored, labels or [event.value])):
        yield Check.CENSORING_FLAG.finding(
            f"`Surv` takes 1 for an event, but in {quoted(event.value)} it seems to mean that "
            f"there was none. If so, write {quoted(f'{event.value} == 0')}; if not, "
            f"{quoted(f'{event.value} == 1')}."
        )


def _on_the_right(model: RegressionModel) -> Iterator[str]:
    right = [*model.factors.values(), *model.offsets]
    right += [node for grouping in model.groupings for node in grouping.factors]
    # What is known when a row starts may be a predictor.
    used = _names(right) - _names(model.times[:-1])
    parts = [(node, True) for node in model.times[-1:]]
    parts += [(node, False) for node in (model.outcome, model.failures) if node]
    for part, is_time in parts:
        if _is_given_away(part, used, is_time):
            term = next(node for node in right if _names([node]) & _names([part]) & used)
            cure = (
                ". For an effect that changes with time, split the rows at set times, and write "
                "`Surv(start, stop, event) ~ x:C(period)`"
            )
            yield Check.OUTCOME_AS_PREDICTOR.finding(
                f"{quoted(term.text)} is computed from the outcome's {quoted(part.text)}, so it "
                f"predicts it whatever the truth; remove it{cure if is_time else ''}."
            )


def _is_given_away(node: Expression, used: set[str], is_time: bool) -> bool:
    """A change may be adjusted for its baseline, a rate for its base, and a time for its origin."""
    operands = [x for x in node.args if x.columns()]
    if not operands:
        return bool(_names([node]) & used)
    given = [_is_given_away(x, used, is_time) for x in operands]
    if node.op == "divide" or (is_time and node.op == "subtract"):
        return given[0]
    is_arithmetic = node.op in ("subtract", "multiply") or (node.op == "add" and not is_time)
    return all(given) if is_arithmetic or node.op in TESTS else any(given)


def _names(nodes: Sequence[Expression]) -> set[str]:
    return {loosely(column.value) for node in nodes for column in node.columns()}
