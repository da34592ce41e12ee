"""What all the analyses together add to a fit."""

import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.measuring import Job, fuse_here, in_fresh_process
from benchmarks.pages import Row

_SITES, _DRAWS = 4, 2_000
_TERMS = "treated + sex + age + x1 + x2"
_IN_BOTH: dict[str, Any] = {
    "describe": {"by": "treated"},
    "effects": [{"of": "treated"}, {"of": "treated", "by": "sex"}, {"of": "age"}],
    "validation": True,
    "priors": {"sceptic": {"coefficients": {"treated": {"mean": 0, "sd": 0.1}}}},
}
_MODELS = {
    "logistic": ("bernoulli", f"y ~ {_TERMS}", {"loo": True}),
    "Cox": (
        "cox",
        f"Surv(time, event) ~ {_TERMS} + strata(site)",
        {"survival": {"times": [365, 730, 1_095, 1_460, 1_825], "by": "treated"}},
    ),
}


def table(sizes: tuple[int, ...] = (250_000, 1_000_000)) -> Iterator[Row]:
    for rows in sizes:
        with TemporaryDirectory() as folder:
            _write(Path(folder), rows)
            for name, (family, formula, analyses) in _MODELS.items():
                entry = {"kind": "regression", "family": family, "formula": formula}
                job = {"sub_posteriors": [entry | {"data": f"{folder}/*.parquet"}], "draws": _DRAWS}
                (fit_seconds, fit_megabytes), (seconds, megabytes) = (
                    in_fresh_process(_seconds, job | asked, pinned=True, memory=True)
                    for asked in ({}, {"analyses": _IN_BOTH | analyses})
                )
                yield {
                    "model": name,
                    "rows": rows,
                    "seconds of the fit": fit_seconds,
                    "more seconds": seconds - fit_seconds,
                    "MB of the fit": fit_megabytes,
                    "more MB": max(megabytes - fit_megabytes, 0.0),
                }


def _seconds(job: Job) -> float:
    """By the clock, since a result's own figure ends at the last draw, before the analyses."""
    import mcfusion.api  # noqa: F401

    began = time.perf_counter()
    summary = fuse_here({**job, "max_seconds": 600})
    seconds = time.perf_counter() - began - summary.seconds.startup
    failed = [line for line in summary.warnings if line.startswith("The analysis")]
    assert summary.complete and not failed, failed
    assert {"describe", "effects"} <= summary.tables.keys() or "analyses" not in job
    return seconds


def _write(folder: Path, rows: int) -> None:
    """A file for each site. Times are in whole days, so with ties."""
    generator = np.random.default_rng(0)
    design = generator.standard_normal((rows, 5))
    design[:, :2] = design[:, :2] > 0
    eta = design @ [-0.3, 0.2, 0.5, 0.3, 0]
    death, leaving = generator.exponential(2_000 / np.exp(eta)), generator.uniform(0, 3_650, rows)
    patients = pd.DataFrame(design, columns=_TERMS.split(" + ")).assign(
        y=generator.binomial(1, expit(eta - 1)),
        time=np.ceil(np.minimum(death, leaving)),
        event=(death < leaving).astype(int),
        site=np.arange(rows) % _SITES,
    )
    for site, part in patients.groupby("site"):
        part.to_parquet(folder / f"{site}.parquet", index=False)
