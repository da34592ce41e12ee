"""Clears an embedded cluster away, even if the program that started it is killed.

Ray's agents and workers outlive its shutdown by a moment, and its parent's death by a minute.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil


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
    psutil.wait_procs(ours, timeout=1)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    # The pipe closes when the program ends, however it does.
    sys.stdin.read()
    _reap(sys.argv[1])
