"""Leave-one-out by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017).

The unit that is left out is a row, or in a mixed model a group of the factor that is integrated
out. Each unit has a bucket and a sign, by a hash of its row number or label. Squares of the
buckets' signed sums have the same expectation as those of the units, so they pair two results.
"""

from __future__ import annotations

import math
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import exprel

from mcfusion_core.errors import InvalidInput
from mcfusion_core.fit import Additions, Fit
from mcfusion_core.glm.disclosure import Disclosure
from mcfusion_core.glm.family import Family, LevelledFamily
from mcfusion_core.glm.outcomes import Censored, Counts, Levels
from mcfusion_core.glm.row_blocks import ReadsRows, RowBlock, SiteRequest
from mcfusion_core.job.analyses import Analyses
from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.predictive import draws_for, families_of
from mcfusion_core.results.document import Loo
from mcfusion_core.smc.diagnostics import fit_pareto
from mcfusion_core.text import counted, listed

_FEWEST_DRAWS, _MOST_DRAWS = 100, 4_000
_ROWS_A_BUCKET, _MOST_BUCKETS = 4, 1_024
# In multiples of `min_cell`. The signed sum of a few rows could be solved for their values.
_SITE_BUCKET = 4
_DIGEST_MODULUS = 2**32
# Of draws. A sum at every draw would trace the likelihood of a row that has a high k.
_BATCHES = 25
# Log weights within this range have no tail to smooth.
_EVEN = 1.0


def check(problem: Problem) -> None:
    if not problem.job.analyses.loo:
        return
    families = families_of(problem, "loo")
    if any(family.is_partial for family in families):
        fault = "a partial likelihood predicts no single row; use `validation`, or `weibull`"
    elif _has_groups(problem) and not all(family.group_integral for family in families):
        fault = "this family's group effects are not integrated out; use `validation`"
    elif problem.job.draws < _FEWEST_DRAWS:
        fault = f"it needs at least {_FEWEST_DRAWS} `draws`"
    else:
        return
    raise InvalidInput(f"does not apply, since {fault}", "analyses.loo")


def _has_groups(problem: Problem) -> bool:
    return any(model["groups"] for model in problem.specification.predictors)


def draws_wanted(problem: Problem) -> int:
    return draws_for(problem, _FEWEST_DRAWS, _MOST_DRAWS) if problem.job.analyses.loo else 0


