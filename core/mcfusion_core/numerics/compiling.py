"""How hot loops are compiled: once for each machine, and loaded before the clock starts.

Numba notices a change only in a kernel's own file, so its helpers must live beside it, or in the
files that are named to `kernel_using`.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast, get_args, get_type_hints

import numba
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

_SCALARS = {
    float: numba.float64,
    int: numba.int64,
    np.random.Generator: numba.typeof(np.random.default_rng(0)),
}
_kernels: list[Any] = []
_deferred: set[str] = set()


def kernel(function: F) -> F:
    """A loop that Python calls. Its annotations are its signature."""
    dispatcher = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    _kernels.append(dispatcher)
    return cast(F, dispatcher)


def kernel_using(*files: str) -> Callable[[F], F]:
    """`kernel`, for helpers in these files, from this folder. A change to one renames the cache."""
    sources = b"".join((Path(__file__).parent / name).read_bytes() for name in files)

    def renamed(function: F) -> F:
        function.__qualname__ += f"_{hashlib.sha256(sources).hexdigest()[:8]}"
        return kernel(function)

    return renamed


def helper(function: F) -> F:
    """A step of a kernel. It may not allocate, which spares it all reference counting."""
    return cast(F, numba.njit(error_model="numpy", forceinline=True, _nrt=False)(function))


def vector_helper(function: F) -> F:
    """A helper whose sums may be reordered, so that its loops run on vector units."""
    options = {"forceinline": True, "_nrt": False, "fastmath": {"reassoc", "contract"}}
    return cast(F, numba.njit(error_model="numpy", **options)(function))


def allocating_helper(function: F) -> F:
    """A step of a kernel that makes its arrays."""
    return cast(F, numba.njit(error_model="numpy")(function))


def defer_kernels(package: str) -> None:
    """For a package that few jobs use, so that the others do not wait for it to be compiled."""
    _deferred.add(package)


def load_kernels(deferred: bool = False) -> None:
    """Compile, or load from the cache, the kernels imported so far; deferred ones only if asked."""
    for dispatcher in _kernels:
        if not deferred and dispatcher.py_func.__module__.startswith(tuple(_deferred)):
            continue
        hints = get_type_hints(dispatcher.py_func, include_extras=True)
        del hints["return"]
        dispatcher.compile(tuple(map(_numba_type, hints.values())))


def _numba_type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if hasattr(hint, "_fields"):
        members = get_type_hints(hint, include_extras=True).values()
        return numba.types.NamedTuple([_numba_type(member) for member in members], hint)
    _, array = get_args(hint)
    return numba.types.Array(numba.from_dtype(np.dtype(array.dtype)), array.dimensions, "C")
