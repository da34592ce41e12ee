"""Arrays that move to disk once a process holds too many, and are then mapped into memory.

The kernel keeps mapped pages for as long as it has room, and reads them again when it has not.
"""

from __future__ import annotations

import mmap
import tempfile
import threading
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mcfusion_core.errors import FusionError

Array = NDArray[Any]

RESIDENT_BYTES = 2**28
"""What one process keeps in its own memory, over all its shards."""
# Smaller arrays stay in memory, since each mapping keeps a file open.
_SMALLEST_BYTES = 2**20
_ALIGNMENT = 64
_resident = weakref.WeakValueDictionary[int, Array]()
_lock = threading.Lock()


def spilled(arrays: Sequence[Array]) -> list[Array]:
    """The same values: the arrays themselves while there is room, and else mapped copies."""
    size = sum(array.nbytes for array in arrays)
    if size < _SMALLEST_BYTES:
        return list(arrays)
    with _lock:
        if size + sum(array.nbytes for array in _resident.values()) <= RESIDENT_BYTES:
            bases = (x.base if isinstance(x.base, np.ndarray) else x for x in arrays)
            _resident.update({id(base): base for base in bases})
            return list(arrays)
    return _mapped(arrays)


def spilled_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Spills the numeric columns and the index. Categories take only a byte or two a row."""
    if 8 * len(frame) * (frame.shape[1] + 1) < _SMALLEST_BYTES:
        return frame
    numeric = {key: column.to_numpy() for key, column in frame.items() if column.dtype == float}
    numbered = [] if isinstance(frame.index, pd.RangeIndex) else [frame.index.to_numpy()]
    arrays = spilled([*numeric.values(), *numbered])
    columns = {key: column.array for key, column in frame.items()}
    columns.update(zip(numeric, arrays, strict=False))
    index = pd.Index(arrays[-1], copy=False) if numbered else frame.index
    copy = pd.DataFrame(columns, index=index, copy=False)
    copy.attrs = frame.attrs
    return copy


def _mapped(arrays: Sequence[Array]) -> list[Array]:
    """The file has no name, so it goes with the last array, or when the process is killed."""
    starts = []
    try:
        with tempfile.TemporaryFile(prefix="mcfusion-") as file:
            for array in arrays:
                # Written and not assigned, since a full disk would kill a process at a mapping.
                file.write(bytes(-file.tell() % _ALIGNMENT))
                starts.append(file.tell())
                file.write(array.ravel().data)
            file.flush()
            pages = mmap.mmap(file.fileno(), 0)
    except OSError as error:
        raise FusionError(
            f"cannot keep the rows in {tempfile.gettempdir()} ({str(error.strerror).lower()}); set "
            "TMPDIR to a disk with more room, or use more nodes"
        ) from None
    return [
        np.ndarray(array.shape, array.dtype, pages, start)
        for array, start in zip(arrays, starts, strict=True)
    ]
