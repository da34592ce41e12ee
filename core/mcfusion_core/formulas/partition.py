"""A piecewise-constant envelope of a density, certified by branch and bound.

This is the Moore rejection sampler (Sainudiin and York). It searches the whole of a huge region,
so it finds every mode, and it proves on the way that the density can be normalised.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcfusion_core.arrays import Matrix, Vector
from mcfusion_core.errors import Improper, InvalidInput, Unsuitable
from mcfusion_core.formulas.branching import (
    Enclosure,
    box_budget,
    cube,
    round_size,
    split,
    widest_radius,
)
from mcfusion_core.formulas.density import Density
from mcfusion_core.formulas.intervals import Interval
from mcfusion_core.formulas.peak import peak_frame, undefined_at
from mcfusion_core.frames import Frame

# The region's outer half may hold at most this share of the mass.
RIM_SHARE = 1e-9
# Tried in turn when overflow or cancellation defeats interval arithmetic further out.
_SMALLER_RADII = (1e4, 300.0, 60.0)
_ROUNDS = 150


@dataclass(frozen=True)
class Partition:
    """Boxes in the frame's coordinates that tile a cube, with the log density's range on each."""

    frame: Frame
    radius: float
    box: Interval
    value: Interval


class _Boxes(NamedTuple):
    lower: Matrix
    upper: Matrix
    low: Vector
    high: Vector
    scores: Matrix


def partition(density: Density) -> Partition:
    frame = peak_frame(density)
    for radius in (widest_radius(density.space.dimension), *_SMALLER_RADII):
        outcome = _refine(density, frame, radius)
        if isinstance(outcome, Partition):
            return outcome
        failure = outcome
    raise failure


@np.errstate(all="ignore")
def _refine(density: Density, frame: Frame, radius: float) -> Partition | InvalidInput:
    """Raises what is proved of the density, and returns what a smaller region might avoid."""
    d = density.space.dimension
    waste = {1: 0.01, 2: 0.25}.get(d, 2.0 ** (d - 3))
    budget = box_budget(len(density.program(2)), d)
    peak = density.log_density(frame.origin[None])[0]
    fresh, kept = cube(radius, d), None
    for turn in range(_ROUNDS):
        enclosure = Enclosure(density, frame, fresh)
        doubtful = frame.to_z(enclosure.middle[np.isinf(enclosure.at_middle[0].upper)])
        if np.isnan(values := density.log_density(doubtful)).any():
            return undefined_at(density, doubtful[np.isnan(values)])
        value = enclosure.value
        boxes = _Boxes(
            fresh.lower, fresh.upper, value.lower, value.upper, enclosure.widest(turn % 3 > 0)
        )
        if kept is not None:
            boxes = _Boxes(*map(np.concatenate, zip(kept, boxes, strict=True)))
        budget -= len(fresh.lower)

        # Masses are relative to a unit cube at the highest level that is certain.
        peak = max(peak, value.lower.max())
        log_volume = np.log(boxes.upper - boxes.lower).sum(1) - peak
        least, most = np.exp(log_volume + boxes.low), np.exp(log_volume + boxes.high)
        most[log_volume == -math.inf] = 0.0
        distance = abs(Interval(boxes.lower, boxes.upper))
        in_rim = distance.lower.max(1) > radius / 2
        at_rim = distance.upper.max(1) > radius / 2
        if least[in_rim].sum() > RIM_SHARE / 100 * most[~at_rim].sum() + np.finfo(float).tiny:
            heaviest = np.where(in_rim, least, 0).argmax()
            side = frame.basis[:, distance.lower[heaviest].argmax()]
            name = density.space.names[np.abs(side * frame.inverse.diagonal()).argmax()]
            error = Improper(f"cannot be normalised, or has too heavy a tail, in {name}")
            if radius in _SMALLER_RADII:
                return Unsuitable(f"could not be bounded far enough into its tail in {name}")
            raise error
        gaps = np.where(at_rim, most * waste / RIM_SHARE, most - least)
        contained = most[at_rim].sum() <= RIM_SHARE * least.sum()
        tight = gaps.sum() <= waste * least.sum()
        if tight or budget <= 0 or turn == _ROUNDS - 1:
            break
        share = waste * (least.sum() or 1.0) / len(gaps)
        worst = np.argsort(-gaps, kind="stable")[: round_size(d)]
        chosen = np.zeros(len(gaps), dtype=bool)
        chosen[worst[gaps[worst] > min(share, gaps[worst[0]] / 2)]] = True
        fresh = split(Interval(boxes.lower, boxes.upper)[chosen], boxes.scores[chosen])
        kept = _Boxes(*(column[~chosen] for column in boxes))
    if not (contained and 0 < most.sum() < 1e6 * least.sum()):
        worst = gaps.argmax()
        where = density.space.show(frame.to_z((boxes.lower + boxes.upper)[worst][None] / 2))
        return Unsuitable(f"could not be bounded from above near {where}")
    box, value = Interval(boxes.lower, boxes.upper), Interval(boxes.low, boxes.high)
    return Partition(frame, radius, box[most > 0], value[most > 0])
