"""Entries that read other columns of the same rows, which no checksum of whole rows can show."""

from __future__ import annotations

import math
from collections.abc import Iterator

from mcfusion_core.checks import Check
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.coordinator.slips.survey import Site, Survey, pairs
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.model import RegressionModel

# Fewer rows than this can have the same summaries by chance.
_ENOUGH_ROWS = 15


def findings(survey: Survey) -> Iterator[str]:
    models = {id(profile): model for model, profile in survey.owners}
    for one, other in pairs([site for site in survey.tables if site.rows >= _ENOUGH_ROWS]):
        a, b = (models[id(site.profiles[0])] for site in (one, other))
        if set(a.columns) == set(b.columns):
            continue
        shared = [x for x in a.columns if x in b.columns and x.value != a.site_column]
        outcomes = list(dict.fromkeys(map(_outcome, (a, b))))
        if shared and one.rows == other.rows:
            same = all(_summaries_agree(one, other, node) for node in shared)
        else:
            # Each outcome may be missing in other rows.
            same = len(outcomes) > 1 and _table(one) == _table(other)
        if same:
            yield Check.REPEATED_ROWS.finding(
                f"{one.name} and {other.name} seem to be the same rows, with the outcome "
                f"{' and '.join(outcomes)}. All entries are one model, in which these count as "
                "different rows of one outcome; give each formula a job of its own."
            )
            return


def _outcome(model: RegressionModel) -> str:
    return quoted(", ".join(node.text for node in (*model.times, model.outcome)))


def _table(site: Site) -> tuple[str, int]:
    return site.profiles[0].table, sum(profile.rows_read for profile in site.profiles)


def _summaries_agree(one: Site, other: Site, node: Expression) -> bool:
    a, b = one.numbers(node), other.numbers(node)
    if a is None or b is None:
        return a is b and one.labels(node) == other.labels(node)
    return a.count == b.count and all(
        math.isclose(x, y, rel_tol=1e-6, abs_tol=1e-9)
        for x, y in ((a.mean, b.mean), (a.squares, b.squares))
    )
