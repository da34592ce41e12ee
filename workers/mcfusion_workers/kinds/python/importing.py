"""From an entry's `factory` to the user's object."""

from __future__ import annotations

import importlib
import re
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import listed, quoted, shown, suggestion
from mcfusion_workers.io.access import Access

_FACTORY = re.compile(r"((?:[^\W\d]\w*\.)*[^\W\d]\w*):([^\W\d]\w*)")
_CALLERS = {"mcfusion_workers", "contextlib", "importlib"}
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


def build(factory: Any, access: Access, field: str) -> Any:
    if isinstance(factory, str):
        name, function = permitted(factory, access, field)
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


@contextmanager
def blaming(action: str, field: str) -> Iterator[None]:
    """Around the user's code, which may raise anything, or even exit."""
    try:
        yield
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        fault = InvalidInput(
            f"{action} raised {type(error).__name__} ({shown(error, 300)}); fix the model", field
        )
        # Unlike a chained cause, a note survives the trip from a worker to the driver.
        fault.add_note(f"\nIn the model's own code:\n{_users_traceback(error)}")
        raise fault from error


def _users_traceback(error: BaseException) -> str:
    """From the first frame that is neither ours nor Python's machinery for calling the model."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__name__", "").partition(".")[0] in _CALLERS:
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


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
