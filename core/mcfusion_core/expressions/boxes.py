"""Exact, independent draws from a closed-form density."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mcfusion_core.costs import Work
from mcfusion_core.errors import BoundViolated, InvalidInput, Unsuitable
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.partition import RIM_SHARE, Partition
from mcfusion_core.expressions.peak import peak_frame, undefined_at
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import helper, kernel
from mcfusion_core.numerics.variates import (
    RandomState,
    fork,
    likely,
    random_kernel,
    random_state,
    random_word,
    uniform,
)
from mcfusion_core.runtime.streams import Stream

# Past this many entangled parameters, no affordable partition is tight enough to be of use.
MAX_ENTANGLED = 6
_AT_ONCE = 2**19
# What `if_quick` allows: for the search, and for one draw.
_QUICK_SEARCH_SECONDS, _QUICK_DRAW = 0.25, Work(values=2_000)
# Of a random 64-bit word. The bits above choose among up to 2²⁰ pieces.
_REST_BITS = 44


@dataclass(frozen=True)
class BoxSampler:
    """Draws each independent block of parameters by itself."""

    blocks: tuple[tuple[list[int], _Normal | _Boxes], ...]

    @staticmethod
    @lru_cache(maxsize=256)
    def of(density: Density, seconds: float = math.inf) -> BoxSampler:
        """Raises `Improper` or `Unsuitable`, with a message that lacks its subject.

        `seconds` limits the search for each block's envelope, in nominal time.
        """
        return BoxSampler(
            tuple(
                (columns, _Normal(block) if block.is_quadratic else _Boxes(block, seconds))
                for columns, block in density.blocks()
            )
        )

    @staticmethod
    @lru_cache(maxsize=256)
    def if_quick(density: Density) -> BoxSampler | None:
        """For draws that no answer depends on. None unless it is proper, and soon done."""
        try:
            sampler = BoxSampler.of(density, _QUICK_SEARCH_SECONDS)
        except InvalidInput:
            return None
        return sampler if sampler.nanoseconds < _QUICK_DRAW.nanoseconds else None

    def draw(self, count: int, generator: np.random.Generator) -> Matrix:
        return self.draw_counting(count, generator)[0]

    def draw_counting(self, count: int, generator: np.random.Generator) -> tuple[Matrix, int]:
        """The draws, and how many proposals were rejected on the way to them."""
        if len(self.blocks) == 1:
            return self.blocks[0][1].draw(count, generator)
        draws, rejections = np.empty((count, sum(len(columns) for columns, _ in self.blocks))), 0
        for columns, block in self.blocks:
            draws[:, columns], rejected = block.draw(count, generator)
            rejections += rejected
        return draws, rejections

    @property
    def nanoseconds(self) -> float:
        return sum(block.nanoseconds for _, block in self.blocks)

    @property
    def assumptions(self) -> list[str]:
        radii = [block.radius for _, block in self.blocks if isinstance(block, _Boxes)]
        return [
            f"A closed-form density has no mass more than {radius:.0e} standard deviations "
            "from its peak. "
            f"The outer half of that region is certified to hold under {RIM_SHARE:g} of it."
            for radius in sorted(radii)[:1]
        ]

    def log_mass(self) -> tuple[float, float]:
        """The log of the density's integral, and the variance of that estimate."""
        masses = [block.log_mass for _, block in self.blocks]
        return sum(mass for mass, _ in masses), sum(variance for _, variance in masses)


class _Normal:
    def __init__(self, density: Density) -> None:
        self.frame = peak_frame(density)
        d, peak = density.space.dimension, density.log_density(self.frame.origin[None])[0]
        self.nanoseconds = Work(values=d).nanoseconds
        self.log_mass = (peak + d / 2 * math.log(2 * math.pi) + self.frame.log_volume, 0.0)

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Matrix, int]:
        return self.frame.to_z(generator.standard_normal((count, len(self.frame.origin)))), 0


