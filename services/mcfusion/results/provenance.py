"""The job as a document that repeats a run."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from mcfusion_core.job.entries import CODE_KEYS, BaseEntry
from mcfusion_core.job.schema import Job
from mcfusion_workers.io.access import relocated
from mcfusion_workers.io.entry_data import EntryData

_IN_MEMORY = "<in memory: "


def job_text(job: Job, seed: int, base: Path | None = None, folder: Path = Path()) -> str:
    """JSON with the seed filled in. Objects that were passed from Python are only described.

    Given `base`, the paths that start there are rewritten to start at `folder`.
    """
    relocate = partial(relocated, base=base, folder=folder) if base else str
    entries = [_entry(entry, relocate) for entry in job.sub_posteriors]
    settings = job.model_dump(mode="json", exclude={"sub_posteriors"}, exclude_defaults=True)
    document = {"sub_posteriors": entries} | settings | {"draws": job.draws, "seed": seed}
    return json.dumps(document, indent=2, ensure_ascii=False) + "\n"


def _entry(entry: BaseEntry, relocate: Callable[[str], str]) -> dict[str, Any]:
    keys = entry.model_dump(
        mode="json", exclude={"data", *CODE_KEYS.values()}, exclude_defaults=True
    )
    document = {"kind": keys["kind"]} | keys
    data = EntryData.of(entry)
    if data.in_memory:
        document["data"] = _described(data.given)
    elif data.locations:
        keep = data.pinned  # Its paths are on its own node.
        document["data"] = data.with_locations(
            lambda path: path if keep or path.startswith(_IN_MEMORY) else relocate(path)
        )
    if key := CODE_KEYS.get(keys["kind"]):
        code = getattr(entry, key)
        document[key] = code if isinstance(code, str) else _described(code)
    return document


def _described(value: Any) -> str:
    description = getattr(value, "__name__", type(value).__name__)
    if hasattr(value, "shape"):
        description += f" of shape {tuple(value.shape)}"
    elif isinstance(value, list | Mapping):
        description += f" of {len(value)}"
    return f"{_IN_MEMORY}{description}>"
