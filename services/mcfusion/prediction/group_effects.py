"""A group's effects at each draw: rebuilt from its summary, where the result has no draws of it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.results.document import GroupEffect, Summary
from mcfusion_core.text import counted, listed, quoted
from mcfusion_workers.kinds.regression.owner.prediction import EffectDraws


@dataclass(frozen=True)
class SummarisedEffects(EffectDraws):
    summary: Summary

    def of(self, level: str | None) -> Matrix:
        if level is not None and self.approximates([level]):
            return self._rebuilt(level)
        return super().of(level)

    def approximates(self, levels: Iterable[str | None]) -> bool:
        return any(x is not None and x in self._stored and not self.has_draws(x) for x in levels)

    def warnings(self, levels: Iterable[str | None]) -> list[str]:
        """Of labels that the user may have meant for known groups."""
        named = (x for x in dict.fromkeys(levels) if x is not None)
        unknown = [x for x in named if x not in self._stored and not self.has_draws(x)]
        name = quoted(self.factor.name)
        if not unknown:
            return []
        if not self._stored:
            reason = "has `group_effects: none`" if self.summary.complete else "is incomplete"
            return [f"The result {reason}, so each group of {name} was predicted as a new one."]
        count = counted(len(unknown), "group")
        return [f"Not in the fit, so predicted as new: {count} of {name}, {listed(unknown)}."]

    @cached_property
    def _stored(self) -> dict[str, list[GroupEffect]]:
        """By level, in the order of the terms."""
        stored: dict[str, list[GroupEffect]] = {}
        for effect in self.summary.groups:
            if effect.factor == self.factor.name:
                stored.setdefault(effect.level, []).append(effect)
        return stored

    @cached_property
    def _shared(self) -> Matrix:
        """The shared parameters, which come first among the draws, less their means."""
        count = len(next(iter(self._stored.values()))[0].slopes)
        values = np.column_stack(list(self.draws.values.values())[:count])
        centred: Matrix = values - values.mean(0)
        return centred

    def _rebuilt(self, level: str) -> Matrix:
        """From each effect's regression on the shared parameters and the group's earlier terms."""
        effects, count = self._stored[level], self._shared.shape[1]
        centred = np.empty_like(self.normals)
        for j, effect in enumerate(effects):
            slopes = np.array(effect.slopes)
            centred[:, j] = self._shared @ slopes[:count] + centred[:, :j] @ slopes[count:]
            centred[:, j] += (effect.residual_sd or 0) * self.normals[:, j]
        centred += [effect.mean for effect in effects]
        return centred
