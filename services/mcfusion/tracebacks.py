"""Errors from the Python API, shown without mcfusion's own frames."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from mcfusion_core.errors import FusionError

P = ParamSpec("P")
R = TypeVar("R")

CALLER = 3
"""The `stacklevel` of a warning that a decorated function issues to its caller."""


def debugging() -> bool:
    return bool(os.environ.get("MCFUSION_DEBUG"))


def short_traceback(function: Callable[P, R]) -> Callable[P, R]:
    """Make a `FusionError` appear to come from the call itself, unless MCFUSION_DEBUG is set.

    Its message already gives the cause. Other exceptions are bugs, and keep their tracebacks.
    """

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        except FusionError as error:
            if not debugging():
                # This hides `__context__` too. A bare `raise` does not add this frame again.
                error.__cause__ = None
                error.__traceback__ = None
            raise

    return call
