"""What leaving out a sub-posterior takes from the product, and what then changes in the answer."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcfusion_core.costs import Work
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.expression import Symbolic
from mcfusion_core.fit import Fit
from mcfusion_core.job.entries import ClosedFormEntry
from mcfusion_core.model.origins import hosts, removed_log_density
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.space import WHOLE_LINE
from mcfusion_core.results.document import InfluenceMethod

# What evaluating any sub-posterior at one point costs besides its rows, in rows.
_OVERHEAD = 5
# An estimate is reliable if its error is within the first share of its own sd, or within the
# second of its shift. It is precise, and not worth improving, at a quarter of that.
_TOLERATED = 0.3, 0.15


@dataclass(frozen=True)
class Change:
    """Of each parameter's mean and sd on the user's scale. `shift` and `error` are in its sds."""

    method: InfluenceMethod
    shift: Vector
    error: Vector
    sd_ratio: Vector
    trusted: bool
    """The method's own checks found no reason to doubt `error`."""

    @cached_property
    def doubt(self) -> float:
        """The largest error, as a share of what is tolerated."""
        tolerated = np.maximum(_TOLERATED[0] * self.sd_ratio, _TOLERATED[1] * np.abs(self.shift))
        return float((self.error / tolerated).max())

    @property
    def finite(self) -> bool:
        total = self.shift + self.error + np.log(self.sd_ratio)
        return bool(np.isfinite(total).all())

    @property
    def reliable(self) -> bool:
        return self.trusted and self.doubt <= 1

    @property
    def precise(self) -> bool:
        return self.trusted and self.doubt <= 0.25


class Removal:
    """A finished job's product, with some of its draws: x on the user's scale, z unconstrained."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.problem = fit, fit.problem
        self.x, self.z = fit.draws, fit.problem.space.unconstrain(fit.draws)
        self.reported = fit.problem.space.columns(fit.columns.shared)
        """The columns whose changes are wanted."""
        self.sds: Vector = self.x[:, self.reported].std(0)
        sizes = (fit.plan.ess.get(name, np.inf) for name in fit.columns.shared)
        self.efficiency = min(min(sizes) / fit.problem.job.draws, 1.0)
        """The draws' effective size, as a share of their number."""
        self._copies: dict[tuple[tuple[str, ...], float], Density] = {}

    @cached_property
    def originals(self) -> list[int]:
        """For each sub-posterior, the first of which it is a copy. Mostly that is itself."""
        entries, first = self.problem.job.sub_posteriors, dict[int, int]()
        return [
            first.setdefault(one.entry, index)
            if isinstance(entries[one.entry], ClosedFormEntry)
            else index
            for index, one in enumerate(self.problem.descriptions)
        ]

    def seconds(self, indices: list[int] | range) -> float:
        """Of evaluating these sub-posteriors at one point."""
        return (self.problem.work(indices) + Work(rows=_OVERHEAD * len(indices))).seconds

    def share_seconds(self, indices: list[int]) -> float:
        """Of finding what each adds at one point. Moved rows need a pass over all their hosts."""
        owners = [host for index in indices for host in hosts(self.problem, index)]
        return self.seconds(owners) * (2 if self.problem.specification.regrouped else 1)

    def prior_copy(self, index: int) -> Density | None:
        """The prior that it holds, which the product divides out and the rest need not."""
        prior, one = self.problem.job.prior, self.problem.descriptions[index]
        if prior is None or prior.included == "none":
            return None
        if (key := (one.parameters, one.power)) not in self._copies:
            terms = Symbolic.parse(prior.log_density, "prior", self.problem.job.parameters).terms
            held = Symbolic.sum(x for x in terms if set(x.parameters) & set(one.parameters))
            self._copies[key] = held.on(self.problem.space).times(one.power)
        return self._copies[key]

    def log_factors(self, indices: list[int], z: Matrix) -> list[Vector]:
        """For each of these, the log of the product less the log of the rest, at each point."""
        replies = removed_log_density(self.problem, indices, self.problem.space.constrain(z))
        copies = [self.prior_copy(index) for index in indices]
        held = {copy: copy.log_density(z) for copy in set(copies) if copy}
        return [
            values - held[copy] if copy else values
            for values, copy in zip(replies, copies, strict=True)
        ]

    def indispensable(self) -> set[int]:
        """Those that alone have a parameter or set a bound, so that the rest live elsewhere."""
        descriptions, space = self.problem.descriptions, self.problem.space
        found = set()
        users = Counter(name for one in descriptions for name in one.parameters)
        bounded = dict(zip(space.names, space.bounds, strict=True))
        setters: dict[tuple[str, int], list[int]] = {}
        for index, one in enumerate(descriptions):
            if any(users[name] == 1 and one.roles.get(name) != "latent" for name in one.parameters):
                found.add(index)
            for name, bounds in one.bounds.items():
                for end in (0, 1):
                    if bounds[end] == bounded[name][end] != WHOLE_LINE[end]:
                        setters.setdefault((name, end), []).append(index)
        for (name, end), indices in setters.items():
            given = self.problem.job.parameters.get(name)
            stated = given and (given.lower, given.upper)[end] == bounded[name][end]
            if len(indices) == 1 and not stated:
                found.update(indices)
        return found
