"""What a job may open: files, and Python modules."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Access:
    base: Path = Path()
    """Relative paths start here: the job file's folder, or the service's data root."""
    confined: bool = False
    """Nothing outside `base` may be opened."""
    modules: frozenset[str] | None = None
    """The modules that a `python` entry may load. None allows any."""