class _Boxes:
    """Rejection sampling. Each box is a base, wholly under the density, and a cap that is not."""

    def __init__(self, density: Density, seconds: float) -> None:
        d = density.space.dimension
        if d > MAX_ENTANGLED:
            raise Unsuitable(
                f"ties {d} parameters together, and exact draws from an expression reach "
                f"{MAX_ENTANGLED}"
            )
        tiling = Partition(density, seconds)
        self.density, self.frame, self.radius = density, tiling.frame, tiling.radius
        self.low, self.high = tiling.boxes.low, tiling.boxes.high
        corner, sides = tiling.boxes.lower, tiling.boxes.upper - tiling.boxes.lower
        log_masses = np.log(sides).sum(1) + self.high
        masses = np.exp(log_masses - log_masses.max())
        self.cap_share = -np.expm1(self.low - self.high)
        pieces = np.concatenate([masses * (1 - self.cap_share), masses * self.cap_share])
        # A power of two, so that a random word's top bits choose the column.
        pieces = np.pad(pieces, (0, 2 ** (len(pieces) - 1).bit_length() - len(pieces)))
        assert len(pieces) <= 2 ** (64 - _REST_BITS), "the budget of boxes keeps within this"
        threshold, alias = _alias_table(pieces / pieces.mean())
        self.threshold = np.round(threshold * 2.0**_REST_BITS).astype(np.int64)

        # Row 2i of the tables is piece i, and row 2i + 1 its alias.
        piece = np.column_stack([np.arange(len(pieces)), alias]).ravel()
        box = piece % len(masses)
        self.cap_of = np.where(piece < len(masses), -1, box)
        self.corner, self.sides = corner[box], sides[box]
        if d == 1:
            # The rest of the word places the point too, straight in z.
            start = np.column_stack([0 * self.threshold, self.threshold]).reshape(-1, 1)
            span = np.column_stack([self.threshold, 2**_REST_BITS - self.threshold]).reshape(-1, 1)
            self.sides /= np.maximum(span, 1)
            self.corner = self.frame.to_z(self.corner + (0.5 - start) * self.sides)
            self.sides *= self.frame.basis[0, 0]

        trials = 20_000
        points, capped, boxes = self._propose(trials, Stream(0).generator())
        chances = np.ones(trials)
        chances[capped] = self._chances(points[capped], boxes)
        self.efficiency = float(chances.mean())
        self.log_mass = (
            log_masses.max() + math.log(masses.sum() * self.efficiency) + self.frame.log_volume,
            float(chances.var() / trials / self.efficiency**2),
        )
        evaluation = Work(values=6, steps=len(density.program(0))) * (len(capped) / trials)
        proposal = Work(values=0.3 if d == 1 else 2 + 0.8 * d) + evaluation
        self.nanoseconds = proposal.nanoseconds / self.efficiency

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Matrix, int]:
        pieces, missing, rejections = list[Matrix](), count, 0
        while missing or not pieces:
            size = min(_AT_ONCE, math.ceil((missing + 2 * math.sqrt(missing)) / self.efficiency))
            points, capped, boxes = self._propose(size, generator)
            rejected = capped[generator.random(len(capped)) >= self._chances(points[capped], boxes)]
            taken, before = _close_gaps(points, rejected, missing)
            pieces.append(points[:taken])
            missing -= taken
            rejections += before if not missing else len(rejected)
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces), rejections

    def _propose(
        self, count: int, generator: np.random.Generator
    ) -> tuple[Matrix, Indices, Indices]:
        """Points under the envelope, which of them fell in a cap, and those caps' boxes."""
        tables = self.threshold, self.cap_of, self.corner, self.sides
        if len(self.frame.origin) == 1:
            return _draw_on_line(count, random_state(generator), *tables)
        points, capped, boxes = _draw_in_boxes(count, random_state(generator), *tables)
        return self.frame.to_z(points), capped, boxes

    def _chances(self, points: Matrix, boxes: Indices) -> Vector:
        """The share of each point's cap that lies under the density."""
        values, low, high = self.density.log_density(points), self.low[boxes], self.high[boxes]
        if np.isnan(values).any():
            raise undefined_at(self.density, points[np.isnan(values)])
        slack = 1e-9 * (1 + np.abs(high))
        if (outside := (values > high + slack) | (values < low - slack)).any():
            where = self.density.space.show(points[outside])
            raise BoundViolated(f"a density left its certified range at {where}; please report it")
        chances: Vector = 1 + np.expm1(values - high) / self.cap_share[boxes]
        return chances


