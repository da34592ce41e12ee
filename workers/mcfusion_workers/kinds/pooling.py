"""What the sub-posteriors of one model have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from mcfusion_core.model.subposterior import BaseSubPosterior, NormalPrior


def adopt(
    held: BaseSubPosterior,
    priors: Sequence[NormalPrior],
    notes: Sequence[str],
    warnings: Sequence[str],
) -> None:
    """The last step of loading: an owner takes on what was decided for the whole model."""
    held.description = replace(
        held.description,
        priors=tuple(priors),
        notes=(*held.description.notes, *notes),
        warnings=tuple(warnings),
    )
