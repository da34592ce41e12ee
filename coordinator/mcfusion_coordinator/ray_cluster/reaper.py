"""Clears an embedded cluster away, even if the program that started it is killed.

Ray's agents and workers outlive its shutdown by a moment, and its parent's death by a minute.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

_LONGEST_WAIT = 1.0


@contextmanager
def reaping(folder: str) -> Iterator[None]:
    """The cluster's processes are those that were started with this private folder as HOME."""
    command = [sys.executable, "-P", __file__, folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as watcher:
        try:
            yield
        finally:
            _reap(folder)
            watcher.kill()


def _reap(folder: str) -> None:
    ours = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.pid != os.getpid() and process.environ().get("HOME") == folder:
                process.kill()
                ours.append(process)
    deadline = time.monotonic() + _LONGEST_WAIT
    while any(map(_is_alive, ours)) and time.monotonic() < deadline:
        time.sleep(0.005)
    shutil.rmtree(folder, ignore_errors=True)


def _is_alive(process: psutil.Process) -> bool:
    """`psutil.wait_procs` would also wait for a dead orphan, which a container may never reap."""
    with suppress(psutil.Error):
        return bool(process.status() != psutil.STATUS_ZOMBIE)
    return False


if __name__ == "__main__":
    # The pipe closes when the program ends, however it does.
    sys.stdin.read()
    _reap(sys.argv[1])
