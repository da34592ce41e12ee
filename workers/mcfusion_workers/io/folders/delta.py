"""The latest version of a Delta table, by replaying its log.

It follows the Delta protocol, and reads through a `Store` so that a job's access rules and this
node's credentials apply to the log as they do to the data. The `deltalake` package cannot: it opens
the log with clients of its own, which know no data root and may ask a cloud metadata address.
"""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from decimal import Context, Decimal
from typing import Any
from urllib.parse import unquote

from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import listed
from mcfusion_workers.io.folders.partitions import NULL, Label, Written, partition_path
from mcfusion_workers.io.stores.store import Store

LOG = "_delta_log"
_COMMIT = re.compile(r"([0-9]{20})\.json")
_CHECKPOINT = re.compile(
    r"([0-9]{20})\.checkpoint(?:\.[0-9]{10}\.([0-9]{10})|\.([0-9a-f-]{36}))?\.(?:parquet|json)"
)
_LATEST_READER = 3
# A file that really has a deletion vector is refused, and so is a variant column that is used.
_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}
_EXPORT = "export the table as Parquet"

Action = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Snapshot:
    folder: str
    version: int
    files: Mapping[str, Written]
    """By path below the table's folder, with their partition values."""
    stored_names: Mapping[str, str]
    """Each column that is not a partition column, and its name in the files."""
    partition_folders: Mapping[str, Collection[tuple[str, ...]]]
    """For each file, those that its partition would have in Hive's layout, escaped and not."""


def snapshot(store: Store, folder: str) -> Snapshot:
    """Raises `InvalidInput` with the end of a sentence about the table."""
    version, logs = _logs_to_replay(store, f"{folder}/{LOG}")
    added: dict[tuple[str, str], Action] = {}
    latest: dict[str, Action] = {}
    for log in logs:
        for action in _actions(store, f"{folder}/{LOG}", log):
            if add := action.get("add"):
                added[_identity(add)] = add
            if remove := action.get("remove"):
                added.pop(_identity(remove), None)
            latest |= {key: action[key] for key in ("metaData", "protocol") if action.get(key)}
    _check_readable(latest["protocol"], added)
    metadata = latest["metaData"]
    fields = {field["name"]: field for field in json.loads(metadata["schemaString"])["fields"]}
    stored = _stored_names(metadata, fields)
    keys = {name: stored.pop(name) for name in metadata["partitionColumns"]}
    files, folders = {}, {}
    for (path, _), add in added.items():
        values = dict(add["partitionValues"] or ())
        logged = {name: values[key] or None for name, key in keys.items()}
        files[path] = {
            name: _partition_value(text, fields[name].get("type", "string"))
            for name, text in logged.items()
        }
        escaped = tuple(partition_path(logged).split("/")[:-1])
        plain = tuple(f"{name}={text or NULL}" for name, text in logged.items())
        folders[path] = [escaped] if escaped == plain else [escaped, plain]
    return Snapshot(folder, version, files, stored, folders)


def _partition_value(text: str | None, kind: str) -> str | None:
    """A number gets one spelling, whichever writer logged it."""
    if not text or text == NULL:
        return None
    if kind in ("byte", "short", "integer", "long"):
        return str(int(text))
    if kind in ("float", "double") or kind.startswith("decimal"):
        number = Decimal(text).normalize(Context(prec=38))
        return format(number, "f" if abs(number.adjusted()) < 15 else "e")
    return text.lower() if kind == "boolean" else Label(text)


def _logs_to_replay(store: Store, log: str) -> tuple[int, list[str]]:
    """The last version; and the last whole checkpoint's files, then the commits that follow."""
    commits: dict[int, str] = {}
    checkpoints = defaultdict[tuple[int, int, str], list[str]](list)
    for name in sorted(file.removeprefix(f"{log}/") for file in store.files_below(log)):
        if match := _COMMIT.fullmatch(name):
            commits[int(match[1])] = name
        elif match := _CHECKPOINT.fullmatch(name):
            checkpoints[int(match[1]), int(match[2] or 1), match[3] or ""].append(name)
    whole = [key for key, names in checkpoints.items() if len(names) == key[1]]
    start, logs = (max(whole)[0], checkpoints[max(whole)]) if whole else (-1, [])
    last = max(start, 0, *commits)
    for version in range(start + 1, last + 1):
        if version not in commits:
            raise InvalidInput(f"lacks version {version} of its log; copy all of `{LOG}`")
        logs.append(commits[version])
    return last, logs


def _actions(store: Store, log: str, name: str) -> Iterator[Action]:
    file = store.file(f"{log}/{name}")
    if name.endswith(".json"):
        actions = [json.loads(line) for line in file.read().splitlines() if line.strip()]
    else:
        from pyarrow.parquet import ParquetFile

        with file.open() as stream:
            columns = ["add.path", "add.partitionValues", "add.deletionVector"]
            columns += ["metaData", "protocol", "sidecar"]
            reader = ParquetFile(stream, pre_buffer=False)
            actions = reader.read(columns, use_threads=False).to_pylist()
    for action in actions:
        if sidecar := action.get("sidecar"):
            sidecar_name = unquote(sidecar["path"]).rpartition("/")[2]
            yield from _actions(store, log, f"_sidecars/{sidecar_name}")
        else:
            yield action


def _identity(action: Action) -> tuple[str, str]:
    """One commit may remove a file and add it again with other rows deleted."""
    vector = action.get("deletionVector")
    deleted = f"{vector['pathOrInlineDv']}@{vector.get('offset')}" if vector else ""
    return unquote(action["path"]), deleted


def _check_readable(protocol: Action, added: Mapping[tuple[str, str], Action]) -> None:
    features = {name.removesuffix("-preview") for name in protocol.get("readerFeatures") or ()}
    if unknown := features - _KNOWN_FEATURES:
        raise InvalidInput(f"uses {listed(sorted(unknown))}, which cannot be read; {_EXPORT}")
    if protocol["minReaderVersion"] > _LATEST_READER:
        raise InvalidInput(f"needs a later version of the Delta protocol; {_EXPORT}")
    if any(deleted for _, deleted in added):
        raise InvalidInput(
            "has rows that are deleted by deletion vectors, which cannot be read; run "
            f"`REORG TABLE … APPLY (PURGE)`, or {_EXPORT}"
        )
    if any(re.match(r"/|\w+:/|(.*/)?\.\./", path) for path, _ in added):
        raise InvalidInput(f"keeps files in another folder, as a shallow clone does; {_EXPORT}")


def _stored_names(metadata: Action, fields: Mapping[str, Action]) -> dict[str, str]:
    mode = dict(metadata.get("configuration") or ()).get("delta.columnMapping.mode", "none")
    if mode not in ("none", "name"):
        raise InvalidInput(f"maps its columns by id, which cannot be read; {_EXPORT}")
    return {
        name: name if mode == "none" else field["metadata"]["delta.columnMapping.physicalName"]
        for name, field in fields.items()
    }
