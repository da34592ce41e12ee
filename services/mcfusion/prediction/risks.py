"""A new row's risk by each of the times that the job stated."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from mcfusion.prediction.new_rows import NewRows
from mcfusion_core.glm.censoring import TimeFamily
from mcfusion_core.glm.risks import StoredRisks
from mcfusion_core.numerics.arrays import Cube, Matrix
from mcfusion_workers.kinds.regression.owner.prediction import FittedModel

_TOLERABLE_ERROR = 0.02


def first_draws(chunks: Iterable[Matrix], count: int) -> Matrix:
    """Those that the stored baselines go with."""
    parts: list[Matrix] = []
    for chunk in chunks:
        if (missing := count - sum(map(len, parts))) <= 0:
            break
        parts.append(chunk[:missing])
    return np.concatenate(parts)


def time_labels(risks: StoredRisks, causes: Sequence[str]) -> tuple[str, ...]:
    times = tuple(f"{time:.12g}" for time in risks.times)
    return tuple(f"{cause} by {time}" for cause in causes for time in times) or times


def explain_risks(risks: StoredRisks, rows: NewRows, notes: list[str], warnings: list[str]) -> None:
    notes.append("These are the risks of the event by each of `survival.times`.")
    if risks.baselines and not all(all(risks.baselines[x].known) for x in set(rows.strata)):
        warnings.append(
            "Some risks are empty, since their time lies beyond the stratum's follow-up or its "
            "site withheld the baseline there; fit with other `survival.times`."
        )
    strata = set(rows.strata) if risks.baselines else ()
    error = max((risks.baseline(x).sharing_error for x in strata), default=0)
    if error > _TOLERABLE_ERROR:
        warnings.append(
            f"A cause's risk may be off by about {error:.2f}, since the baseline does not say "
            "which cause comes first between two times; fit with more `survival.times`."
        )


def risks_of(risks: StoredRisks, fitted: FittedModel, rows: NewRows, span: slice) -> Cube:
    """Of shape (rows, labels, draws)."""
    eta = np.atleast_3d(fitted.predictors(rows.values, span)).swapaxes(1, 2)
    if isinstance(fitted.family, TimeFamily):
        times = np.array(risks.times)[:, None]
        return (1 - fitted.family.survival(times, eta, fitted.extras[..., None])).T.copy()
    found, strata = np.empty((*eta.shape[:2], len(risks.times), eta.shape[2])), rows.strata[span]
    for stratum in set(strata):
        found[..., strata == stratum] = risks.risks(stratum, eta[..., strata == stratum])
    return found.reshape(len(eta), -1, len(strata)).T.copy()
