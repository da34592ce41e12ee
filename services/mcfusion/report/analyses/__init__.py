"""The report's sections on the analyses.

Each is a module here with `view(summary)`, which is None if the result has nothing for it, and a
template of the same name under `templates/analyses/`, which gets that as `view`.
"""

from __future__ import annotations

from importlib import import_module
from pkgutil import iter_modules

from mcfusion_core.results.document import Summary

# As a paper would have them. Any others follow.
_ORDER = ("describe", "effects", "survival", "checks", "validation", "loo", "priors")


def views(summary: Summary) -> dict[str, object]:
    names = {module.name for module in iter_modules(__path__)}
    ordered = [name for name in dict.fromkeys([*_ORDER, *sorted(names)]) if name in names]
    found = {name: import_module(f"{__name__}.{name}").view(summary) for name in ordered}
    return {name: view for name, view in found.items() if view is not None}
