"""Finding the function that a job names as `module:function`, where that is allowed."""

from __future__ import annotations

import importlib
import re
import sys
import threading
from pathlib import Path
from types import ModuleType
from typing import Any

from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import listed, quoted, suggestion
from mcfusion_workers.io.access import Access
from mcfusion_workers.kinds.python.wrapper import blaming

_FACTORY = re.compile(r"((?:[^\W\d]\w*\.)*[^\W\d]\w*):([^\W\d]\w*)")
_IMPORTING = threading.RLock()
_beside: dict[str, Path] = {}
"""The folder of each module that was imported from beside a job."""


def permitted(factory: str, access: Access, field: str) -> tuple[str, str]:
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


def find_function(given: Any, access: Access, field: str) -> Any:
    """From Python, `given` may be the function itself."""
    if not isinstance(given, str):
        return given
    name, function = permitted(given, access, field)
    # A service's folder holds uploads, which must never be run.
    trusted = access.modules is None and not access.confined
    with blaming(f"importing {quoted(name)}", field):
        module = _import(name, access.base.absolute() if trusted else None)
    if not hasattr(module, function):
        public = [x for x in vars(module) if not x.startswith("_")]
        raise InvalidInput(
            f"{quoted(name)} has no {quoted(function)}; {suggestion(function, public)}", field
        )
    return getattr(module, function)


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
