"""The `python` kind: from an entry's `factory` to the user's model, checked."""

from __future__ import annotations

import hashlib
import importlib
import re
import sys
import threading
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import PythonEntry
from mcfusion_core.job.schema import Bounds
from mcfusion_core.numerics.space import Space
from mcfusion_core.text import listed, quoted, suggestion
from mcfusion_workers.io.access import Access
from mcfusion_workers.kinds.loading import Build, Loader
from mcfusion_workers.kinds.python.checks import check
from mcfusion_workers.kinds.python.wrapper import PythonModel, blaming

_EXACT = ("sample", "gradient", "hessian", "hessian_bounds")
_FACTORY = re.compile(r"((?:[^\W\d]\w*\.)*[^\W\d]\w*):([^\W\d]\w*)")
_IMPORTING = threading.RLock()
_beside: dict[str, Path] = {}
"""The folder of each module that was imported from beside a job."""


class PythonLoader(Loader[PythonEntry, Build]):
    def survey(self, index: int, entry: PythonEntry) -> list[Build]:
        if isinstance(entry.factory, str):
            _permitted(entry.factory, self.access, f"sub_posteriors[{index}].factory")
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


def _permitted(factory: str, access: Access, field: str) -> tuple[str, str]:
    """The module and the function. Nothing is imported."""
    if not (match := _FACTORY.fullmatch(factory)):
        raise InvalidInput(f"{quoted(factory)} is not `module:function`; write it so", field)
    if access.modules is not None and match[1] not in access.modules:
        known = f"use one of {listed(sorted(access.modules))}, or " if access.modules else ""
        raise InvalidInput(
            f"the module {quoted(match[1])} is not listed; {known}ask the operator to list it",
            field,
        )
    return match[1], match[2]


def _build(factory: Any, access: Access, field: str) -> Any:
    if isinstance(factory, str):
        name, function = _permitted(factory, access, field)
        # A service's folder holds uploads, which must never be run.
        trusted = access.modules is None and not access.confined
        with blaming(f"importing {quoted(name)}", field):
            module = _import(name, access.base.absolute() if trusted else None)
        if not hasattr(module, function):
            public = [x for x in vars(module) if not x.startswith("_")]
            raise InvalidInput(
                f"{quoted(name)} has no {quoted(function)}; {suggestion(function, public)}", field
            )
        factory = getattr(module, function)
    if isinstance(factory, type) or (callable(factory) and not hasattr(factory, "log_density")):
        with blaming("calling the factory with no arguments", field):
            return factory()
    return factory


def _import(name: str, folder: Path | None) -> ModuleType:
    if folder is None:
        return importlib.import_module(name)
    with _IMPORTING:
        # A warm process may still hold another job's `model.py`.
        for stale in [known for known, home in _beside.items() if home != folder]:
            del _beside[stale]
            sys.modules.pop(stale, None)
        before = set(sys.modules)
        importlib.invalidate_caches()
        sys.path.insert(0, str(folder))
        try:
            return importlib.import_module(name)
        finally:
            sys.path.remove(str(folder))
            for new in set(sys.modules) - before:
                top = folder / new.partition(".")[0]
                origin = Path(getattr(sys.modules[new], "__file__", None) or "/")
                if origin.is_relative_to(top) or origin == top.with_suffix(".py"):
                    _beside[new] = folder
