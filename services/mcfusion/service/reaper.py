"""A small process that ends the server's children if the server cannot, as after `kill -9`.

Most of an embedded cluster dies with its parent, but Ray's agents would stay for another minute.
"""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import psutil


@contextmanager
def reaper() -> Iterator[Callable[[], None]]:
    """Gives a function that hands over the children that this process has by then."""
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(command, stdin=subprocess.PIPE, text=True, start_new_session=True) as own:

        def hand_over() -> None:
            children = {child.pid for child in psutil.Process().children(recursive=True)}
            print(*children - {own.pid}, file=own.stdin, flush=True)

        yield hand_over


def _reap() -> None:
    # Looked up at once: psutil then notices if an id passes to another process.
    processes = []
    for pid in sys.stdin.readline().split():
        with suppress(psutil.Error):
            processes.append(psutil.Process(int(pid)))
    # The pipe closes when the server ends, however it does.
    sys.stdin.read()
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


if __name__ == "__main__":
    _reap()
