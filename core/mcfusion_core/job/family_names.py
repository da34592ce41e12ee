"""The regression families, which are the files of one folder.

They are listed and not imported, so that reading a job loads none of the mathematics.
"""

from __future__ import annotations

from importlib import import_module
from pkgutil import iter_modules

from mcfusion_core.text import quoted, suggestion

PACKAGE = "mcfusion_core.glm.families"


def family_names() -> list[str]:
    return sorted(module.name for module in iter_modules(import_module(PACKAGE).__path__))


def known_family(name: object) -> object:
    if name not in (names := family_names()):
        raise ValueError(f"{quoted(name)} is not allowed; {suggestion(name, names)}")
    return name
