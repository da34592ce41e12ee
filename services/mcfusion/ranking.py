"""`mcfusion.rank`: models of the same rows, from the best predictions to the worst."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike, fspath
from pathlib import Path

import numpy as np
import pandas as pd

from mcfusion.result import Result
from mcfusion.results.folder import read_document
from mcfusion_core.errors import InvalidInput
from mcfusion_core.results.document import Loo, Summary
from mcfusion_core.text import quoted

Saved = Result | str | PathLike[str]


def rank(*results: Saved | Sequence[Saved] | Mapping[str, Saved]) -> pd.DataFrame:
    """Compare results that have `analyses: {loo: true}`, or their folders. A dict names them.

    The best comes first. Differences and Bayes factors are each row's against it, and
    `attrs["warnings"]` says where they are in doubt.
    """
    named = _named(results)
    if len(named) < 2:
        raise InvalidInput("ranking needs at least two different results")
    loos = {name: _loo_of(name, summary) for name, summary in named.items()}
    order = sorted(loos, key=lambda name: -loos[name].elpd)
    best, rows = order[0], []
    for name in order:
        if fault := _difference(loos[best], loos[name]):
            raise InvalidInput(f"{quoted(name)} and {quoted(best)} cannot be ranked: {fault}")
        evidence, most = named[name].evidence, named[best].evidence
        rows.append(
            {
                "result": name,
                "elpd": loos[name].elpd,
                "elpd_difference": loos[name].elpd - loos[best].elpd,
                "difference_se": _paired_se(loos[name], loos[best]),
                "log_bayes_factor": evidence.log - most.log if evidence and most else np.nan,
            }
        )
    table = pd.DataFrame(rows)
    table.attrs["warnings"] = [
        f"The elpd of {quoted(name)} is likely to be too high, since some of its {loo.unit}s have "
        "a high Pareto k."
        for name, loo in loos.items()
        if loo.high_k or loo.high_k_withheld
    ]
    return table


def _named(results: Sequence[Saved | Sequence[Saved] | Mapping[str, Saved]]) -> dict[str, Summary]:
    named: dict[str, Summary] = {}
    for one in results:
        if isinstance(one, Result):
            name = one.document.name or "result"
            named[f"{name} ({len(named) + 1})" if name in named else name] = one.document
        elif isinstance(one, str | PathLike):
            named[fspath(one)] = read_document(Path(one))
        elif isinstance(one, Mapping):
            named |= {name: x for name, saved in one.items() for x in _named([saved]).values()}
        else:
            named |= _named(one)
    return named


def _loo_of(name: str, summary: Summary) -> Loo:
    if summary.loo is None:
        raise InvalidInput(
            f"{quoted(name)} has no leave-one-out; run its job to the end with "
            "`analyses: {loo: true}`"
        )
    return summary.loo


def _difference(a: Loo, b: Loo) -> str | None:
    if (rows := sum(b.bucket_rows)) != (others := sum(a.bucket_rows)):
        return (
            f"their rows differ ({rows:,} and {others:,}); a row that lacks a value is dropped "
            "only by the models that use it, so fit all to the same complete rows"
        )
    if a.digest != b.digest:
        return (
            "their outcomes or weights differ, or their rows are in another order; fit all to the "
            "same outcome in the same tables"
        )
    if a.discrete != b.discrete:
        return "one gives the outcomes probabilities and the other densities; use like families"
    if a.factor != b.factor:
        units = (f"a group of {quoted(x.factor)}" if x.factor else "a row" for x in (b, a))
        return (
            f"one leaves out {' and the other '.join(units)}; give both the same groups, or "
            "compare the `evidence` in their result.json"
        )
    if a.bucket_rows != b.bucket_rows:
        return "their rows were put into different buckets; fit all under the same policies"
    return None


def _paired_se(a: Loo, b: Loo) -> float:
    mean = (a.elpd - b.elpd) / a.count
    centred = np.subtract(a.bucket_sums, b.bucket_sums) - mean * np.array(a.bucket_signs)
    return float(np.linalg.norm(centred))
