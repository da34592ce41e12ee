"""Which of a Delta table's current files a path or glob names.

A writer may put a file in any folder and give it any name. So the glob is matched against the log,
as if each file were in the folders of its partition.
"""

from __future__ import annotations

import glob
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import quoted
from mcfusion_workers.io.folders.delta import Snapshot

_ANY_DATA_FILE = re.compile(r"(part-?)?\*[-.\w]*parquet")

Glob = tuple[str, ...]
"""One pattern for each name in a full path."""


def literal(location: str) -> Glob:
    return tuple(map(glob.escape, location.split("/")))


def select(snapshot: Snapshot, folder: str, pattern: Glob) -> dict[str, str]:
    """Each file's path in the table at `folder`, with the location that the glob matches."""
    if _ANY_DATA_FILE.fullmatch(pattern[-1]):
        pattern = (*pattern[:-1], "*")
    above, selected = folder.split("/"), {}
    # The glob is known to lead to the table, so only `**` makes it necessary to look above it.
    start = 0 if "**" in pattern else min(len(above), len(pattern))
    for path, spellings in snapshot.partition_folders.items():
        for folders in spellings:
            names = [*above, *folders, path.rpartition("/")[2]]
            if depth := _matched_depth(pattern, names, start):
                is_file = depth == len(names)
                selected[path] = f"{folder}/{path}" if is_file else "/".join(names[:depth])
                break
    by_partition = bool(selected)
    if not by_partition:
        for path in snapshot.files:
            names = [*above, *path.split("/")]
            if depth := _matched_depth(pattern, names, start):
                selected[path] = "/".join(names[:depth])
                by_partition = "=" in path and "=" in "".join(pattern[len(above) :])
    if selected:
        _check_whole(snapshot, selected, by_partition)
    return selected


def _matched_depth(pattern: Glob, names: Sequence[str], start: int) -> int:
    """How many of the first names the whole glob matches, at most. 0 if it does not match."""
    depths = {start}
    for part in pattern[start:]:
        if part == "**" and depths:
            depths = set(range(min(depths), len(names) + 1))
        else:
            depths = {k + 1 for k in depths if k < len(names) and fnmatchcase(names[k], part)}
    return max(depths, default=0)


def _check_whole(snapshot: Snapshot, selected: dict[str, str], by_partition: bool) -> None:
    """Which file of a partition holds a row is an accident of writing."""
    partitions = {tuple(snapshot.files[path].values()) for path in selected}
    for path, partition in snapshot.files.items():
        if path not in selected and (not by_partition or tuple(partition.values()) in partitions):
            raise InvalidInput(
                f"takes only some files of a Delta table, and leaves out {quoted(path)}; name the "
                "table's folder, or whole partitions such as `site=a`"
            )
