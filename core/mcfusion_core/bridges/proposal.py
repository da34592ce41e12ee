"""Steps 2 to 5 of the paper's algorithms: the proposal y, and the ρ test.

In its own frame, a factor's bridge from u to v over the time T has the weight

    exp(−½ Σ [a (v − s u)² + b u²]),    a = p coth pT,  s = sech pT,  b = p tanh pT,

for each coordinate's rate p. Algorithm 1 is p = 0. The product over factors is Gaussian in y, and ρ
is what is left once y is integrated out, divided by its maximum. For d > 1 that is not the ρ which
the paper prints for Algorithm 2.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.compiling import helper
from mcfusion_core.numerics.variates import (
    RandomState,
    fork,
    likely,
    normal,
    random_kernel,
    uniform,
)
from mcfusion_core.numerics.whitening import Frame, whitening

# Proposals weighed at once: few enough to stay in the fastest cache.
_BLOCK = 256
# For x ≥ 0, e^(−x) exceeds max(1 − x/n, 0)ⁿ by at most x² e^(−x) / n, which is under 0.55 / n.
_SQUARINGS = 8
_SQUEEZE_GAP = 0.55 / 2**_SQUARINGS


class _Legs(NamedTuple):
    """With x measured from its origin, a factor's term is ‖pull · y − move · x − shift‖².

    The first axis is the factor's. There are d rows for Brownian bridges, and otherwise 2d.
    """

    origin: Matrix
    move: Cube
    shift: Matrix
    pull: Cube


class Proposal:
    def __init__(self, frames: Sequence[Frame], rates: Sequence[Vector], duration: float) -> None:
        # The first axis of each array is the factor's.
        p, d = np.array(rates), len(rates[0])
        origins = np.array([frame.origin for frame in frames])
        inverses = np.array([frame.inverse for frame in frames])
        # Measuring y from the middle of the factors keeps the sums below from cancelling.
        metrics = inverses.mT @ inverses
        root = whitening(metrics.sum(0), [""] * d)
        origin = origins[0] + root @ root.T @ np.einsum("cij,cj->i", metrics, origins - origins[0])
        decay, decayed = np.exp(-p * duration), duration * exprel(-2 * p * duration)
        a, s = (1 + decay**2) / (2 * decayed), 2 * decay / (1 + decay**2)
        reach = np.sqrt(a)[..., None] * inverses
        hold = np.sqrt(p * np.tanh(p * duration))[..., None] * inverses
        self.frame = Frame(origin, whitening((reach.mT @ reach).sum(0), [""] * d))
        self.basis, rows = np.ascontiguousarray(self.frame.basis), 2 * d if p.any() else d
        move = np.concatenate([s[..., None] * reach, hold], axis=1)[:, :rows]
        padded = np.pad(reach, ((0, 0), (0, rows - d), (0, 0)))
        legs = origins, move, np.einsum("cij,cj->ci", padded, origins - origin), padded @ self.basis
        self.legs = _Legs(*(np.ascontiguousarray(part, dtype=float) for part in legs))
        # The weight is greatest when each u is s · v, which leaves a least-squares problem in y.
        matrix = np.concatenate(hold) @ root
        target = np.einsum("cij,cj->ci", hold, origins - origin).ravel()
        residuals = matrix @ np.linalg.lstsq(matrix, target)[0] - target
        self.least_energy = float(residuals @ residuals)
        log_volume = sum(frame.log_volume for frame in frames) - self.frame.log_volume
        log_scale = (np.log(2 * math.pi * decayed) + p * duration).sum() - d * math.log(2 * math.pi)
        self.log_constant = float(log_volume + (log_scale + self.least_energy) / 2)
        """log P(accept) = log Z + log_constant + T · Σ Φ."""

    def log_rho(self, draws: Sequence[Matrix]) -> Vector:
        """For each of n proposals, given each factor's n draws."""
        origin, move, shift, pull = self.legs
        terms = (np.array(draws) - origin[:, None]) @ move.mT + shift[:, None]
        energy = (terms**2).sum((0, 2)) - ((terms @ pull).sum(0) ** 2).sum(1)
        log_rho: Vector = (self.least_energy - energy) / 2
        return log_rho

    def test(self, draws: Sequence[Matrix], state: RandomState) -> Matrix:
        """A row for each proposal that passes the ρ test: the mean of y, and then every x.

        A factor may itself come as such rows. Their mean is then tested, and their x are passed on.
        """
        others = np.stack(draws[1:]) if len(draws) > 2 else draws[1][None]
        frame = self.frame.origin, self.basis
        return _test(draws[0], others, self.legs, self.least_energy, *frame, state)

    def draw_y(self, means: Matrix, state: RandomState) -> Matrix:
        """Each mean is in the first d columns."""
        return _scatter(means, self.basis, state)