@kernel
def _alias_table(weights: Vector) -> tuple[Vector, Indices]:
    """Vose's method, for weights whose mean is one."""
    n = len(weights)
    left, threshold, alias = weights.copy(), np.ones(n), np.arange(n)
    small = [i for i in range(n) if left[i] < 1]
    large = [i for i in range(n) if left[i] >= 1]
    while len(small) and len(large):
        less, more = small.pop(), large[-1]
        threshold[less], alias[less] = left[less], more
        left[more] -= 1 - left[less]
        if left[more] < 1:
            small.append(large.pop())
    return threshold, alias


@kernel
def _close_gaps(points: Matrix, rejected: Indices, wanted: int) -> tuple[int, int]:
    """Move the first accepted points to the front. Returns how many, and the rejections before.

    Their order is free, so the last of them fill the gaps, and the rest need not move.
    """
    taken, before = min(wanted, len(points) - len(rejected)), 0
    while before < len(rejected) and rejected[before] < taken + before:
        before += 1
    gap, skip = 0, before - 1
    for last in range(taken + before - 1, taken - 1, -1):
        if rejected[skip] == last:
            skip -= 1
            continue
        for j in range(points.shape[1]):
            points[rejected[gap], j] = points[last, j]
        gap += 1
    return taken, before


@helper
def _choose(word: np.int64, threshold: Indices) -> tuple[int, int]:
    """The row of the tables that a random word picks, and the word's rest."""
    column, rest = (word >> _REST_BITS) & (len(threshold) - 1), word & (2**_REST_BITS - 1)
    return 2 * column + (rest >= threshold[np.uint64(column)]), rest


@random_kernel
def _draw_on_line(
    count: int,
    state: RandomState,
    threshold: Indices,
    cap_of: Indices,
    corner: Matrix,
    sides: Matrix,
) -> tuple[Matrix, Indices, Indices]:
    """The hottest loop of all. One word gives both the piece and the place in it."""
    state = fork(state)
    points, starts, slopes = np.empty(count), corner.reshape(-1), sides.reshape(-1)
    capped, boxes, caps = np.empty(count, np.int64), np.empty(count, np.int64), 0
    for i in range(count):
        choice, rest = _choose(np.int64(random_word(state)), threshold)
        row = np.uint64(choice)
        points[i] = starts[row] + rest * slopes[row]
        if not likely(cap_of[row] < 0):
            capped[caps], boxes[caps] = i, cap_of[row]
            caps += 1
    return points.reshape(-1, 1), capped[:caps], boxes[:caps]


@random_kernel
def _draw_in_boxes(
    count: int,
    state: RandomState,
    threshold: Indices,
    cap_of: Indices,
    corner: Matrix,
    sides: Matrix,
) -> tuple[Matrix, Indices, Indices]:
    points, state = np.empty((count, corner.shape[1])), fork(state)
    capped, boxes, caps = np.empty(count, np.int64), np.empty(count, np.int64), 0
    for i in range(count):
        row, _ = _choose(np.int64(random_word(state)), threshold)
        for j in range(corner.shape[1]):
            points[i, j] = corner[row, j] + uniform(state) * sides[row, j]
        capped[caps], boxes[caps] = i, cap_of[row]
        caps += cap_of[row] >= 0
    return points, capped[:caps], boxes[:caps]
