"""Rows that count twice: a copy of a file, one that joins the others, or exports that overlap."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from mcfusion_workers.kinds.regression.slips.sites import Site, Survey

# Fewer distinct rows than this can be the same by chance.
_ENOUGH_ROWS = 15
_EFFECT = "Rows that count twice make the posterior too narrow"


def check(survey: Survey) -> Iterator[str]:
    sites = [x for x in survey.tables if sum(p.hashes.distinct for p in x.profiles) >= _ENOUGH_ROWS]
    samples = {site: _sample(site) for site in sites}
    if fault := _copies(survey, sites) or _overlap(samples):
        yield f"{fault}, in the columns that the formula uses. {_EFFECT}; give each row once."
    for site, sample in samples.items():
        if len(sample) >= 2 * _ENOUGH_ROWS and not any(count % 2 for count in sample.values()):
            yield (
                f"The rows of {site.name} come in identical pairs, in the columns that the formula "
                f"uses. {_EFFECT}; if the table was appended to itself, remove the copy."
            )


def _checksum(site: Site) -> int:
    return sum(profile.hashes.checksum for profile in site.profiles) % 2**64


def _copies(survey: Survey, sites: list[Site]) -> str | None:
    seen: dict[int, Site] = {}
    total = _checksum(survey.everywhere)
    for site in sites:
        if (first := seen.setdefault(_checksum(site), site)) is not site:
            return f"{first.name} and {site.name} have the same rows"
        if len(survey.tables) > 2 and 2 * _checksum(site) % 2**64 == total:
            return f"{site.name} has the same rows as the other tables together"
    return None


def _sample(site: Site) -> Counter[tuple[int, int]]:
    """The count of each sampled row, less those that some shard may have left out."""
    limit = min(profile.hashes.limit for profile in site.profiles)
    rows = np.concatenate([profile.hashes.sample for profile in site.profiles]).tolist()
    return Counter((key, outcome) for key, outcome in rows if key < limit)


def _overlap(samples: dict[Site, Counter[tuple[int, int]]]) -> str | None:
    """Sites may share a design, but then their outcomes differ in some of its rows."""
    first: dict[int, tuple[Site, int]] = {}
    agreeing: dict[tuple[Site, Site], Counter[int]] = defaultdict(Counter)
    differing: Counter[tuple[Site, Site]] = Counter()
    for site, sample in samples.items():
        uses: Counter[int] = Counter()
        for (key, _), count in sample.items():
            uses[key] += count
        for key, outcome in (row for row in sample if uses[row[0]] == 1):
            other, seen = first.setdefault(key, (site, outcome))
            if other is not site and seen == outcome:
                agreeing[other, site][outcome] += 1
            elif other is not site:
                differing[other, site] += 1
    for (other, site), outcomes in agreeing.items():
        telling = outcomes.total() - max(outcomes.values())
        share = outcomes.total() / len(samples[site])
        if telling >= 10 + 20 * differing[other, site] and share > 0.15:
            return f"Many rows of {site.name} are in {other.name} too"
    return None