@helper
def _weigh(
    leader: Matrix, others: Cube, first: int, legs: _Legs, least: float, scratch: Cube
) -> int:
    """For a block of proposals from `first` on. Returns how many it has.

    It leaves log ρ in scratch[0, 0], and the mean of y, in the proposal's frame, in scratch[1].
    """
    count, d = min(_BLOCK, len(leader) - first), legs.origin.shape[1]
    energy, term, mean, offset = scratch[0, 0], scratch[3, 0], scratch[1], scratch[2]
    for i in range(_BLOCK):
        energy[i] = -least
    for k in range(d):
        for i in range(_BLOCK):
            mean[k, i] = 0.0
    for c in range(len(legs.origin)):
        x = others[c - 1] if c else leader
        for k in range(d):
            centre = legs.origin[c, k]
            for i in range(count):
                offset[k, i] = x[np.uint64(first + i), k] - centre
        for j in range(legs.shift.shape[1]):
            shift = legs.shift[c, j]
            for k in range(d):
                move = legs.move[c, j, k]
                for i in range(count):
                    term[i] = (term[i] if k else shift) + move * offset[k, i]
            for i in range(count):
                energy[i] += term[i] * term[i]
            for k in range(d):
                pull = legs.pull[c, j, k]
                for i in range(count):
                    mean[k, i] += pull * term[i]
    for k in range(d):
        scale = -0.5 if k == d - 1 else 1.0
        for i in range(count):
            energy[i] = (energy[i] - mean[k, i] * mean[k, i]) * scale
    return count


@random_kernel
def _test(
    leader: Matrix,
    others: Cube,
    legs: _Legs,
    least: float,
    centre: Vector,
    basis: Matrix,
    state: RandomState,
) -> Matrix:
    d, state = len(centre), fork(state)
    width = d + max(leader.shape[1] - d, d) + len(others) * max(others.shape[2] - d, d)
    rows, done = np.empty((len(leader), width)), 0
    scratch, passed = np.empty((4, d, _BLOCK)), np.empty(_BLOCK, np.uint64)
    log_rho, mean, below = scratch[0, 0], scratch[1], scratch[3, 0]
    for first in range(0, len(leader), _BLOCK):
        count, kept = _weigh(leader, others, first, legs, least, scratch), np.uint64(0)
        for i in range(count):
            power = max(1 + log_rho[i] / 2**_SQUARINGS, 0.0)
            for _ in range(_SQUARINGS):
                power *= power
            below[i] = power
        for i in range(count):
            chance, passed[kept] = uniform(state), i
            if likely(abs(chance - below[i]) > _SQUEEZE_GAP):
                kept += np.uint64(chance < below[i])
            else:
                kept += np.uint64(chance < math.exp(log_rho[i]))
        block, filled = rows[done : done + np.int64(kept)], d
        for j in range(d):
            for k in range(d):
                weight, start = basis[j, k], centre[j]
                for i in range(len(block)):
                    block[i, j] = (block[i, j] if k else start) + weight * mean[k, passed[i]]
        for c in range(len(legs.origin)):
            x = others[c - 1, first:] if c else leader[first:]
            for k in range(d if x.shape[1] > d else 0, x.shape[1]):
                for i in range(len(block)):
                    block[i, np.uint64(filled)] = x[passed[i], np.uint64(k)]
                filled += 1
        done += len(block)
    return rows[:done]


@random_kernel
def _scatter(means: Matrix, basis: Matrix, state: RandomState) -> Matrix:
    n, d, state = len(means), len(basis), fork(state)
    y, noise = np.empty((n, d)), np.empty(n)
    for k in range(d):
        for i in range(n):
            noise[i] = normal(state)
        for j in range(d):
            base, weight = y if k else means, basis[j, k]
            for i in range(n):
                y[i, j] = base[i, j] + weight * noise[i]
    return y
