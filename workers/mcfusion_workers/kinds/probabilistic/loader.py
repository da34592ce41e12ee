"""The `numpyro` and `pymc` kinds. All such entries in a job share their variables by name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import ProbabilisticEntry
from mcfusion_core.text import counted, listed, quoted, shown
from mcfusion_workers.io.access import Access
from mcfusion_workers.kinds.loading import Build
from mcfusion_workers.kinds.probabilistic.messages import Outline, OutlineModel, Probe, SharePriors
from mcfusion_workers.kinds.probabilistic.owner import ALL_COLUMNS, ModelShard
from mcfusion_workers.kinds.python.importing import permitted
from mcfusion_workers.kinds.shards.loader import EntryTables, ShardLoader
from mcfusion_workers.kinds.shards.messages import Columns


class ProbabilisticLoader(ShardLoader[ProbabilisticEntry]):
    owner_type = ModelShard

    @cached_property
    def entries(self) -> dict[int, ProbabilisticEntry]:
        entries = {}
        for index, entry in enumerate(self.job.sub_posteriors):
            if isinstance(entry, ProbabilisticEntry):
                if isinstance(entry.model, str):
                    permitted(entry.model, self.access, f"sub_posteriors[{index}].model")
                # A model's rows may depend on each other, so only the job may divide a table.
                whole = entry.shards is None and entry.split_by is None
                entries[index] = entry.model_copy(update={"shards": 1}) if whole else entry
        return entries

    def columns_of(self, entries: Sequence[EntryTables[ProbabilisticEntry]]) -> list[Columns]:
        for one in entries:
            one.check_missing([])
        return [ALL_COLUMNS] * len(entries)

    def settle(self, surveyed: Mapping[int, Any]) -> None:
        bare = {k: entry.model_copy(update={"data": None}) for k, entry in self.entries.items()}
        self.install(
            {
                owner: partial(_assigned, build, index, bare[index], self.access)
                for (owner, build), index in zip(surveyed.items(), self.shard_entries, strict=True)
            }
        )
        outlines = self.executor.ask(list(surveyed), OutlineModel())
        self._check_priors(outlines)
        self._check_labels(outlines)
        self._query_repeats(outlines)
        holders = Counter(name for one in outlines for name in one.priors)
        self.specification.warnings += [
            f"{quoted(name)} has an element for each row, but it is shared, so the first rows of "
            "all tables have the same one, and so on. If each row has its own, list it under "
            "`local`; if not, writing its size as a number silences this."
            for name in dict.fromkeys(name for one in outlines for name in one.of_rows)
            if holders[name] > 1
        ]
        reporters = self._reporters(outlines)
        questions = [
            (owner, SharePriors(holders, [x for x in reporters if reporters[x] == position]))
            for position, owner in enumerate(surveyed)
        ]
        specification = self.specification
        for owner, built in zip(surveyed, self.executor.exchange(questions), strict=True):
            specification.descriptions[owner] = built.description
            specification.held_priors |= built.supports
            if built.columns:
                specification.computed[owner] = built.columns
        if holders and len(outlines) > 1:
            specification.notes.append(
                f"The model's prior on {listed(holders)} counts once, over "
                f"{counted(len(outlines), 'table')}."
            )

    def _check_priors(self, outlines: Sequence[Outline]) -> None:
        firsts: dict[str, tuple[int, Outline]] = {}
        for index, one in zip(self.shard_entries, outlines, strict=True):
            for name, probe in one.priors.items():
                first_index, first = firsts.setdefault(name, (index, one))
                tables = f"{shown(first.table)} and {shown(one.table)}"
                two_libraries = self.entries[index].kind != self.entries[first_index].kind
                if two_libraries and name in (*one.transformed, *first.transformed):
                    cause = (
                        f"NumPyro and PyMC transform {quoted(name)} differently; use one of them"
                    )
                elif probe.shape != first.priors[name].shape:
                    cause = (
                        f"{quoted(name)} has different shapes in {tables}; fix its size in the "
                        "model, or list it under `local` if each table has its own"
                    )
                elif not _same(probe, first.priors[name]):
                    cause = (
                        f"the prior on {quoted(name)} differs between {tables}, and a shared prior "
                        "counts once; write it without the table's values or any `local` variable, "
                        "or list it under `local` if each table has its own"
                    )
                else:
                    continue
                raise InvalidInput(cause, f"sub_posteriors[{index}].model")

    def _check_labels(self, outlines: Sequence[Outline]) -> None:
        """Two `local` variables with one name would be one parameter, with its prior twice."""
        firsts: dict[str, Outline] = {}
        for index, one in zip(self.shard_entries, outlines, strict=True):
            for name in (f"{x}[{one.label}]" for x in self.entries[index].local):
                if (first := firsts.setdefault(name, one)) is not one:
                    raise InvalidInput(
                        f"{shown(first.table)} and {shown(one.table)} would both have "
                        f"{quoted(name)}; give the entry a `name`, or rename one of the tables",
                        f"sub_posteriors[{index}].local",
                    )

    def _query_repeats(self, outlines: Sequence[Outline]) -> None:
        """Warns of what should differ between tables, and does not."""
        if len({one.digest for one in outlines}) < 2:
            return
        warn = self.specification.warnings.append
        # A soft constraint is often written as the observation of a constant.
        for name in _same_in_all([one.observed for one in outlines]):
            warn(
                f"{quoted(name)} is observed, so it counts for each table, but it is the same "
                f"in all of them. If it is a prior, add `factors: {{{shown(name)}: prior}}`; "
                "if not, `likelihood` there silences this."
            )
        for name in _same_in_all([one.local for one in outlines]):
            warn(
                f"{quoted(name)} is `local`, but it is computed from shared variables alone, so "
                "it is the same in every table. List the variable that it comes from as well, "
                f"such as {quoted(name + '_decentered')} after a reparameterisation."
            )

    def _reporters(self, outlines: Sequence[Outline]) -> dict[str, int]:
        """For each quantity that is the same in all tables that have it, the first of them."""
        reporters: dict[str, int] = {}
        left_out: dict[str, None] = {}
        for position, one in enumerate(outlines):
            for name in (*one.transformed, *one.deterministic):
                first = outlines[reporters.setdefault(name, position)]
                if _same(one.computed.get(name), first.computed.get(name)):
                    continue
                if name in one.transformed:
                    raise InvalidInput(
                        f"the support of {quoted(name)} differs between {shown(first.table)} and "
                        f"{shown(one.table)}; write it without the table's values",
                        f"sub_posteriors[{self.shard_entries[position]}].model",
                    )
                left_out[name] = None
        if left_out:
            self.specification.notes.append(
                f"The result leaves out {listed(left_out)}, since a deterministic variable that "
                "depends on the table is reported only if it is listed under `local`."
            )
        return {name: position for name, position in reporters.items() if name not in left_out}


def _assigned(build: Build, index: int, entry: ProbabilisticEntry, access: Access) -> ModelShard:
    owner = cast(ModelShard, build())
    owner.assign(index, entry, access)
    return owner


def _same_in_all(tables: Sequence[Mapping[str, Probe]]) -> list[str]:
    return [
        name
        for name, probe in tables[0].items()
        if np.isfinite(probe.values).all() and all(_same(x.get(name), probe) for x in tables)
    ]


def _same(one: Probe | None, other: Probe | None) -> bool:
    if one is None or other is None or one.shape != other.shape:
        return False
    return np.allclose(one.values, other.values, rtol=1e-11, atol=1e-11, equal_nan=True)
