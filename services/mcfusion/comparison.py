"""One job by every method that can do it, each measured against the best-guaranteed."""

from __future__ import annotations

import math
import secrets
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from os import PathLike
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from mcfusion.report.charts import acceptance
from mcfusion.report.densities import MOST_DRAWS, thinned
from mcfusion.result import Result
from mcfusion.results.folder import staging
from mcfusion.tracebacks import short_traceback
from mcfusion_coordinator.run.driver import Cluster
from mcfusion_coordinator.run.journal import TemporaryJournal
from mcfusion_coordinator.run.progress import Progress
from mcfusion_core.errors import FusionError, InvalidInput, Unsuitable
from mcfusion_core.job.schema import Job, MethodName
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.results.distances import integrated_absolute_distance
from mcfusion_core.results.document import Guarantee, Record
from mcfusion_core.text import counted
from mcfusion_workers.io.access import Access

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

METHODS = tuple(name for name in get_args(MethodName) if name != "auto")
CONFIDENCE = 0.99
"""How often Monte Carlo noise alone stays below the level that is shown beside an error."""
FEWEST_DRAWS = 100
"""With fewer, a method's density cannot be estimated well enough to compare."""
DEFAULT_SECONDS = 60.0
# The methods that take `T`.
_BRIDGED = ("bm", "ou", "ou-approx")
# Pairs of simulated samples from which the noise level of a distance is estimated.
_REPLICATES = 40


class Gap(Record):
    value: float
    noise: float
    """Monte Carlo noise alone stays below this 99 times in 100, at these sample sizes."""


class ComparisonRow(Record):
    method: str
    guarantee: Guarantee
    draws: int
    complete: bool
    seconds: float
    acceptance: float | None
    mean_error: Gap | None = None
    """The largest over the parameters, in the reference's standard deviations."""
    distance: Gap | None = None
    """The integrated absolute distance between marginal densities, averaged over parameters."""


class ComparisonTable(Record):
    """`comparison.json`."""

    format: Literal[1] = 1
    reference: str
    methods: list[ComparisonRow]
    left_out: dict[str, str]
    """Why each of the other methods gave no answer."""


@dataclass(frozen=True)
class Comparison:
    """One job by several methods."""

    table: ComparisonTable
    """The `reference` method, a row for each of the `methods`, and why others were `left_out`."""
    results: dict[str, Result]
    """By method."""

    def summary(self) -> pd.DataFrame:
        """One row for each method. Each error has its noise level, and the reference has none."""
        import pandas as pd

        rows = []
        for row in self.table.methods:
            gaps = {"mean_error": row.mean_error, "distance": row.distance}
            rows.append(row.model_dump(exclude=set(gaps)))
            for name, gap in gaps.items():
                rows[-1][name] = gap.value if gap else math.nan
                rows[-1][f"{name}_noise"] = gap.noise if gap else math.nan
        return pd.DataFrame(rows).set_index("method")

    def plot(self) -> Figure:
        """Each method's densities over the reference's."""
        from mcfusion.report.figures import plot_overlaid

        results = {method: (one.document, one.values) for method, one in self.results.items()}
        return plot_overlaid(results, self.table.reference)

    @short_traceback
    def save(self, folder: str | PathLike[str]) -> Path:
        """Write comparison.png, comparison.json and a folder of results for each method."""
        folder = Path(folder)
        for method, result in self.results.items():
            result.save(folder / method)
        with staging(folder) as create:
            self.plot().savefig(create("comparison.png"), format="png", dpi=130)
            create("comparison.json").write(self.table.model_dump_json(indent=2).encode() + b"\n")
        return folder


def time_budget(job: Job, seconds: float | None, field: str) -> float:
    """Each method's seconds. `field` names the argument that gave them."""
    if seconds is not None and not 0 < seconds < math.inf:
        raise InvalidInput("must be a positive number", field)
    return seconds or min(job.max_seconds, DEFAULT_SECONDS)


