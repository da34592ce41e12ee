"""What loading does differently for sites, with whom a round may take days."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from mcfusion_core.coins.bounds import FitAlone
from mcfusion_core.coins.values import FitRoughly
from mcfusion_core.groups.likelihood import integrates
from mcfusion_core.methods.envelope import SumSquares
from mcfusion_core.runtime.requests import Question
from mcfusion_workers.kinds.regression.coordinator.group_layout import group_factors
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.exactness import exact_by
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.messages import BuildLikelihood, GroupLayout


def foreseen(
    owner: int, model: RegressionModel, design: Design, leads: bool, exact: bool
) -> Iterator[Question]:
    """What it will be asked next, which can go with `EncodeRows` since none of its rows move."""
    factors = group_factors(model, design)
    if len(factors) > integrates(model.family):
        return  # The levels of sampled effects must be agreed first.
    layout = GroupLayout([*factors.values()], next(iter(factors.items()), None))
    yield owner, BuildLikelihood(layout, leads)
    if not exact:
        yield owner, FitRoughly()
    else:
        yield owner, SumSquares() if exact_by(model) == "sums" else FitAlone()


def what_was_withheld(models: Mapping[int, RegressionModel], with_effects: bool) -> Iterator[str]:
    """Notes, given each site's model."""
    yield (
        "Sites withhold small counts, extremes, checksums and value labels. So the checks for "
        "slips could not see rare codes or spellings there, nor rows that were given twice."
    )
    if any(model.groupings for model in models.values()):
        yield (
            "A group or stratum with too few rows for its label to leave a site counts as that "
            "site's own, even if another site has the same label."
        )
    if with_effects and any(model.group_terms for model in models.values()):
        yield (
            "Sites withhold the effects of their small groups, and of any that one row dominates. "
            "Those are predicted as new groups."
        )
