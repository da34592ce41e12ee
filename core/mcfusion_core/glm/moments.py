"""The sums over an owner's rows from which priors are scaled and collinearity is found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from mcfusion_core.glm.design_matrix import DesignMatrix, dense
from mcfusion_core.numerics.arrays import Matrix, Vector

_ROWS = 2**12


@dataclass(frozen=True)
class Moments:
    """Of the design's columns and, after them, of a response."""

    names: tuple[str, ...]
    count: float
    mean: Vector
    scatter: Matrix
    """Sums of products about the mean."""
    events: float
    log_exposure: float
    """log Σ exp(offset)."""
    within: Matrix | None = None
    """The design's scatter within sets of rows, where only such contrasts bear on the answer."""

    @classmethod
    def of(
        cls,
        names: tuple[str, ...],
        design: DesignMatrix,
        response: Vector,
        weight: Vector,
        events: float = 0.0,
        log_exposure: float = 0.0,
    ) -> Moments:
        blocks = [slice(start, start + _ROWS) for start in range(0, len(weight), _ROWS)]
        means, within = np.zeros((len(blocks), len(names) + 1)), np.zeros((len(names) + 1,) * 2)
        for mean, block in zip(means, blocks, strict=True):
            table = np.column_stack([dense(design[block]), response[block]])
            mean[:], scatter = _centred(table, weight[block])
            within += scatter
        mean, between = _centred(means, np.array([weight[block].sum() for block in blocks]))
        return cls(names, float(weight.sum()), mean, within + between, events, log_exposure)

    @classmethod
    def pooled(cls, parts: Sequence[Moments]) -> Moments:
        """A coefficient that an owner's formula lacks has a column of zeros there."""
        names = tuple(dict.fromkeys(name for part in parts for name in part.names))
        position = {name: j for j, name in enumerate(names)}
        parts = [part for part in parts if part.count]
        means, scatter = np.zeros((len(parts), len(names) + 1)), np.zeros((len(names) + 1,) * 2)
        contrasts = np.zeros((len(names),) * 2)
        for mean, part in zip(means, parts, strict=True):
            columns = [*map(position.__getitem__, part.names), len(names)]
            mean[columns] = part.mean
            scatter[np.ix_(columns, columns)] += part.scatter
            if part.within is not None:
                contrasts[np.ix_(columns[:-1], columns[:-1])] += part.within
        counts = np.array([part.count for part in parts])
        mean, between = _centred(means, counts)
        events = sum(part.events for part in parts)
        log_exposure = float(logsumexp([part.log_exposure for part in parts]))
        within = None if any(part.within is None for part in parts) else contrasts
        return cls(
            names, float(counts.sum()), mean, scatter + between, events, log_exposure, within
        )

    def per_copy(self, copies: int) -> Moments:
        """From those of so many imputed copies together, to those of an average one."""
        return replace(
            self,
            count=self.count / copies,
            scatter=self.scatter / copies,
            events=self.events / copies,
            log_exposure=self.log_exposure - float(np.log(copies)),
            within=None if self.within is None else self.within / copies,
        )

    def of_columns(self, columns: Sequence[int]) -> Moments:
        """Of these and the response alone."""
        kept, names = [*columns, -1], tuple(self.names[j] for j in columns)
        scatter = self.scatter[np.ix_(kept, kept)]
        return replace(self, names=names, mean=self.mean[kept], scatter=scatter)

    @property
    def sd(self) -> Vector:
        return np.sqrt(np.diag(self.scatter) / self.count)


def _centred(rows: Matrix, weight: Vector) -> tuple[Vector, Matrix]:
    """The mean and the scatter, which is exactly zero for a constant column. Overwrites `rows`."""
    if not len(rows):
        return np.zeros(rows.shape[1]), np.zeros((rows.shape[1],) * 2)
    origin = rows[0].copy()
    rows -= origin
    shift = weight @ rows / weight.sum()
    rows -= shift
    rows *= np.sqrt(weight)[:, None]
    return origin + shift, rows.T @ rows
