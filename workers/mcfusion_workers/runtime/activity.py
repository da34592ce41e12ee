"""What the operating system says of a process on this node. A bare Ray task imports it."""

from __future__ import annotations

from typing import NamedTuple

import psutil


class Activity(NamedTuple):
    cpu_seconds: float
    stopped: bool
    """By a signal, such as SIGSTOP."""
    runnable: bool
    """It has a core, or waits for one."""


def activity_of(pid: int) -> Activity | None:
    """None if the process has ended, or cannot be seen from here."""
    try:
        process = psutil.Process(pid)
        times, status = process.cpu_times(), process.status()
    except psutil.Error:
        return None
    return Activity(
        times.user + times.system, status == psutil.STATUS_STOPPED, status == psutil.STATUS_RUNNING
    )
