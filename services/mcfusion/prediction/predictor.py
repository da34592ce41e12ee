"""From draws and new rows to a summary of each row, a block of rows at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import ValidationError

from mcfusion.prediction.new_rows import NewRows, read_new_rows
from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.row_blocks import Draws
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.chunks import evenly_spaced
from mcfusion_core.results.document import GroupEffect, Summary
from mcfusion_core.results.summary import PROBABILITIES
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import counted, listed, quoted
from mcfusion_workers.io.tables import Source
from mcfusion_workers.kinds.regression.formula.stored import StoredModel
from mcfusion_workers.kinds.regression.owner.prediction import EffectDraws, FittedModel

# These bound the memory: the draws that are used, and their values.
_MOST_DRAWS, _MOST_VALUES = 100_000, 10_000_000
_FEWEST_DRAWS = 100
_FIGURES = ("mean", "sd", *(f"{100 * p:g}%" for p in PROBABILITIES))


@dataclass
class Predictions:
    columns: list[str]
    blocks: Iterator[Matrix]
    """A row for each new row, in order. It is NaN where the new row has a missing value."""
    notes: list[str]
    warnings: list[str]
    """Whole once every block has been taken."""


@dataclass(frozen=True)
class _SummarisedEffects(EffectDraws):
    """A known group's are rebuilt from their summaries, where the result has no draws of them."""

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


class Predictor:
    def __init__(self, summary: Summary, chunks: Iterable[Matrix], entry: int | None) -> None:
        self._summary, self._model = summary, _model_of(summary, entry)
        shape, self._stream = (summary.draws, len(summary.parameters)), Stream(summary.seed)
        values = evenly_spaced(chunks, shape, min(_MOST_DRAWS, _MOST_VALUES // shape[1]))
        draws = Draws(dict(zip(summary.parameters, values.T, strict=True)), self._stream)
        self._fitted = fitted = FittedModel(self._model, draws)
        self._effects = {
            x.grouping: _SummarisedEffects(x.factor, draws, summary) for x in self._model.groups
        }
        fitted.effects |= self._effects
        self._family, self._draws = fitted.family, len(values)
        self.work_per_row = fitted.values_per_row

    def predict(self, source: Source, outcome: bool, most_rows: int | None = None) -> Predictions:
        """Of the expected outcome, or of a new one. Any bad row is refused at once."""
        generator, levels = self._stream.at("prediction").generator(), self._fitted.levels
        if outcome and self._family.is_partial:
            raise InvalidInput(
                "this model leaves the baseline hazard out, so it gives no new times; leave this "
                "option off, for the relative hazard",
                "outcome",
            )
        if outcome and len(self._model.extras) < len(self._family.extra_names):
            raise InvalidInput("this model has no spread about its mean; leave this off", "outcome")
        rows = read_new_rows(source, self._model, outcome, most_rows)
        # A new level is fully described by the mean of each level's probability.
        figures = _FIGURES[:1] if levels and outcome else _FIGURES
        columns = [f"{figure}[{level}]" for level in levels for figure in figures] or [*figures]
        notes, warnings = self._remarks(rows)

        def blocks() -> Iterator[Matrix]:
            step, done, overflowed = self._fitted.block_rows, 0, False
            for start in range(0, len(rows.complete), step):
                complete = rows.complete[start : start + step]
                span = slice(done, done + int(complete.sum()))
                block, done = np.full((len(complete), len(columns)), np.nan), span.stop
                if complete.any():
                    found = self._summarise(
                        rows, span, generator if outcome and not levels else None
                    )
                    block[complete] = found[..., : len(figures)].reshape(-1, len(columns))
                    overflowed |= not np.isfinite(found).all()
                yield block
            if overflowed:
                warnings.append("Some figures are beyond floating point; check those rows' units.")

        return Predictions(columns, blocks(), notes, warnings)

    @np.errstate(all="ignore")
    def _summarise(
        self, rows: NewRows, span: slice, generator: np.random.Generator | None
    ) -> Matrix:
        """The last axis has `_FIGURES`. With a generator they are of new outcomes."""
        eta, extras = self._fitted.predictors(rows.values, span), self._fitted.extras
        values = self._family.expected(eta, extras)
        if generator is not None:
            try:
                drawn = self._family.draw(eta, extras, generator, rows.trials[span])
            except ValueError:  # NumPy refuses a count's mean above about 10¹⁸.
                raise InvalidInput(
                    "an outcome is too large to draw; check the units", "data"
                ) from None
            if drawn is None:
                raise InvalidInput("this family gives no new outcomes; leave this off", "outcome")
            values = drawn
        values = np.ascontiguousarray(np.moveaxis(values, 0, -1), dtype=float)
        # Counts keep whole quantiles.
        method: Literal["linear", "inverted_cdf"] = (
            "linear" if generator is None else "inverted_cdf"
        )
        quantiles = np.quantile(values, PROBABILITIES, axis=-1, method=method)
        return np.stack([values.mean(-1), values.std(-1, ddof=1), *quantiles], axis=-1)

    def _remarks(self, rows: NewRows) -> tuple[list[str], list[str]]:
        notes, warnings, approximated = [], list(rows.warnings), 0
        if self._summary.stop_reason:
            warnings.append(self._summary.stop_reason.warning)
        if self._draws < self._summary.draws:
            notes.append(
                f"{self._draws:,} evenly spaced draws of {self._summary.draws:,} were used."
            )
        for grouping, effects in self._effects.items():
            warnings += effects.warnings(labels := rows.values.labels[grouping].tolist())
            approximated += effects.approximates(set(labels))
            if None in labels:
                notes.append(f"Rows that give no `{grouping.name}` were predicted for a new one.")
        cure = "to avoid that, run the job with `group_effects: draws`."
        if approximated > 1:
            warnings.append(
                "The effects of different grouping factors were taken as independent given the "
                f"shared parameters, which can make intervals far too wide; {cure}"
            )
        elif approximated:
            notes.append(f"Known groups' effects were taken as normal given the parameters; {cure}")
        return notes, warnings


def as_cells(block: Matrix) -> list[list[float | None]]:
    """With None for a figure that is missing or not finite."""
    return [[x if math.isfinite(x) else None for x in row] for row in block.tolist()]


def _model_of(summary: Summary, entry: int | None) -> StoredModel:
    if not summary.predictors:
        if summary.name is None:
            raise InvalidInput(
                "this result is from an earlier release, which did not store its design; run the "
                "job again to predict from it"
            )
        raise InvalidInput(
            "this result has no model of rows to predict from; for a function of its parameters "
            "use `derived`"
        )
    if summary.draws < _FEWEST_DRAWS:
        raise InvalidInput(f"prediction needs {_FEWEST_DRAWS} draws or more; run the job for more")
    try:
        models = [StoredModel.model_validate(one) for one in summary.predictors]
    except ValidationError:
        raise InvalidInput(
            "this result's design is damaged, or from a newer mcfusion; run the job again"
        ) from None
    chosen = [model for model in models if entry is None or entry in model.entries]
    if len(chosen) != 1:
        numbers = ", ".join(str(model.entries[0]) for model in models)
        cause = "the entries' models differ" if chosen else "is not an entry with a model of rows"
        raise InvalidInput(f"{cause}; choose one of the entries {numbers}", "entry")
    return chosen[0]
