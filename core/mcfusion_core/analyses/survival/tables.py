"""The owners' curves and averages, pooled into the result's tables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from mcfusion_core.analyses.survival.observed import LifeTable, Observed
from mcfusion_core.analyses.survival.request import Average, Curve, Traced, TraceSurvival
from mcfusion_core.numerics.arrays import Cube, Mask, Vector
from mcfusion_core.results.contrasts import effect_rows, figures, with_contrasts
from mcfusion_core.results.document import Table
from mcfusion_core.text import listed, natural_order

_NO_BASELINE = "A baseline is withheld at this time, or its follow-up has ended."
_NO_SLOPE = "It has no slope, since the model jumps; see its curve."


@dataclass
class Tables:
    request: TraceSurvival
    times: Vector
    causes: Sequence[str]
    tables: dict[str, Table] = field(default_factory=lambda: defaultdict(list))

    def add_curves(self, curves: Sequence[Curve]) -> None:
        found = defaultdict(list)
        for curve in curves:
            found[curve.stratum, curve.group].append(curve)
        for key in sorted(found, key=lambda key: [*map(natural_order, key)]):
            parts = found[key]
            self._add_curve(*key, _pooled(parts, [x.fitted for x in parts]), self._observed(parts))

    def _observed(self, parts: Sequence[Curve]) -> Observed | None:
        tables = [x.observed for x in parts if isinstance(x.observed, LifeTable)]
        if len(tables) == len(parts):
            return LifeTable.pooled(tables).observe(self.times)
        alone = parts[0].observed
        return alone if len(parts) == 1 and isinstance(alone, Observed) else None

    def _add_curve(self, stratum: str, group: str, fitted: Cube, seen: Observed | None) -> None:
        def cell(values: Vector, known: Mask, time: int) -> float | None:
            return float(values[time]) if known[time] else None

        def count(values: Vector, known: Mask, time: int) -> int | None:
            return round(values[time]) if known[time] else None

        place = {"stratum": stratum or None, "group": group or None}
        for k, cause in enumerate(self.causes or [None]):
            for t, time in enumerate(self.times.tolist()):
                risk = seen and cell(seen.figures[k], seen.has_figures, t)
                self.tables["survival"].append(
                    {
                        **place,
                        "cause": cause,
                        "time": time,
                        "at_risk": seen and count(seen.at_risk, seen.has_at_risk, t),
                        "events": seen and count(seen.events[k], seen.has_events, t),
                        "observed": risk if cause or risk is None else 1 - risk,
                        **figures(fitted[:, k, t] if cause else 1 - fitted[:, k, t]),
                        "by_column": self.request.by,
                    }
                )
        for t, time in enumerate(self.times.tolist()):
            mean = seen and cell(seen.figures[-1], seen.has_figures, t)
            row = {**place, "time": time, "observed": mean, **figures(fitted[:, -1, t])}
            self.tables["restricted_means"].append(row)

    def add_effect(self, effect: int, replies: Mapping[str, Traced]) -> None:
        found: dict[str, dict[str, Average]] = defaultdict(dict)
        for name, reply in replies.items():
            for average in (x for x in reply.averages if x.effect == effect):
                found[average.level][name] = average
        for level in sorted(found, key=natural_order):
            parts = found[level]
            lacking = [x for x in replies if effect in replies[x].incomplete and x not in parts]
            note = f"Without any rows that {listed(lacking)} withheld." if lacking else None
            self._add_level([*parts.values()], note)

    def _add_level(self, parts: Sequence[Average], note: str | None) -> None:
        effect, level = self.request.effects[parts[0].effect], parts[0].level
        values, by = self.request.values[effect.of], (effect.by, level) if effect.by else None
        means = [_pooled(parts, x) for x in zip(*(part.means for part in parts), strict=True)]
        slope = _pooled(parts, [part.slope for part in parts])
        outcomes = [*enumerate(self.causes or [None]), (-1, None)]
        for (k, cause), (t, time) in product(outcomes, enumerate(self.times.tolist())):
            slopes, *settings = (x[:, k, t] if x.ndim == 3 else None for x in (slope, *means))
            quantities: Mapping[str, Vector | None] = {"slope": slopes}
            if values.levels:
                first, *differences = (x[:, k, t] for x in means)
                levels = [first, *(first + x for x in differences)]
                quantities = with_contrasts(dict(zip(values.levels, levels, strict=True)))
            remark = note if values.levels or values.step else _NO_SLOPE
            if not all(part.known[t] for part in parts):
                labels = (
                    with_contrasts(dict.fromkeys(values.levels)) if values.levels else ["slope"]
                )
                quantities, remark = dict.fromkeys(labels), _NO_BASELINE
            name = "restricted_mean_effects" if k < 0 else "effects"
            self.tables[name] += effect_rows(quantities, effect.of, by, time, cause, remark)
            if k >= 0 and values.grid:
                place = {"of": effect.of, "by": level or None, "by_column": effect.by}
                self.tables["effect_curves"] += [
                    {**place, "outcome": cause, "time": time, "value": value, **figures(draws)}
                    for value, draws in zip(values.grid, settings, strict=True)
                ]


def _pooled(parts: Sequence[Curve | Average], means: Sequence[Cube | None]) -> Cube:
    """NaN at a time for which any part is not known. With no means at all it has no draws."""
    total = sum(part.weight for part in parts)
    terms = [
        np.where(part.known, np.nan if mean is None else mean, np.nan) * (part.weight / total)
        for part, mean in zip(parts, means, strict=True)
    ]
    return np.asarray(sum(terms))
