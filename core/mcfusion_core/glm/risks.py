"""From linear predictors to the chance of an event in each interval of time."""

from __future__ import annotations

import math
from base64 import b64decode, b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from pydantic import BaseModel

from mcfusion_core.numerics.arrays import Cube, Indices, Mask, Matrix, Vector

# Restricted means and competing risks are integrals over time, whose error falls as its square.
_INTERVALS = 24
# Any hazard beyond exp of this makes an event certain, and a sum of them stays finite.
_CERTAIN = 600.0
# The numbers of all baselines that a result keeps, and the fewest draws.
_MOST_STORED, _FEWEST_STORED = 200_000, 200


@dataclass(frozen=True)
class TimeGrid:
    ends: Vector
    """Of the intervals. The first begins at zero."""
    stated: Indices
    """The positions of the job's times among them."""

    @classmethod
    def through(cls, times: Sequence[float]) -> TimeGrid:
        parts = []
        for start, end in pairwise([0.0, *sorted(set(times))]):
            # Steps are shorter at early times, where a curve may bend most.
            steps = math.ceil(_INTERVALS * (end - start) / math.sqrt(end * max(times)))
            parts.append(np.linspace(start, end, steps + 1)[1:])
        return cls(np.concatenate(parts), np.cumsum([len(part) for part in parts]) - 1)

    @property
    def times(self) -> Vector:
        return self.ends[self.stated]

    @property
    def middles(self) -> Vector:
        return self.ends - np.diff(self.ends, prepend=0) / 2


@dataclass(frozen=True)
class Baseline:
    """Draws of one stratum's baseline hazards, of which there is one for each cause."""

    hazards: Cube
    """In each interval, of a typical row: shape (draws, causes, intervals)."""
    centres: Matrix
    """That row's η, of shape (draws, causes)."""
    event_times: Vector
    """The mean time of each interval's events."""
    known: Mask
    """For each stated time, whether it is within the follow-up and not withheld."""

    def at(self, draws: slice) -> Baseline:
        return replace(self, hazards=self.hazards[draws], centres=self.centres[draws])

    def mean(self) -> Baseline:
        hazards, centres = (x.mean(0, keepdims=True) for x in (self.hazards, self.centres))
        return replace(self, hazards=hazards, centres=centres)

    def hazards_up_to(self, ends: Indices) -> Cube:
        """In the longer intervals that end at these."""
        return np.diff(self.hazards.cumsum(-1)[..., ends], prepend=0)

    @property
    def sharing_error(self) -> float:
        """The most by which one interval's order of causes could move a typical row's risks."""
        hazards = self.hazards.mean(0)
        total = hazards.sum(0)
        error = -np.expm1(-hazards) * -np.expm1(hazards - total) / 2
        return float((error * np.exp(total - total.cumsum())).max())

    def chances(self, eta: Cube) -> Matrix:
        """Of each cause in each interval: (draws, causes, n) to (draws, causes, intervals, n).

        Within an interval the causes share its events in proportion to their hazards.
        """
        relative = np.exp(np.minimum(eta - self.centres[..., None], _CERTAIN))
        survival = -self.hazards.cumsum(-1).swapaxes(1, 2) @ relative
        falls = falls_of(np.exp(survival, out=survival))
        if eta.shape[1] == 1:
            return falls
        shares: Matrix = self.hazards[..., None] * relative[:, :, None]
        shares *= falls / (shares.sum(1, keepdims=True) + np.finfo(float).tiny)
        return shares


def falls_of(survival: Cube) -> Matrix:
    """From shape (draws, intervals, n) to (draws, 1, intervals, n)."""
    falls = np.empty_like(survival)
    falls[:, 0] = 1 - survival[:, 0]
    np.subtract(survival[:, :-1], survival[:, 1:], out=falls[:, 1:])
    return falls[:, None]


class StoredBaseline(BaseModel):
    """Its arrays are single-precision numbers in Base64, since nobody reads them."""

    hazards: str
    centres: str
    known: list[bool]


class StoredRisks(BaseModel):
    """What a result keeps for predicting risks. The draws go with the result's first draws."""

    times: list[float]
    draws: int = 0
    ends: list[int] = []
    """Where the stated times are among the baselines' intervals."""
    baselines: dict[str, StoredBaseline] = {}
    """By stratum."""

    @classmethod
    def of(cls, grid: TimeGrid, baselines: Mapping[str, Baseline]) -> StoredRisks:
        stored = cls(times=grid.times.tolist())
        for label, one in baselines.items():
            # One cause needs no integral over time.
            is_alone = one.hazards.shape[1] == 1
            hazards = one.hazards_up_to(grid.stated) if is_alone else one.hazards
            affordable = _MOST_STORED // (len(baselines) * hazards[0].size)
            stored.draws = count = min(len(hazards), max(_FEWEST_STORED, affordable))
            stored.ends = [*range(len(grid.stated))] if is_alone else grid.stated.tolist()
            texts = (b64encode(x[:count].astype("<f4").tobytes()) for x in (hazards, one.centres))
            stored.baselines[label] = StoredBaseline(
                hazards=next(texts).decode(), centres=next(texts).decode(), known=one.known.tolist()
            )
        return stored

    @property
    def intervals(self) -> int:
        return self.ends[-1] + 1 if self.ends else len(self.times)

    def baseline(self, stratum: str) -> Baseline:
        one = self.baselines[stratum]
        hazards, centres = (
            np.frombuffer(b64decode(text), "<f4").astype(float).reshape(self.draws, -1)
            for text in (one.hazards, one.centres)
        )
        return Baseline(
            hazards.reshape(*centres.shape, -1), centres, np.empty(0), np.array(one.known)
        )

    def risks(self, stratum: str, eta: Cube) -> Matrix:
        """From (draws, causes, n) to (draws, causes, times, n), with NaN where it is not known."""
        baseline = self.baseline(stratum)
        risks = baseline.chances(eta).cumsum(2)[:, :, self.ends]
        return np.where(baseline.known[:, None], risks, np.nan)
