"""The values to which `analyses.effects` sets a column, from the owners' censuses."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.model.specification import ColumnValues
from mcfusion_core.text import natural_order, quoted, suggestion
from mcfusion_workers.kinds.regression.formula.expressions import TESTS, Expression, column
from mcfusion_workers.kinds.regression.formula.levels import Levels
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.profiles import FEW_VALUES, NumberSummary, Profile

_FIELD = "analyses.effects"
_JUMPS = {*TESTS, "C", "ceil", "floor", "floor_divide", "mod", "sign", "logical_and", "logical_or"}
_MOST_LEVELS, _GRID_STEPS = 50, 12
# In sds of the column: how far a curve reaches from the mean, and the step of a slope.
_REACH, _STEP = 2.0, 1e-7


def values_of(
    name: str,
    models: Sequence[RegressionModel],
    profiles: Sequence[Profile],
    levels: Mapping[Expression, Levels],
    constants: Mapping[Expression, Any],
) -> ColumnValues:
    node = column(name)
    for model in models:
        strata = model.strata.factors if model.strata else ()
        if any(x.value == name for factor in strata for x in factor.columns()):
            raise InvalidInput(
                f"{quoted(name)} is in `strata`, so its effect lies in the baseline hazards; "
                "compare its curves in survival.csv, or give it as an effect's `by`",
                _FIELD,
            )
        if name not in (known := [x.value for term in _terms(model) for x in term.columns()]):
            cure = suggestion(name, [*dict.fromkeys(known)])
            raise InvalidInput(f"{quoted(name)} is not a predictor in the formula; {cure}", _FIELD)
    nodes = [x for model in models for term in _terms(model) for x in term.walk()]
    users = [x for x in nodes if any(one.value == name for one in x.columns())]
    numbers = [one.numbers[node.key] for one in profiles if node.key in one.numbers]
    labels = {label for one in profiles for label in one.labels.get(node.key, ())}
    settings: dict[str, float | str] = {}
    factors = [x for x in users if x in levels and not (x.args[0] if x.op == "C" else x).args]
    if factor := next(iter(factors), None):
        spelt = {position: label for label, position in levels[factor].positions.items()}
        for position, level in enumerate(levels[factor].names):
            settings[level] = spelt[position]
    elif not numbers:
        settings = {label: label for label in sorted(labels, key=natural_order)}
    elif all(one.values is not None for one in numbers):
        values = sorted({value for one in numbers for value in one.values or ()})
        settings = {f"{x + 0:.10g}": x for x in values} if len(values) <= FEW_VALUES else {}
    if numbers and not settings:
        return _many_values(numbers, users, node, constants)
    if not 2 <= len(settings) <= _MOST_LEVELS:
        raise InvalidInput(
            f"an effect needs from 2 to {_MOST_LEVELS} values, and {quoted(name)} is known to have "
            f"{len(settings)}; choose another column",
            _FIELD,
        )
    return ColumnValues(settings)


def _terms(model: RegressionModel) -> list[Expression]:
    return [*model.factors.values(), *model.offsets]


def _many_values(
    numbers: Sequence[NumberSummary],
    users: Sequence[Expression],
    node: Expression,
    constants: Mapping[Expression, Any],
) -> ColumnValues:
    """The grid rests on the mean and sd, and on ranges that leave out a site's outermost rows."""
    parts = [(one.count, one.mean, one.squares) for one in numbers]
    parts += [(n, float(value), 0.0) for one in numbers for value, n in one.sentinels.items()]
    counts, means, squares = np.transpose(parts)
    mean = float(counts @ means / counts.sum())
    sd = math.sqrt((squares.sum() + counts @ (means - mean) ** 2) / counts.sum())
    ends = [end for one in numbers if one.count for end in (one.lower, one.upper)]
    ends += [float(value) for one in numbers for value in one.sentinels]
    lower, upper = max(mean - _REACH * sd, min(ends)), min(mean + _REACH * sd, max(ends))
    for spline in (constants.get(x) for x in users if node in x.args[:1]):
        if isinstance(spline, dict):
            lower, upper = max(lower, spline["lower_bound"]), min(upper, spline["upper_bound"])
    step = None if any(x.op in _JUMPS for x in users) else _STEP * sd
    return ColumnValues({}, _round_values(lower, upper) if lower < upper else [mean], step)


def _round_values(lower: float, upper: float) -> list[float]:
    least = (upper - lower) / _GRID_STEPS
    power = 10.0 ** math.floor(math.log10(least))
    step = next(size * power for size in (1, 2, 2.5, 5, 10) if size * power >= least)
    multiples = range(math.ceil(lower / step), math.floor(upper / step) + 1)
    return [float(f"{k * step:.12g}") for k in multiples]
