"""A site's answers under `values: true`: its own rough fit, and rounded log likelihoods near it."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mcfusion.site.policy import Policy
from mcfusion.site.rough_fit import rough_fits
from mcfusion.site.rules import Refused, is_small
from mcfusion_core.coins.bounds import OwnFit
from mcfusion_core.coins.values import STEP, GivesValues, RoundedValues, rounded, space_of
from mcfusion_core.groups.integrated import RuleCheck, UsesQuadrature
from mcfusion_core.methods.quadrature import choose_alone
from mcfusion_core.model.subposterior import BaseSubPosterior, has
from mcfusion_core.numerics.arrays import Matrix, Vector

# A point is near unless its log likelihood is below the site's best by more than this: in any
# case, for each parameter, and for each row. The last is what lets sites differ.
_FALL, _FALL_A_PARAMETER, _FALL_A_ROW = 100.0, 10.0, 10.0
# With groups or strata no row's share can be checked, and sites need less room.
_FALL_A_GROUPED_ROW = 3.0
# One row's change in log likelihood from which it may not make up most of the whole change.
_ROW_CHANGE = 30.0
# Both limits grow at random by up to this share, since a sharp edge could be found by bisection.
_SLACK = 0.5
_TERMS_AT_ONCE = 2**18


class CheckedRows(Protocol):
    """A shard's rows as the table has them. Points are on the user's scale."""

    @property
    def total_weight(self) -> float: ...

    def check_fit(self, point: Vector) -> None:
        """Refuses if a few rows have too much of the curvature there."""

    def row_terms(self, points: Matrix) -> Matrix | None:
        """Shape (points, rows). None if the log likelihood is no sum over rows."""


@dataclass
class Values(GivesValues):
    likelihood: BaseSubPosterior
    rows: CheckedRows
    policy: Policy
    key: bytes
    """Secret, and the same throughout a study."""

    def fit_roughly(self) -> OwnFit:
        """The last of Newton's steps that passes. Nearly separated rows may fail at their mode."""
        refusals = []
        for fit in reversed(self._fits):
            try:
                self.rows.check_fit(self._constrained(fit)[0])
                return fit
            except Refused as refused:
                refusals.append(refused)
        raise refusals[0]

    @np.errstate(all="ignore")
    def round_values(self, points: Matrix) -> RoundedValues:
        description = self.likelihood.description
        d, (lower, upper) = len(description.parameters), np.transpose(space_of(description).bounds)
        if points.shape[1:] != (d,) and len(points):
            raise Refused("study", "the points are not of the approved model's parameters")
        points = points.reshape(-1, d)
        if not ((points > lower) & (points < upper)).all():
            raise Refused("study", "a point is outside the parameters' bounds")
        self.fit_roughly()  # No value leaves if the fit could not.
        each = _FALL_A_GROUPED_ROW if self._best_terms is None else _FALL_A_ROW
        fall = _FALL + _FALL_A_PARAMETER * d + each * self.rows.total_weight
        floor, uniforms = np.ceil(self._peak - fall), self._uniforms(points)
        quadrature = self.choose_quadrature(points)
        values = self.likelihood.log_density(points)
        self._check_edges(points[~np.isfinite(values)], fall)

        undefined, far = ~(values < np.inf), values < floor - _SLACK * fall * uniforms[:, 2]
        values[undefined | far] = floor
        # Where the whole has changed little, no row can both change much and dominate.
        least = _ROW_CHANGE * (2 - 1 / self.policy.max_leverage)
        changed = np.flatnonzero(~(undefined | far) & (np.abs(values - self._peak) > least))
        limits, excess = _ROW_CHANGE * (1 + _SLACK * uniforms[changed, 3]), np.zeros(len(points))
        excess[changed] = self._excess_of_one_row(points[changed], limits)
        withheld = far | (excess > 0)
        tenths = rounded(values, uniforms)
        tenths[withheld] = np.ceil(values + excess)[withheld] * round(1 / STEP)
        tenths[undefined] = 0
        return RoundedValues(
            tenths, np.flatnonzero(withheld), np.flatnonzero(undefined), quadrature
        )

    def choose_quadrature(self, points: Matrix) -> RuleCheck | None:
        """For each request afresh, so that a reply does not depend on earlier ones."""
        if not (has(self.likelihood, UsesQuadrature) and self._fits):
            return None
        return choose_alone(self.likelihood, points)

    @cached_property
    def _fits(self) -> list[OwnFit]:
        """Made before any quadrature is chosen."""
        return rough_fits(self.likelihood)

    @cached_property
    def _peak(self) -> float:
        return float(self.likelihood.log_density(self._constrained(self._fits[-1]))[0])

    @cached_property
    def _best_terms(self) -> Matrix | None:
        return self.rows.row_terms(self._constrained(self._fits[-1]))

    def _constrained(self, fit: OwnFit) -> Matrix:
        return space_of(self.likelihood.description).constrain(fit.point[None])

    def _uniforms(self, points: Matrix) -> Matrix:
        """Four for each. A point that is sent again gets the same, and so teaches nothing."""
        digests = (
            hashlib.blake2b(point.tobytes(), digest_size=16, key=self.key).digest()
            for point in points
        )
        uniforms: Matrix = (np.frombuffer(b"".join(digests), "<u4").reshape(-1, 4) + 0.5) / 2**32
        return uniforms

    def _falls_by_row(self, points: Matrix) -> Iterator[tuple[slice, Matrix]]:
        """From the site's fit, for a few points at a time."""
        if (best := self._best_terms) is not None:
            size = max(1, _TERMS_AT_ONCE // best.size)
            for some in (slice(first, first + size) for first in range(0, len(points), size)):
                yield some, best - np.asarray(self.rows.row_terms(points[some]))

    def _check_edges(self, impossible: Matrix, most_fall: float) -> None:
        """Where a few rows alone rule out a point, the edge between points would be an extreme."""
        for _, falls in self._falls_by_row(impossible):
            finite = np.isfinite(falls)
            near = np.where(finite, falls, 0).sum(1) < most_fall
            if any(is_small(rows, self.policy) for rows in (~finite[near]).sum(1)):
                raise Refused(
                    "min_cell",
                    f"fewer than {self.policy.min_cell} rows rule out some of the points, which "
                    "would show an extreme; no end of the model's support may be a parameter",
                )

    def _excess_of_one_row(self, points: Matrix, limits: Vector) -> Vector:
        """Where one row has most of the change from the site's fit, its fall beyond the limit."""
        excess = np.zeros(len(points))
        for some, falls in self._falls_by_row(points):
            largest = np.take_along_axis(falls, np.abs(falls).argmax(1)[:, None], 1)[:, 0]
            dominates = np.abs(largest) > self.policy.max_leverage * np.abs(falls).sum(1)
            if (dominates & (largest < -limits[some])).any():
                raise Refused("max_leverage", "at some points the value would be one row's")
            excess[some] = np.where(dominates, np.maximum(largest - limits[some], 0), 0)
        return excess
