"""The tests that a site makes of its rows before anything that rests on them may leave."""

from __future__ import annotations

import numpy as np

from mcfusion.site.policy import Policy
from mcfusion_core.errors import InvalidInput
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_workers.sites.messages import Refusal

# With this share of a column's deviations in a few rows, the others hide nothing.
_NEARLY_ALL = 0.99
# One row's share of squares that do not leave themselves, so that a mere outlier is allowed.
_ALONE = 0.999


class Refused(InvalidInput):
    """The reason leaves the site, so it may quote the study and the policy, and nothing else."""

    def __init__(self, rule: str, reason: str) -> None:
        super().__init__(reason)
        self.refusal = Refusal(rule=rule, reason=reason)


def is_small(count: float, policy: Policy) -> bool:
    return 0 < count < policy.min_cell


def check_rows(rows: int, parameters: int, policy: Policy) -> None:
    if rows < policy.min_rows:
        raise Refused("min_rows", f"it has fewer than {policy.min_rows} usable rows")
    if parameters > policy.max_parameters_per_row * rows:
        raise Refused(
            "max_parameters_per_row",
            f"{parameters} parameters are more than {policy.max_parameters_per_row:g} for each row",
        )


def singles_out(values: Vector, policy: Policy) -> bool:
    """Whether a column is constant but for a few rows, so that its sums would be theirs alone."""
    deviations, few = np.abs(values - np.median(values)), min(policy.min_cell - 1, len(values))
    return few > 0 and np.partition(deviations, -few)[-few:].sum() > _NEARLY_ALL * deviations.sum()


def check_spread(what: str, values: Vector, policy: Policy) -> None:
    if singles_out(values, policy):
        raise Refused("min_cell", f"{what} singles out fewer than {policy.min_cell} rows")


def is_dominated(terms: Vector, policy: Policy) -> bool:
    """Whether one row has too much of their sum. They are not negative."""
    return not terms.max(initial=0) <= policy.max_leverage * terms.sum()


def check_share(what: str, terms: Vector, policy: Policy) -> None:
    if is_dominated(terms, policy):
        raise _too_much_of(what, policy)


def squares(values: Vector) -> Vector:
    """About the mean. They are exactly zero for a constant."""
    shifted = values - values[0]
    deviations: Vector = shifted - shifted.mean()
    return deviations**2


class Leverage:
    """Each row's share of a weighted sum of squares of some columns, in any direction."""

    def __init__(self, columns: Matrix, policy: Policy) -> None:
        shifted = columns - columns[0]
        centred = np.column_stack([np.ones(len(columns)), shifted - shifted.mean(0)])
        centred /= np.linalg.norm(centred, axis=0) + 1e-300
        basis, sizes, _ = np.linalg.svd(centred, full_matrices=False)
        self._basis, self._policy = basis[:, sizes > 1e-13 * sizes[0]], policy

    @np.errstate(all="ignore")
    def allows(self, weights: Matrix) -> bool:
        """For each row of `weights`. Far from the data they all vanish, or all but a few do."""
        for roots in np.sqrt(weights / weights.max(axis=1, keepdims=True)):
            if not np.isfinite(roots).all():
                return False
            shares = np.square(np.linalg.qr(self._basis * roots[:, None]).Q).sum(axis=1)
            if shares.max() > self._policy.max_leverage + 1e-9:
                return False
        return True

    def check(self, what: str, weights: Matrix) -> None:
        if not self.allows(weights):
            raise _too_much_of(what, self._policy)


def check_unexplained(outcome: Matrix, columns: Matrix, policy: Policy) -> None:
    """Where the columns give the outcome in all rows but one, a difference of sums is that row."""
    lenient = policy.model_copy(update={"max_leverage": max(policy.max_leverage, _ALONE)})
    what = "what the terms leave unexplained in the outcome"
    Leverage(np.column_stack([columns, outcome]), lenient).check(what, np.ones((1, len(columns))))


def _too_much_of(what: str, policy: Policy) -> Refused:
    return Refused("max_leverage", f"one row has more than {policy.max_leverage:g} of {what}")
