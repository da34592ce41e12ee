"""How much the imputed copies differ."""

from __future__ import annotations

from mcfusion_core.results.document import Summary, Table


def view(summary: Summary) -> Table | None:
    return summary.tables.get("imputations") or None
