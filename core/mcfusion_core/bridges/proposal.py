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

from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import kernel
from mcfusion_core.numerics.variates import RandomState, fork, normal, uniform
from mcfusion_core.numerics.whitening import Frame, whitening


class _Leg(NamedTuple):
    """With x measured from the factor's origin, its term is ‖reach · y − move · x − shift‖²."""

    origin: Vector
    move: Matrix
    shift: Vector
    pull: Matrix
    hold: Matrix
    """Has no rows for Brownian bridges. Adds ‖hold · x‖²."""


class Proposal:
    def __init__(self, frames: Sequence[Frame], rates: Sequence[Vector], duration: float) -> None:
        d = len(rates[0])
        # Measuring y from the middle of the factors keeps the sums below from cancelling.
        metrics = [frame.inverse.T @ frame.inverse for frame in frames]
        offsets = [frame.origin - frames[0].origin for frame in frames]
        root = whitening(np.sum(metrics, axis=0), [""] * d)
        origin = frames[0].origin + root @ root.T @ np.einsum("cij,cj->i", metrics, offsets)
        legs, reaches, holds, held_at, log_scale = [], [], [], [], 0.0
        for frame, p in zip(frames, rates, strict=True):
            decay = np.exp(-p * duration)
            decayed = duration * exprel(-2 * p * duration)
            a, s = (1 + decay**2) / (2 * decayed), 2 * decay / (1 + decay**2)
            reach = np.sqrt(a)[:, None] * frame.inverse
            hold = np.sqrt(p * np.tanh(p * duration))[:, None] * frame.inverse
            legs.append((frame.origin, s[:, None] * reach, reach @ (frame.origin - origin)))
            reaches.append(reach)
            holds.append(hold)
            held_at.append(hold @ (frame.origin - origin))
            log_scale += frame.log_volume + (np.log(2 * math.pi * decayed) + p * duration).sum() / 2
        self.frame = Frame(origin, whitening(sum(r.T @ r for r in reaches), [""] * d))  # type: ignore[arg-type]
        self.basis = np.ascontiguousarray(self.frame.basis)
        self.legs = [
            _Leg(*leg, (reach @ self.frame.basis).T.copy(), hold[: d * hold.any()])
            for leg, reach, hold in zip(legs, reaches, holds, strict=True)
        ]
        # The weight is greatest when each u is s · v, which leaves a least-squares problem in y.
        matrix, target = np.concatenate(holds) @ root, np.concatenate(held_at)
        self.least_energy = float(
            ((matrix @ np.linalg.lstsq(matrix, target)[0] - target) ** 2).sum()
        )
        self.log_constant = float(
            log_scale
            - self.frame.log_volume
            - d / 2 * math.log(2 * math.pi)
            + self.least_energy / 2
        )
        """log P(accept) = log Z + log_constant + T · Σ Φ."""

    def weigh(self, draws: Sequence[Matrix]) -> tuple[Vector, Matrix]:
        """log ρ for each of n proposals, and the mean of y in `frame`, of shape (d, n).

        Each x is in the first d columns of its matrix.
        """
        n, d = len(draws[0]), len(self.frame.origin)
        energy, mean = np.full(n, -self.least_energy), np.zeros((d, n))
        for x, leg in zip(draws, self.legs, strict=True):
            _add_leg(x, *leg, energy, mean)
        _to_log_rho(energy, mean)
        return energy, mean

    def test(self, draws: Sequence[Matrix], state: RandomState) -> tuple[Indices, Matrix]:
        """The proposals that pass the ρ test, and the mean of y for each."""
        log_rho, mean = self.weigh(draws)
        return _test(np.exp(log_rho, out=log_rho), mean, self.frame.origin, self.basis, state)

    def draw_y(self, means: Matrix, state: RandomState) -> Matrix:
        """Each mean is in the first d columns."""
        return _scatter(means, self.basis, state)


@kernel
def _add_leg(
    x: Matrix,
    origin: Vector,
    move: Matrix,
    shift: Vector,
    pull: Matrix,
    hold: Matrix,
    energy: Vector,
    mean: Matrix,
) -> None:
    d, n = mean.shape
    if d == 1:
        # The same sums, in a form that the compiler vectorises.
        means, held = mean[0], hold[0, 0] ** 2 if len(hold) else 0.0
        centre, slope, intercept, weight = origin[0], move[0, 0], shift[0], pull[0, 0]
        for i in range(n):
            offset = x[i, 0] - centre
            term = slope * offset + intercept
            energy[i] += term * term + held * offset * offset
            means[i] += weight * term
        return
    for i in range(n):
        for j in range(d):
            term, held = shift[j], 0.0
            for k in range(d):
                term += move[j, k] * (x[i, k] - origin[k])
            for k in range(len(hold)):
                held += hold[j, k] * (x[i, k] - origin[k])
            energy[i] += term * term + held * held
            for k in range(d):
                mean[k, i] += pull[k, j] * term


@kernel
def _to_log_rho(energy: Vector, mean: Matrix) -> None:
    for j in range(len(mean)):
        row, scale = mean[j], -0.5 if j == len(mean) - 1 else 1.0
        for i in range(len(energy)):
            energy[i] = (energy[i] - row[i] * row[i]) * scale


@kernel
def _test(
    rho: Vector, mean: Matrix, origin: Vector, basis: Matrix, state: RandomState
) -> tuple[Indices, Matrix]:
    passed, count = np.empty(len(rho), np.int64), np.uint64(0)
    state = fork(state)
    for i in range(len(rho)):
        passed[count] = i
        count += np.uint64(uniform(state) < rho[i])
    means = np.empty((np.int64(count), len(origin)))
    for j in range(len(origin)):
        for k in range(len(origin)):
            row, weight, centre = mean[k], basis[j, k], origin[j]
            for i in range(len(means)):
                means[i, j] = (means[i, j] if k else centre) + weight * row[np.uint64(passed[i])]
    return passed[:count], means


@kernel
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
