"""Refusing new work while a disk is full."""

from __future__ import annotations

import errno
import os
import shutil
from pathlib import Path

# A job's own record may still fit into a free page of the database, but its draws would not fit.
_LEAST_FREE_BYTES = 2**20


def require_room(folder: Path, size: int = 0) -> None:
    """Raises what a write would, unless this many bytes would leave some of the disk free."""
    if shutil.disk_usage(folder).free < size + _LEAST_FREE_BYTES:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
