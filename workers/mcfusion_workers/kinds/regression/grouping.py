"""Which group each of an owner's rows is in, under names that all owners work out alike."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mcfusion_core.numerics.arrays import Indices, Mask
from mcfusion_core.text import natural_order
from mcfusion_workers.kinds.regression.expressions import Expression
from mcfusion_workers.kinds.regression.merging import merge
from mcfusion_workers.kinds.regression.rows import Rows

_TIMESTAMP = re.compile(
    r"(?P<date>\d{4}-\d\d-\d\d)[ T](?P<time>\d\d:\d\d:\d\d)"
    r"(?:(?P<fraction>\.\d*[1-9])0*|\.0+)?(?:Z|\+00:?00)?"
)


@dataclass(frozen=True)
class Grouping:
    """Rows are in one group if they agree in all of these factors. With none, all rows are."""

    name: str
    factors: tuple[Expression, ...]


@dataclass(frozen=True)
class Membership:
    keys: Indices
    """For each row, a digest of its group's label. Owners compare these, and not the labels."""
    labels: Mapping[int, str]
    """By key."""

    @staticmethod
    def of(grouping: Grouping, rows: Rows) -> Membership:
        if not len(rows):
            return Membership(np.empty(0, np.int64), {})
        columns = [rows.categories(node) for node in grouping.factors]
        first, sets = merge([column.codes for column in columns], len(rows))
        spelt = [[canonical_label(label) for label in column[first]] for column in columns]
        parts = list(zip(*spelt, strict=True)) or [()]
        keys = [digest(part) for part in parts]
        labels = dict(zip(keys, map(":".join, parts), strict=True))
        return Membership(np.array(keys, np.int64)[sets], labels)

    def take(self, rows: Indices | Mask) -> Membership:
        keys = self.keys[rows]
        return Membership(keys, {key: self.labels[key] for key in np.unique(keys).tolist()})

    @staticmethod
    def joined(parts: Sequence[Membership]) -> Membership:
        labels = {key: label for part in parts for key, label in part.labels.items()}
        return Membership(np.concatenate([part.keys for part in parts]), labels)

    def levels(self) -> list[int]:
        """The keys, in the order of their labels."""
        return sorted(self.labels, key=lambda key: natural_order(self.labels[key]))

    def codes(self, levels: Sequence[int]) -> Indices:
        """Each row's position among these keys."""
        keys = np.array(levels, np.int64)
        order = np.argsort(keys)
        return order[keys[order].searchsorted(self.keys)]


def canonical_label(label: str) -> str:
    """`7.0` is `7`, as one format stores what another does not. `07` and `1.10` are left alone."""
    whole = re.fullmatch(r"-?[0-9]+\.0", label)
    return label.partition(".")[0] if whole else canonical_time(label)


def canonical_time(label: str) -> str:
    """An ISO timestamp without its idle zeros, so that midnight is its date. Other labels stay."""
    if not (stamp := _TIMESTAMP.fullmatch(label)):
        return label
    return f"{stamp['date']} {stamp['time']}{stamp['fraction'] or ''}".removesuffix(" 00:00:00")


def loose_label(label: str) -> str:
    """Equal for labels that may be one group spelt in two ways."""
    spaced = re.sub(r"[\s_/-]+", " ", label.casefold())
    return re.sub(r"(?<![0-9])0+(?=[0-9])|(?<=[0-9])[.,]0+(?![0-9])", "", spaced)


def digest(parts: Sequence[str]) -> int:
    hashed = hashlib.blake2b(json.dumps(parts).encode(), digest_size=8)
    return int.from_bytes(hashed.digest(), signed=True)
