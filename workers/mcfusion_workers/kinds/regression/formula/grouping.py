"""What puts rows in one group, under names that all owners work out alike."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass

from mcfusion_workers.kinds.regression.formula.expressions import Expression

_TIMESTAMP = re.compile(
    r"(?P<date>\d{4}-\d\d-\d\d)[ T](?P<time>\d\d:\d\d:\d\d)"
    r"(?:(?P<fraction>\.\d*[1-9])0*|\.0+)?(?:Z|\+00:?00)?"
)


@dataclass(frozen=True)
class Grouping:
    """Rows are in one group if they agree in all of these factors. With none, all rows are."""

    name: str
    factors: tuple[Expression, ...]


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