def analyse(fit: Fit) -> Additions:
    problem = fit.problem
    if not problem.job.analyses.loo:
        return {}
    rows = sum(one.rows or 0 for one in problem.descriptions)
    buckets = min(max(rows // _ROWS_A_BUCKET, 1), _MOST_BUCKETS)
    request = LeaveOneOut(fit.for_owners(draws_wanted(problem)), buckets)
    parts = problem.executor.ask(fit.row_owners, request)
    by_owner = dict(zip(fit.row_owners, parts, strict=True))
    digests = _digests_of_tables(problem, by_owner)
    count, elpd, squares, fitted = np.sum([part.totals for part in parts], axis=0).tolist()
    noise = np.sum([part.noise for part in parts], axis=0)
    efficiency = min(fit.plan.ess.values(), default=problem.job.draws) / problem.job.draws
    # Each table numbers its rows afresh, and two rows of one sign must not always share a bucket.
    table_of = problem.specification.table_of
    turned = [
        np.roll(part.buckets, 0 if part.factor else digests[table_of[owner]], axis=1)
        for owner, part in by_owner.items()
    ]
    sizes, signs, sums = _merged(np.sum(turned, axis=0), fewest_rows=2)
    names = (problem.descriptions[owner].name for owner in fit.row_owners)
    loo = Loo(
        elpd=elpd,
        se=math.sqrt(max(squares - elpd**2 / count, 0.0)),
        p_loo=fitted - elpd,
        high_k=sum(part.high_k or 0 for part in parts),
        high_k_withheld=[x for x, part in zip(names, parts, strict=True) if part.high_k is None],
        factor=parts[0].factor,
        count=count,
        draws=request.draws.size,
        mcse=float(noise.std(ddof=1)) / math.sqrt(_BATCHES * efficiency),
        discrete=issubclass(families_of(problem, "loo")[0].outcome, Counts | Levels),
        digest=digests.total() % _DIGEST_MODULUS,
        bucket_rows=sizes.astype(int).tolist(),
        bucket_signs=signs.tolist(),
        bucket_sums=sums.tolist(),
    )
    return {"loo": loo, "warnings": _warnings(loo)}


def _digests_of_tables(problem: Problem, parts: Mapping[int, LooSums]) -> Counter[int]:
    """Sites withhold checksums, so what the job calls their tables and outcomes stands in."""
    digests = Counter[int]()
    for owner, part in parts.items():
        one, digest = problem.descriptions[owner], part.digest
        entry, table = problem.job.sub_posteriors[one.entry], problem.specification.table_of[owner]
        if isinstance(entry, RegressionEntry) and entry.site_names:
            outcome = "".join(entry.formula.partition("~")[0].split())
            names = one.name, entry.table, outcome, entry.trials, entry.weights
            digest = zlib.crc32(repr(names).encode())
        digests[table] = (digests[table] + digest) % _DIGEST_MODULUS
    return digests


def _warnings(loo: Loo) -> list[str]:
    units = [counted(loo.high_k, loo.unit)] if loo.high_k else []
    units += [f"a few {loo.unit}s of {listed(loo.high_k_withheld)}"] if loo.high_k_withheld else []
    if not units:
        return []
    return [
        f"Leave-one-out is unreliable for {' and '.join(units)} with a high Pareto k: each moves "
        "the answer so much that `elpd` is likely to be too high. Ask for more draws, look for "
        "outliers, or use `validation`."
    ]


class LooSums(NamedTuple):
    totals: Vector
    """The units, and the sums of their elpd, its square and their log density within the fit."""
    high_k: int | None
    noise: Vector
    """For each batch of draws, the error in the sum of the elpd from it alone, to first order."""
    buckets: Matrix
    """For each: its rows, and the signed sums of 1 and of the elpd."""
    digest: int
    factor: str | None


@dataclass(frozen=True)
class LeaveOneOut(SiteRequest[LooSums]):
    """How well the model predicts its rows when each, or each group, is left out: totals over all
    rows, and rounded sums over buckets of rows that are picked by their row numbers. A site's
    buckets have at least four times `min_cell` rows, or all of them. Except from a site, also a
    checksum of the outcomes."""

    buckets: int

    title = "Leave-one-out sums"

    @classmethod
    def allowance(cls, analyses: Analyses, family: Family) -> int:
        return int(analyses.loo)

    def fits(self, analyses: Analyses) -> bool:
        return 0 < self.buckets <= _MOST_BUCKETS

    def answer(self, owner: ReadsRows) -> LooSums:
        factor, disclosure = owner.integrated_factor, owner.disclosure
        sums, digest = _Sums(self.buckets), 0
        # With groups, the rows are only counted, for which one draw will do.
        first = self.draws._replace(values={x: v[:1] for x, v in self.draws.values.items()})
        for block in owner.blocks(first if factor else self.draws):
            digest += _digest(block)
            keys = block.groups()[factor] if factor else block.columns.index.to_numpy(np.int64)
            sums.buckets[0] += np.bincount(sums.places(keys)[0], minlength=self.buckets)
            if not factor:
                eta = block.predictors({})
                values = block.family.log_probability(block.outcome, eta, block.extras)
                assert values is not None
                sums.add(keys, values, block.weights)
        for labels, by_group in _groups(owner, self) if factor else ():
            sums.add(labels, by_group, np.ones(len(labels)))
        buckets = sums.buckets
        if disclosure.min_cell > 1:
            buckets = _merged(buckets, _SITE_BUCKET * disclosure.min_cell)
        return LooSums(
            sums.totals,
            None if disclosure.hides(sums.high_k) else sums.high_k,
            disclosure.rounded(sums.noise),
            np.vstack([buckets[:1], disclosure.rounded(buckets[1:])]),
            0 if disclosure.digits else digest % _DIGEST_MODULUS,
            factor,
        )


def _groups(owner: ReadsRows, request: LeaveOneOut) -> Iterator[tuple[NDArray[Any], Matrix]]:
    """A hundred at a time."""
    groups = owner.group_likelihoods(request.draws)
    while some := [pair for _, pair in zip(range(100), groups, strict=False)]:
        labels, values = zip(*some, strict=True)
        yield np.array(labels, dtype=object), np.column_stack(values)


class _Sums:
    def __init__(self, buckets: int) -> None:
        self.totals, self.high_k, self.buckets = np.zeros(4), 0, np.zeros((3, buckets))
        self.noise = np.zeros(_BATCHES)

    def places(self, keys: NDArray[Any]) -> tuple[Indices, Vector]:
        """Each unit's bucket and sign."""
        hashes = (pd.util.hash_array(keys) >> np.uint64(16)).astype(np.int64)
        return (hashes >> 1) % self.buckets.shape[1], 2.0 * (hashes & 1) - 1

    def add(self, keys: NDArray[Any], log_likelihoods: Matrix, weights: Vector) -> None:
        """A unit of weight w is w identical ones, each left out alone."""
        if not np.isfinite(log_likelihoods).all():
            raise InvalidInput("a row has no probability at some draw", "analyses.loo")
        lowest, highest = log_likelihoods.min(axis=0), log_likelihoods.max(axis=0)
        ratios = np.exp(lowest - log_likelihoods)
        count, uneven = len(ratios), np.flatnonzero(highest - lowest > _EVEN)
        gains = np.full(len(keys), float(count))
        gains[uneven], shapes = _smooth(ratios, uneven)
        total = ratios.sum(axis=0)
        elpd = lowest + np.log(gains / total)
        fitted = highest + np.log(np.exp(log_likelihoods - highest).mean(axis=0))
        self.totals += weights.sum(), weights @ elpd, weights @ elpd**2, weights @ fitted
        self.high_k += int((~(shapes <= min(1 - 1 / math.log10(count), 0.7))).sum())
        by_draw = ratios @ (weights * count / total) - weights.sum()
        self.noise += [batch.mean() for batch in np.array_split(by_draw, _BATCHES)]
        places, signs = self.places(keys)
        for row, terms in ((1, signs), (2, signs * elpd)):
            np.add.at(self.buckets[row], places, np.sqrt(weights) * terms)


@np.errstate(all="ignore")
def _smooth(ratios: Matrix, columns: Indices) -> tuple[Vector, Vector]:
    """Replaces the largest ratios of these columns by quantiles of a Pareto tail.

    Returns each one's sum of new over old ratios, and its k, which is NaN if no tail fits.
    """
    count = len(ratios)
    size, chosen = math.ceil(min(count / 5, 3 * math.sqrt(count))), ratios.T[columns]
    top = np.argpartition(chosen, -size - 1, axis=1)[:, -size - 1 :]
    top = np.take_along_axis(top, np.take_along_axis(chosen, top, 1).argsort(axis=1), 1)
    cutoff, tail = np.hsplit(np.take_along_axis(chosen, top, 1), [1])
    shapes, scales = fit_pareto(tail - cutoff)
    shapes = (size * shapes + 5) / (size + 10)  # A weak prior about ½.
    exponential = -np.log1p(-(np.arange(size) + 0.5) / size)
    quantiles = cutoff + scales[:, None] * exponential * exprel(shapes[:, None] * exponential)
    smoothed = np.where(np.isfinite(quantiles / tail), np.minimum(quantiles, 1), tail)
    ratios[top[:, 1:], columns[:, None]] = smoothed
    return count - size + np.where(tail > 0, smoothed / tail, 1).sum(axis=1), shapes


def _merged(buckets: Matrix, fewest_rows: int) -> Matrix:
    merged = np.zeros_like(buckets)
    np.add.at(merged.T, Disclosure(fewest_rows).merged(buckets[:1]), buckets.T)
    return merged


def _digest(block: RowBlock) -> int:
    """Of the row numbers, outcomes and weights."""
    y, family = block.outcome, block.family
    numbers = [
        block.weights,
        np.broadcast_to(block.trials, len(y)),
        *([y.lower, y.upper] if isinstance(y, Censored) else []),
    ]
    columns: list[NDArray[Any]] = [x.astype(np.float32) + np.float32(0) for x in numbers]
    if isinstance(family, LevelledFamily):
        columns.append(np.array(family.levels, dtype=object)[y.values.astype(int)])
    else:
        columns.append(y.values.astype(np.float32) + np.float32(0))
    hashes = pd.util.hash_array(block.columns.index.to_numpy(np.int64))
    for column in columns:
        hashes = pd.util.hash_array(hashes ^ pd.util.hash_array(column))
    return int(hashes.sum())
