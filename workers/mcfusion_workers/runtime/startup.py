"""Getting a process ready to work: imports, compiled kernels and thread counts."""

from __future__ import annotations

import gc
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from tempfile import gettempdir

from mcfusion_workers.kinds.loading import GROUPS, LOADERS, loader_of

# One thread each: parallelism comes from processes, and a threaded sum is not reproducible.
ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "NUMBA_NUM_THREADS",
    ),
    "1",
)

_LONGEST_COMPILATION = 300
_MANY_OBJECTS = 20_000
_preparing = threading.Lock()


def prepare(
    kinds: Iterable[str] = (*LOADERS, GROUPS), on_compiling: Callable[[], None] = lambda: None
) -> None:
    """Import and compile all that these kinds of entry need. A second call costs nothing."""
    with _preparing, _not_collecting(), _compiling_alone(on_compiling):
        wanted = set(kinds)
        for kind in sorted(wanted - {GROUPS}):
            loader_of(kind).preload()
        import_module("mcfusion_core.engine").warm_up()
        if GROUPS in wanted:
            import_module("mcfusion_core.numerics.compiling").load_kernels(deferred=True)


@contextmanager
def _not_collecting() -> Iterator[None]:
    """Imports make a great many objects and almost no garbage."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            # This moves them to the oldest generation, or the first job's collections would walk
            # them three times. But unfreezing would undo a freeze of the caller's.
            if gc.get_count()[0] > _MANY_OBJECTS and not gc.get_freeze_count():
                gc.freeze()
                gc.unfreeze()
            gc.enable()


@contextmanager
def _compiling_alone(on_compiling: Callable[[], None]) -> Iterator[None]:
    """On a miss in Numba's cache, queue behind any process that is already filling it."""
    from filelock import FileLock
    from numba.core import event

    class FirstMiss(event.Listener):  # type: ignore[misc]
        seen = False

        def on_start(self, _: object) -> None:
            if self.seen or threading.current_thread() is not preparer:
                return
            self.seen = True
            on_compiling()
            # The lock only saves work, so go on without it if it cannot be had.
            with suppress(OSError):
                path = Path(gettempdir(), "mcfusion-compiling.lock")
                stack.enter_context(FileLock(path, timeout=_LONGEST_COMPILATION))

        def on_end(self, _: object) -> None:
            pass

    preparer = threading.current_thread()
    with ExitStack() as stack, event.install_listener("numba:compile", FirstMiss()):
        yield
