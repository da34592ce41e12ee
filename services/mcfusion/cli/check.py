"""`mcfusion check`."""

from __future__ import annotations

from mcfusion.cli.options import Address, JobFile, Local, cluster_for
from mcfusion_core.errors import InvalidInput


def check(job: JobFile, address: Address = None, local: Local = False) -> None:
    """Show what a job reads and which method it would use, without sampling.

    It runs in this process unless it is given an address, which pinned entries need.
    """
    from mcfusion.cli.display import progress_bar, show_outline
    from mcfusion_core.job.parsing import read_job
    from mcfusion_workers.io.access import Access

    parsed = read_job(job)
    if address is None and not local and any(entry.resources for entry in parsed.sub_posteriors):
        raise InvalidInput(
            "the job has pinned entries, whose files are on their own nodes; give their cluster",
            "--address",
        )
    with progress_bar() as on_progress, cluster_for(address, local or address is None) as cluster:
        outline = cluster.check(parsed, Access(job.parent), on_progress=on_progress)
    show_outline(outline)
