"""Errors and warnings from the Python API, shown without mcfusion's own frames."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable
from functools import wraps
from typing import ParamSpec, TypeVar

from mcfusion_core.errors import FusionError

P = ParamSpec("P")
R = TypeVar("R")


def warn_caller(messages: Iterable[str]) -> None:
    """From a function with a `short_traceback`, issue warnings that point at its caller."""
    for message in messages:
        warnings.warn(message, stacklevel=4)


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
