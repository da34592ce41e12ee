"""The job as a document that repeats a run."""

from __future__ import annotations

import glob
import json
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mcfusion_core.job.entries import BaseEntry
from mcfusion_core.job.schema import Job

_IN_MEMORY = "<in memory: "


def job_text(job: Job, seed: int, relocate: Callable[[str], str] = str) -> str:
    """JSON with the seed filled in. Objects that were passed from Python are only described."""
    entries = [_entry(entry, relocate) for entry in job.sub_posteriors]
    settings = job.model_dump(mode="json", exclude={"sub_posteriors"}, exclude_defaults=True)
    document = {"sub_posteriors": entries} | settings | {"draws": job.draws, "seed": seed}
    return json.dumps(document, indent=2, ensure_ascii=False) + "\n"


def relocation(base: Path, folder: Path) -> Callable[[str], str]:
    """Turns a path that starts at `base` into one that starts at `folder`."""
    route = Path(os.path.relpath(base.resolve(), folder.resolve()))

    def relocate(path: str) -> str:
        if path.startswith("~"):
            return path
        start = route if (base / path).exists() else Path(glob.escape(str(route)))
        return (start / path).as_posix()

    return relocate


def input_paths(job: Job) -> Iterator[str]:
    """The paths and globs that the job opens on this machine."""
    for entry in job.sub_posteriors:
        data = None if entry.resources else getattr(entry, "data", None)
        yield from filter(_is_path, data if isinstance(data, list) else [data])


def _is_path(value: object) -> bool:
    return isinstance(value, str) and not value.startswith(_IN_MEMORY)


def _entry(entry: BaseEntry, relocate: Callable[[str], str]) -> dict[str, Any]:
    keys = entry.model_dump(mode="json", exclude={"data", "factory"}, exclude_defaults=True)
    document = {"kind": keys["kind"]} | keys
    if (data := getattr(entry, "data", None)) is not None:
        # A pinned entry's paths are on its own node.
        document["data"] = _source(data, str if entry.resources else relocate)
    if (factory := getattr(entry, "factory", None)) is not None:
        document["factory"] = _source(factory, str)
    return document


def _source(value: Any, relocate: Callable[[str], str]) -> Any:
    if isinstance(value, str):
        return relocate(value) if _is_path(value) else value
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return [_source(item, relocate) for item in value]
    description = getattr(value, "__name__", type(value).__name__)
    if hasattr(value, "shape"):
        description += f" of shape {tuple(value.shape)}"
    elif isinstance(value, list | Mapping):
        description += f" of {len(value)}"
    return f"{_IN_MEMORY}{description}>"
