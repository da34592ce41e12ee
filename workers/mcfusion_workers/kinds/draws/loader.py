"""The `draws` kind: a site's draws, with or without the density that they came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from mcfusion_core.job.entries import DrawsEntry
from mcfusion_core.model.subposterior import Description, describe
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.runtime.streams import Stream
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.io.reference import Reference
from mcfusion_workers.kinds.draws.across_sites import Origin, miscounts, refuse_clashes
from mcfusion_workers.kinds.draws.site import LoadedSite, Site
from mcfusion_workers.kinds.loader import Build, Loader


class DrawsLoader(Loader[DrawsEntry]):
    def survey(self, index: int, entry: DrawsEntry) -> list[Build]:
        job, stream = self.job, Stream(self.job.seed or 0).at("supply", index)
        site = Site(index, entry, self.access, job.parameters, job.prior, job.method, stream)
        if entry.files != "sites":
            return [site.load]
        if (data := EntryData.of(entry)).in_memory:
            files = data.references(self.access, f"{site.path}.data")
        else:
            files = self.executor.run([Task(entry.resources, _find, site)])[0]
        # No owner is sent another's draws.
        bare = replace(site, entry=entry.model_copy(update={"data": None}))
        return [
            replace(bare, stream=site.stream.at(number), file=file).load
            for number, file in enumerate(files)
        ]

    def settle(self, entries: Mapping[int, DrawsEntry]) -> None:
        tasks = [Task(owner, _report, owner) for owner in entries]
        sites, origins = zip(*self.executor.run(tasks), strict=True)
        refuse_clashes(sites)
        self.specification.descriptions.update(zip(entries, sites, strict=True))
        self.specification.warnings += miscounts(sites, origins, self.executor.size)


def _find(executor: Executor, site: Site) -> list[tuple[str, Reference]]:
    return EntryData.of(site.entry).references(site.access, f"{site.path}.data")


def _report(executor: Executor, owner: int) -> tuple[Description, Origin]:
    """From here on the owner holds the sub-posterior alone."""
    loaded = executor.owned(owner, LoadedSite)
    executor.held[owner] = loaded.sub_posterior
    return describe(loaded.sub_posterior), loaded.origin
