"""From draws and new rows to a summary of each row, a block of rows at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import ValidationError

from mcfusion.prediction.groups import StoredEffects, SummarisedEffects, unsteady_moments
from mcfusion.prediction.new_rows import NewRows, read_new_rows
from mcfusion.prediction.risks import explain_risks, first_draws, risks_of, time_labels
from mcfusion_core.errors import InvalidInput
from mcfusion_core.families.cox import Cox
from mcfusion_core.glm.censoring import TimeFamily
from mcfusion_core.glm.row_blocks import Draws
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.chunks import evenly_spaced
from mcfusion_core.results.document import Summary
from mcfusion_core.results.summary import PROBABILITIES
from mcfusion_core.runtime.streams import Stream
from mcfusion_workers.io.tables import Source
from mcfusion_workers.kinds.regression.formula.stored import StoredModel
from mcfusion_workers.kinds.regression.owner.prediction import FittedModel

# These bound the memory: the draws that are used, and their values.
_MOST_DRAWS, _MOST_VALUES = 100_000, 10_000_000
# The draws of predictions are returned whole, so their number is limited too.
MOST_RETURNED = 25_000_000
_BLOCK_VALUES = 500_000
_FEWEST_DRAWS = 100
# The square of exp(η) is beyond floating point a little past this.
_LARGEST_LOG_HAZARD = 350.0
# A reference row is far from the data if its own log hazard has a larger sd than this.
_VAGUE_REFERENCE = 10.0
_FIGURES = ("mean", "sd", *(f"{100 * p:g}%" for p in PROBABILITIES))


@dataclass
class Predictions:
    columns: list[str]
    blocks: Iterator[Matrix]
    """A row for each new row, in order. It is NaN where the new row has a missing value."""
    notes: list[str]
    warnings: list[str]
    """Whole once every block has been taken."""

    def by_draw(self) -> Predictions:
        """From blocks whose rows hold each column's draws in turn, to a row for each draw."""
        values = np.concatenate(list(self.blocks))
        names = [f"{row}{column}" for row in range(len(values)) for column in self.columns]
        blocks = np.array_split(values.reshape(len(names), -1).T, 1 + values.size // _BLOCK_VALUES)
        return Predictions(names, iter(blocks), self.notes, self.warnings)


class Predictor:
    def __init__(self, summary: Summary, chunks: Iterable[Matrix], entry: int | None) -> None:
        self._summary, self._model = summary, _model_of(summary, entry)
        shape, self._stream = (summary.draws, len(summary.parameters)), Stream(summary.seed)
        self._risks = risks = self._model.risks
        if risks and risks.baselines:
            values = first_draws(chunks, risks.draws)
        else:
            values = evenly_spaced(chunks, shape, min(_MOST_DRAWS, _MOST_VALUES // shape[1]))
        draws = Draws(dict(zip(summary.parameters, values.T, strict=True)), self._stream)
        self._fitted = fitted = FittedModel(self._model, draws)
        stored = StoredEffects(summary, draws)
        self._effects = {
            x.grouping: SummarisedEffects(x.factor, draws, stored) for x in self._model.groups
        }
        fitted.effects |= self._effects
        self._family, self._draws = fitted.family, len(values)
        self._causes = self._family.causes if isinstance(self._family, Cox) else ()
        self._widening = max(len(self._causes), 1) * (risks.intervals if risks else 1)
        self.work_per_row = fitted.values_per_row * self._widening

    def predict(
        self,
        source: Source,
        outcome: bool,
        most_rows: int | None = None,
        reference: str | None = None,
        draws: bool = False,
        most_returned: int = MOST_RETURNED,
    ) -> Predictions:
        """Of the expected outcome, or of a new one. Any bad row is refused at once.

        With `draws` the table has a row for each draw, and columns such as `0` or `0[level]`.
        """
        generator, levels = self._stream.at("prediction").generator(), self._fitted.levels
        if outcome and self._family.is_partial:
            raise InvalidInput(
                "this model leaves the baseline hazard out, so it gives no new times; leave this "
                "option off, for the relative hazard",
                "outcome",
            )
        if outcome and len(self._model.extras) < len(self._family.extra_names):
            raise InvalidInput("this model has no spread about its mean; leave this off", "outcome")
        risks = None if outcome or reference else self._risks
        rows = read_new_rows(source, self._model, outcome, most_rows, bool(risks))
        levels = time_labels(risks, self._causes) if risks else levels or self._causes
        # A new level is fully described by the mean of each level's probability.
        figures = _FIGURES[:1] if levels and outcome else _FIGURES
        figures = ("",) if draws else figures
        columns = [f"{figure}[{level}]" for level in levels for figure in figures] or [*figures]
        width = len(columns) * (self._draws if draws else 1)
        if draws and len(rows.complete) * width > most_returned:
            raise InvalidInput(
                f"the draws of {len(rows.complete):,} rows are too many to return; give at most "
                f"{most_returned // width:,} rows at a time",
                "draws",
            )
        notes, warnings = self._remarks(rows, bool(risks and risks.baselines))
        baseline = None if risks else self._baseline(rows, reference, warnings)
        if risks:
            explain_risks(risks, rows, notes, warnings)

        def blocks() -> Iterator[Matrix]:
            step = max(1, self._fitted.block_rows // self._widening)
            done, overflowed, unsteady = 0, False, np.zeros(2, bool)
            for start in range(0, len(rows.complete), step):
                complete = rows.complete[start : start + step]
                span = slice(done, done + int(complete.sum()))
                block, done = np.full((len(complete), width), np.nan), span.stop
                if complete.any():
                    is_drawn = outcome and (draws or not levels)
                    if risks:
                        found = risks_of(risks, self._fitted, rows, span)
                    else:
                        found = self._values(rows, span, baseline, generator if is_drawn else None)
                    found = found if draws else _summarise(found, is_drawn)[..., : len(figures)]
                    overflowed |= not np.isfinite(found).all()
                    if self._family.link.name == "log" and self._effects and not (draws or risks):
                        left_out = unsteady_moments(self._model, self._effects, rows.values, span)
                        np.moveaxis(found, -1, 1)[:, :2][left_out] = np.nan
                        unsteady |= left_out.any(0)
                    block[complete] = found.reshape(-1, width)
                yield block
            if unsteady.any():
                warnings.append(
                    f"For a new group the {'mean and sd are' if unsteady[0] else 'sd is'} left "
                    "empty: the groups' spread may be so large that rare draws would decide, and "
                    "the true value may be infinite. Use the quantiles, or fit with a "
                    "`prior.group_scale` below 0.5."
                )
            if not risks and self._has_no_mean():
                warnings.append(
                    "In some draws `sigma` is so large that the mean time is infinite. Use the "
                    "quantiles that `outcome` gives, of which 50% is the median time."
                )
            elif overflowed and not risks:
                warnings.append("Some figures are beyond floating point; check those rows' units.")

        predictions = Predictions(columns, blocks(), notes, warnings)
        return predictions.by_draw() if draws else predictions

    @np.errstate(all="ignore")
    def _has_no_mean(self) -> bool:
        if not isinstance(self._family, TimeFamily):
            return False
        sigma = self._fitted.extras
        return bool(np.isinf(self._family.expected(np.zeros_like(sigma), sigma)).any())

    def _baseline(self, rows: NewRows, reference: str | None, warnings: list[str]) -> Vector | None:
        """The linear predictor of the row that hazards are relative to, unless that is zero."""
        if reference not in (None, "zero", "means"):
            raise InvalidInput('must be "zero" or "means"', "reference")
        if reference and not self._family.is_partial:
            raise InvalidInput("applies only to relative hazards; leave it out", "reference")
        if reference == "zero" or not self._family.is_partial or not rows.complete.any():
            return None
        fitted, values, step = self._fitted, rows.values, self._fitted.block_rows
        spans = [slice(start, start + step) for start in range(0, len(values.offset), step)]
        whose, means = (
            "fitted",
            np.array([self._model.means.get(x, 0) for x in values.design.names]),
        )
        if not self._model.means:  # Earlier releases stored none.
            sums = [values.matrix(values.design, span).sum(0) for span in spans]
            whose, means = "new", np.sum(sums, axis=0) / len(values.offset)
        baseline = self._family.predictors(means[None], np.zeros(1), fitted.coefficients)[:, 0]
        if reference and whose == "new":
            warnings.append("This result stores no means, so those of the new rows were used.")
        if reference:
            return baseline
        if any(np.abs(fitted.predictors(values, x)).max() > _LARGEST_LOG_HAZARD for x in spans):
            warnings.append(
                "Hazards relative to a row of zeros are beyond floating point, so these are "
                f"relative to the means of the {whose} rows. Set `reference` to `means`."
            )
            return baseline
        if baseline.std() > _VAGUE_REFERENCE:
            warnings.append(
                "Hazards are relative to a row of zeros, which is so far from the data that they "
                "say little; set `reference` to `means`."
            )
        return None

    @np.errstate(all="ignore")
    def _values(
        self,
        rows: NewRows,
        span: slice,
        baseline: Vector | None,
        generator: np.random.Generator | None,
    ) -> Matrix:
        """The last axis has the draws. With a generator they are of new outcomes."""
        eta, extras = self._fitted.predictors(rows.values, span), self._fitted.extras
        if baseline is not None:
            eta -= baseline[:, None]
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
            levels = len(self._fitted.levels)
            values = drawn[..., None] == np.arange(levels) if levels else drawn
        return np.ascontiguousarray(np.moveaxis(values, 0, -1), dtype=float)

    def _remarks(self, rows: NewRows, with_baselines: bool) -> tuple[list[str], list[str]]:
        notes, warnings, approximated = list(rows.notes), list(rows.warnings), 0
        if self._summary.stop_reason:
            warnings.append(self._summary.stop_reason.warning)
        if self._draws < self._summary.draws:
            are_first = self._risks and self._risks.baselines
            which = f"The first {self._draws:,}" if are_first else f"{self._draws:,} evenly spaced"
            notes.append(f"{which} draws of {self._summary.draws:,} were used.")
        for grouping, effects in self._effects.items():
            warnings += effects.warnings(labels := rows.values.labels[grouping].tolist())
            approximated += effects.approximates(set(labels))
            if effects.lost_skew(set(labels), self._family.link.name == "log"):
                warnings.append(
                    f"Some effects of `{grouping.name}` are too skewed for their stored summaries, "
                    "so means and upper limits can be far off; run with `group_effects: draws`."
                )
            if None in labels:
                notes.append(f"Rows that give no `{grouping.name}` were predicted for a new one.")
        cure = "to avoid that, run the job with `group_effects: draws`."
        if approximated > 1 and self._summary.groups[0].given is None:
            warnings.append(
                "The effects of different grouping factors were taken as independent given the "
                f"shared parameters, which can make intervals far too wide; {cure}"
            )
        elif approximated and with_baselines:
            warnings.append(
                "Known groups' effects were drawn again apart from the baseline hazard, which can "
                f"make these risks' intervals far too wide; {cure}"
            )
        elif approximated:
            notes.append(f"Known groups' effects were drawn again from their summaries; {cure}")
        return notes, warnings


@np.errstate(all="ignore")
def _summarise(values: Matrix, are_outcomes: bool) -> Matrix:
    """From draws to `_FIGURES`, along the last axis."""
    # Counts keep whole quantiles.
    method: Literal["linear", "inverted_cdf"] = "inverted_cdf" if are_outcomes else "linear"
    quantiles = np.quantile(values, PROBABILITIES, axis=-1, method=method)
    return np.stack([values.mean(-1), values.std(-1, ddof=1), *quantiles], axis=-1)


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
    sites = [site for site in chosen[0].sites if entry in (None, site[0])]
    return chosen[0].model_copy(update={"sites": sites})
