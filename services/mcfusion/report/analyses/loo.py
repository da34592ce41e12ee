"""Leave-one-out."""

from __future__ import annotations

from mcfusion_core.results.document import Summary, Table


def view(summary: Summary) -> Table | None:
    columns = {"elpd", "se", "p_loo", "high_k", "draws", "mcse"}
    return [summary.loo.model_dump(include=columns)] if summary.loo else None
