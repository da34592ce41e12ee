"""The `draws` kind: it finds the sites, has their owners load them, and compares them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from mcfusion_core.checks import Check
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import DrawsEntry
from mcfusion_core.model.slips import variants
from mcfusion_core.model.subposterior import Description, describe
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import quoted, shown
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.kinds.draws.site import Origin, Site
from mcfusion_workers.kinds.draws.terms import unlike_terms
from mcfusion_workers.kinds.loading import Loader

# Standard errors within which the means of two chains of one posterior lie.
_ALIKE = 4.0
_MOST_COMPARED = 64


class DrawsLoader(Loader[DrawsEntry, Site]):
    def survey(self, index: int, entry: DrawsEntry) -> list[Site]:
        job, stream = self.job, Stream(self.job.seed or 0).at("supply", index)
        site = Site(index, entry, self.access, job.parameters, job.prior, job.method, stream)
        if entry.files != "sites":
            return [site]
        find = partial(EntryData.of(entry).references, self.access, f"{site.path}.data")
        files = self.beside_data(entry, find)
        # No owner is sent another's draws.
        bare = replace(site, entry=entry.model_copy(update={"data": None}))
        return [
            replace(bare, stream=site.stream.at(number), file=file)
            for number, file in enumerate(files)
        ]

    def settle(self, surveyed: Mapping[int, Site]) -> None:
        models = list(self.specification.descriptions.values())
        known = frozenset(name for model in models for name in model.parameters)
        tasks = [Task(k, _load, k, replace(site, known=known)) for k, site in surveyed.items()]
        sites, origins = zip(*self.executor.run(tasks), strict=True)
        _refuse_clashes(sites)
        self.specification.descriptions.update(zip(surveyed, sites, strict=True))
        self.specification.warnings += _miscounts(sites, origins, self.executor.size)
        self.specification.warnings += unlike_terms(sites, self.specification)


def _load(executor: Executor, owner: int, site: Site) -> tuple[Description, Origin]:
    sub_posterior, origin = site.load()
    executor.hold(owner, sub_posterior)
    return describe(sub_posterior), origin


def _refuse_clashes(sites: Sequence[Description]) -> None:
    # `MU` at one site and `mu` at another would be two parameters, each flat at one of them.
    for spellings in variants(sites, str.casefold):
        (known, other), *_, (name, site) = spellings.items()
        raise InvalidInput(
            f"{shown(site.name)} has {quoted(name)} where {shown(other.name)} has "
            f"{quoted(known)}; give both the same `columns`",
            f"{site.path}.data",
        )
    first_with: dict[str, Description] = {}
    origins: dict[str, dict[int, Description]] = defaultdict(dict)
    for site in sites:
        earlier = first_with.setdefault(site.digest, site)
        if earlier is not site and site.closed_form is not None:
            raise InvalidInput(
                f"these are the draws of {shown(earlier.name)} again, and exact Fusion needs "
                "independent ones; give each entry its own",
                f"{site.path}.data",
            )
        for base, (least, most) in _index_ranges(site.parameters).items():
            from_other = origins[f"{base} {most - least}"].get(1 - least)
            if from_other is not None and least in (0, 1):
                raise InvalidInput(
                    f"{shown(site.name)} counts {quoted(base)} from {least} and "
                    f"{shown(from_other.name)} from {1 - least}; rename the columns to agree",
                    f"{site.path}.data",
                )
            origins[f"{base} {most - least}"][least] = site


def _miscounts(
    sites: Sequence[Description], origins: Sequence[Origin], total: int
) -> Iterator[str]:
    """Draws that may count twice, or not be fused. `total` counts sub-posteriors of all kinds."""
    if total == 1 and origins[0].stacked > 1 and not origins[0].like_chains:
        yield Check.STACKED_SITES.finding(
            f"The {origins[0].stacked:,} files of {shown(sites[0].name)} were read as chains of "
            "one site, so nothing was fused. If each is a site, set `files: sites`; if not, "
            "`files: chains`."
        )
    holders: dict[str, Description] = {}
    repeats = [
        (holders[digest], site)
        for site, origin in zip(sites, origins, strict=True)
        for digest in sorted(origin.chain_digests)
        if holders.setdefault(digest, site) is not site
    ]
    for earlier, site in repeats[:1]:
        yield Check.REPEATED_DRAWS.finding(
            f"{shown(site.name)} has draws that {shown(earlier.name)} has too, so their data count "
            "twice. If that is not meant, correct each entry's `data`."
        )
    single = [pair for pair in zip(sites, origins, strict=True) if pair[1].like_chains]
    for (first, one), (second, other) in combinations(single[:_MOST_COMPARED], 2):
        if not repeats and first.parameters == second.parameters and _agree(one, other):
            yield Check.REPEATED_DRAWS.finding(
                f"{shown(first.name)} and {shown(second.name)} agree to within Monte Carlo error, "
                "as chains of one posterior do. If they are, their data count twice; list them "
                "under one entry's `data`."
            )
            return


def _agree(one: Origin, other: Origin) -> bool:
    """Two sites' means differ by about a posterior sd, and so could agree by chance in one."""
    gaps = np.abs(one.means - other.means) / np.hypot(one.errors, other.errors)
    return bool(gaps.max() < _ALIKE and np.mean(gaps**2) < 1 + 5 / np.sqrt(len(gaps)))


def _index_ranges(names: tuple[str, ...]) -> dict[str, tuple[int, int]]:
    indices = defaultdict(list)
    for match in filter(None, (re.fullmatch(r"(.+)\[([0-9]{1,9})(,.*)?\]", x) for x in names)):
        indices[match[1]].append(int(match[2]))
    return {base: (min(found), max(found)) for base, found in indices.items()}