def compare_methods(
    job: Job,
    cluster: Cluster,
    access: Access,
    seconds: float,
    on_progress: Callable[[Progress], None] | None = None,
) -> Comparison:
    """`seconds` is each method's budget. The job's own `method` is ignored."""
    if job.draws < FEWEST_DRAWS:
        raise InvalidInput(f"is too few to compare; ask for {FEWEST_DRAWS} or more", "draws")
    first_seed = secrets.randbits(32) if job.seed is None else job.seed
    results: dict[str, Result] = {}
    left_out: dict[str, str] = {}
    for number, method in enumerate(METHODS):
        # Seeds differ, because the levels of noise hold for independent samples.
        settings = {"method": method, "seed": (first_seed + number) % 2**63, "max_seconds": seconds}
        variant = job.model_copy(update=settings | {"T": job.T if method in _BRIDGED else None})
        try:
            results[method] = _run(variant, cluster, access, on_progress)
        except FusionError as error:
            at_fault = isinstance(error, InvalidInput) and not isinstance(error, Unsuitable)
            if at_fault and not results:
                raise
            left_out[method] = error.message
    if not results:
        raise FusionError(f"no method gave an answer; `smc` says: {left_out['smc']}")
    return Comparison(tabulate(results, left_out), results)


def tabulate(results: Mapping[str, Result], left_out: Mapping[str, str]) -> ComparisonTable:
    strongest_first = get_args(Guarantee)
    reference = min(
        results.values(),
        key=lambda one: (strongest_first.index(one.guarantee), -_effective_size(one)),
    )
    rows = [_row(result, reference) for result in results.values()]
    return ComparisonTable(reference=reference.method, methods=rows, left_out=dict(left_out))


def _run(
    job: Job, cluster: Cluster, access: Access, on_progress: Callable[[Progress], None] | None
) -> Result:
    with closing(TemporaryJournal()) as journal:
        summary = cluster.run(job, access, journal, on_progress)
        if summary.draws < FEWEST_DRAWS:
            raise FusionError(
                f"it made {counted(summary.draws, 'draw')} in {job.max_seconds:g} s; "
                "raise `seconds` to give it longer"
            )
        return Result(summary, journal.draws(), job, access.base)


def _effective_size(result: Result) -> int:
    """The least effective sample size of its parameters."""
    least = min(parameter.ess for parameter in result.document.parameters.values())
    return max(2, min(int(least), len(result.values)))


def _row(result: Result, reference: Result) -> ComparisonRow:
    summary = result.document
    row = ComparisonRow(
        method=summary.method,
        guarantee=summary.guarantee,
        draws=summary.draws,
        complete=summary.complete,
        seconds=summary.seconds.sampling,
        acceptance=acceptance(summary),
    )
    if result is not reference:
        row.mean_error, row.distance = _mean_error(result, reference), _distance(result, reference)
    return row


def _mean_error(result: Result, reference: Result) -> Gap | None:
    errors, spreads = [], []
    for name, truth in reference.document.parameters.items():
        found = result.document.parameters[name]
        if found.mean is not None and truth.mean is not None and truth.sd:
            errors.append(abs(found.mean - truth.mean) / truth.sd)
            spreads.append(math.hypot(found.mcse or 0, truth.mcse or 0) / truth.sd)
    if not errors:
        return None
    sigmas = NormalDist().inv_cdf(1 - (1 - CONFIDENCE) / (2 * len(errors)))
    return Gap(value=max(errors), noise=sigmas * max(spreads))


def _distance(result: Result, reference: Result) -> Gap:
    sample, truth = _independent(result), _independent(reference)
    distances = [integrated_absolute_distance(sample[name], truth[name]) for name in truth]
    first = reference.parameters[0]
    return Gap(value=np.mean(distances), noise=_noise(len(sample[first]), len(truth[first])))


def _independent(result: Result) -> dict[str, Vector]:
    draws = thinned(result.values, min(_effective_size(result), MOST_DRAWS))
    return dict(zip(result.parameters, draws.T, strict=True))


@cache
def _noise(size: int, other_size: int) -> float:
    """The distance depends on ranks alone, so uniform samples stand for any."""
    rng = np.random.default_rng(0)
    distances = [
        integrated_absolute_distance(rng.random(size), rng.random(other_size))
        for _ in range(_REPLICATES)
    ]
    return float(np.mean(distances) + NormalDist().inv_cdf(CONFIDENCE) * np.std(distances, ddof=1))
