"""Whole studies by files: their rounds, their bytes, and the time of each side."""

import json
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.measuring import in_fresh_process
from benchmarks.pages import Row
from benchmarks.problems import Workload, synthetic

_DRAWS, _COEFFICIENTS = 10_000, 10


def table() -> Iterator[Row]:
    for sites, rows in ((3, 1_000), (20, 1_000), (100, 1_000), (10, 100_000)):
        with synthetic(sites * rows, _COEFFICIENTS, sites) as problem:
            figures, _ = in_fresh_process(_study, problem, pinned=True)
        yield {"sites": sites, "rows at each": rows, **figures}


def _study(problem: Workload) -> dict[str, Any]:
    import mcfusion
    from mcfusion.site.desk import Site
    from mcfusion_workers.sites.exchange import Exchange

    warnings.simplefilter("ignore")
    entry = dict(problem.entry)
    tables = sorted(Path(entry.pop("data")).parent.iterdir())
    with TemporaryDirectory() as folder:
        sites = {path.stem: Site(_policy(Path(folder), path)) for path in tables}
        job = {"sub_posteriors": [entry | {"sites": [*sites], "table": "rows"}], "draws": _DRAWS}
        exchange, began, at_sites = Exchange(Path(folder, "post")), time.perf_counter(), 0.0
        while True:
            try:
                summary = mcfusion.fuse(job, exchange=exchange.folder, progress=False).document
                break
            except mcfusion.WaitingForSites as waiting:
                at_sites -= time.perf_counter()
                for name in waiting.sites:
                    box, round = exchange.mailbox(name), waiting.round
                    reply = sites[name].answer(box.read(round, "request.json"), round)
                    box.write(round, "reply.json", reply.content)
                at_sites += time.perf_counter()
        seconds, first = time.perf_counter() - began, exchange.mailbox(tables[0].stem).folder
        sent, received = (
            sum(path.stat().st_size for path in first.glob(f"*.{part}.json"))
            for part in ("reply", "request")
        )
    return {
        "rounds": summary.diagnostics["rounds"],
        "points accepted": f"{summary.diagnostics['site_acceptance']:.0%}",
        "kB from a site": sent / 1e3,
        "MB to a site": received / 1e6,
        "seconds a site": at_sites / len(sites),
        "seconds in all": seconds,
        "error": problem.error(summary),
    }


def _policy(folder: Path, table: Path) -> Path:
    policy = {"site": table.stem, "tables": {"rows": str(table)}, "approve": "all"}
    (path := folder / f"{table.stem}.yaml").write_text(json.dumps(policy))
    return path
