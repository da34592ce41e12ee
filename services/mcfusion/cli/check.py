"""`mcfusion check`."""

from __future__ import annotations

from mcfusion.cli.options import Address, JobFile, Local, cluster_for


def check(job: JobFile, address: Address = None, local: Local = False) -> None:
    """Show what a job reads and which method it would use, without sampling.

    It runs in this process unless it is given an address, which pinned entries need.
    """
    from mcfusion.cli.display import show_plan
    from mcfusion.job_source import load_job, refuse_pinned
    from mcfusion.terminal import progress_bar
    from mcfusion_workers.io.access import Access

    parsed, base = load_job(job)
    if address is None and not local:
        refuse_pinned(parsed, "--address")
    place = cluster_for(parsed, address, local or address is None)
    with progress_bar() as on_progress, place as cluster:
        plan = cluster.check(parsed, Access(base), on_progress=on_progress)
    show_plan(plan)
