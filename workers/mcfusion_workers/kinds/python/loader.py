"""The `python` kind: from an entry's `factory` to the user's model, checked."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from mcfusion_core.job.entries import PythonEntry
from mcfusion_core.job.schema import Bounds
from mcfusion_core.numerics.space import Space
from mcfusion_core.text import listed
from mcfusion_workers.io.access import Access
from mcfusion_workers.kinds.loading import Build, Loader
from mcfusion_workers.kinds.python.checks import check
from mcfusion_workers.kinds.python.importing import find_function, permitted
from mcfusion_workers.kinds.python.wrapper import PythonModel, blaming

_EXACT = ("sample", "gradient", "hessian", "hessian_bounds")


class PythonLoader(Loader[PythonEntry, Build]):
    def survey(self, index: int, entry: PythonEntry) -> list[Build]:
        if isinstance(entry.factory, str):
            permitted(entry.factory, self.access, f"sub_posteriors[{index}].factory")
        return [partial(_load, index, entry, self.access, self.job.parameters)]

    def settle(self, surveyed: Mapping[int, Build]) -> None:
        self.install(surveyed)


def _load(
    index: int, entry: PythonEntry, access: Access, declared: Mapping[str, Bounds]
) -> PythonModel:
    given = _build(entry.factory, access, f"sub_posteriors[{index}].factory")
    model = PythonModel(given, entry.name or f"model {index + 1}", index)
    values = check(model, _narrowed(model.space, declared))
    assumptions, notes, warnings = [], [], []
    if lacking := [method for method in _EXACT if method not in model.methods]:
        notes.append(f"For exact Fusion a Python model would also need {listed(lacking)}.")
    else:
        assumptions.append(
            f"The `sample` of {model.name} gives exact, independent draws, its derivatives are "
            "right, and its `hessian_bounds` hold on every box. All were only spot-checked."
        )
    if model.single_precision:
        warnings.append(f"{model.name} computes in single precision; float64 is safer.")
    model.description = replace(
        model.description,
        digest=hashlib.sha256(" ".join(f"{x:.6g}" for x in values).encode()).hexdigest(),
        assumptions=tuple(assumptions),
        notes=tuple(notes),
        warnings=tuple(warnings),
    )
    return model


def _narrowed(space: Space, declared: Mapping[str, Bounds]) -> Space:
    """Within the job's bounds as well, where the two overlap."""
    bounds = []
    for name, stated in zip(space.names, space.bounds, strict=True):
        given = declared.get(name, Bounds()).ends
        lower, upper = max(stated[0], given[0]), min(stated[1], given[1])
        bounds.append((lower, upper) if lower < upper else stated)
    return Space(space.names, tuple(bounds))


def _build(given: Any, access: Access, field: str) -> Any:
    factory = find_function(given, access, field)
    if isinstance(factory, type) or (callable(factory) and not hasattr(factory, "log_density")):
        with blaming("calling the factory with no arguments", field):
            return factory()
    return factory
