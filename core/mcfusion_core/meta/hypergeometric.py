"""A 2×2 table given its margins, as rows of a logistic regression.

The events in the treated arm then follow Fisher's noncentral hypergeometric law. Its normaliser is
a Jacobi polynomial in the odds ratio, with real roots, so it is a product of terms 1 + exp(θ + oᵣ):
the count is a sum of independent trials with log odds θ + oᵣ. The logistic bounds then apply.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import Totals
from mcfusion_core.numerics.arrays import Vector

MOST_TRIALS = 20_000
"""The roots take a time that is quadratic in their number."""


class FourfoldTable(NamedTuple):
    events_treated: int
    others_treated: int
    events_control: int
    others_control: int

    @property
    def successes(self) -> int:
        """How far the treated arm's events are above the least that the margins allow."""
        return min(self.events_treated, self.others_control)

    @property
    def trials(self) -> int:
        """How far they could be. It is 0 if everyone, or no one, had an event."""
        return self.successes + min(self.others_treated, self.events_control)

    def as_rows(self, design: Vector) -> Observations:
        """`design` gives the log odds ratio θ from the coefficients."""
        a, b, c, d = self
        count = self.trials
        roots = _jacobi_roots(count, abs(a - d), abs(b - c))
        return Observations(
            design=np.tile(design, (count, 1)),
            offset=2 * np.arctanh(roots),
            weight=np.ones(count),
            outcome=Totals((np.arange(count) >= count - self.successes).astype(float)),
        )


def _jacobi_roots(degree: int, alpha: float, beta: float) -> Vector:
    """By Golub and Welsch's matrix. SciPy's `roots_jacobi` overflows at the sizes of real arms."""
    if not degree:
        return np.zeros(0)
    k, total = np.arange(1.0, degree), alpha + beta
    s = 2 * k + total
    diagonal = (beta - alpha) * np.append(1 / (total + 2), total / (s * (s + 2)))
    beside = 2 / s * np.sqrt(k * (k + alpha) * (k + beta) * (k + total) / (s**2 - 1))
    roots: Vector = eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf")
    return roots
