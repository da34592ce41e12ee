"""A job's loaded sub-posteriors as one product, on the unconstrained scale z."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property

import numpy as np

from mcfusion_core.costs import Work
from mcfusion_core.errors import InvalidInput, Unsuitable
from mcfusion_core.expressions.density import Density
from mcfusion_core.job.schema import Job
from mcfusion_core.model.capabilities import FittedToDraws
from mcfusion_core.model.requests import Differentiate, Evaluate, Expand
from mcfusion_core.model.specification import Specification
from mcfusion_core.model.subposterior import Capability, Description, NormalPrior
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.space import Space
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.runtime.streams import Stream


@dataclass(frozen=True)
class Product:
    """A closed-form density times some sub-posteriors that only their owners can evaluate."""

    closed_form: Density
    remote_factors: tuple[int, ...] = ()
    """The indices of those sub-posteriors."""
    starts: Mapping[str, float] = field(default_factory=dict, hash=False)
    """What they say of where to begin, on the user's scale."""

    @property
    def space(self) -> Space:
        return self.closed_form.space

    def start(self, usual: Vector | None = None) -> Vector:
        """Where a search begins: at `usual`, or zero, but for the parameters in `starts`."""
        x = np.array([[self.starts.get(name, np.nan) for name in self.space.names]])
        z = self.space.unconstrain(x)[0]
        return np.where(np.isfinite(z), z, 0.0 if usual is None else usual)

    def log_density(self, executor: Executor, z: Matrix) -> Vector:
        """Up to a constant, at points of shape (n, d). It may be −∞; a NaN is an error."""
        values = self.closed_form.log_density(z)
        if self.remote_factors:
            request = Evaluate(self.space.names, self.space.constrain(z))
            for part in executor.ask(self.remote_factors, request):
                values += part
        if np.isnan(values).any():
            raise InvalidInput(
                f"the log density is undefined at {self.space.show(z[np.isnan(values)])}; "
                "give the parameter's bounds under `parameters`",
                "sub_posteriors",
            )
        return values

    def step_back(self, executor: Executor, origin: Vector, step: Vector) -> Vector:
        """The best point along a step that went too far."""
        points = origin + step * 0.5 ** np.arange(1, 61)[:, None]
        best: Vector = points[self.log_density(executor, points).argmax()]
        return best

    @np.errstate(all="ignore")
    def gradient(self, executor: Executor, z: Matrix) -> Matrix:
        """Of shape (n, d). It is NaN at a point that floating point puts on a bound."""
        space, total = self.space, self.closed_form.gradient(z)
        if self.remote_factors:
            x, (lower, upper) = space.constrain(z), np.transpose(space.bounds)
            inside = ((x > lower) & (x < upper)).all(1)
            parts = executor.ask(self.remote_factors, Differentiate(space.names, x[inside]))
            total[inside] += space.pull_back_gradients(np.sum(parts, axis=0), z[inside])
            total[~inside] = np.nan
        return total

    @np.errstate(all="ignore")
    def expand(self, executor: Executor, z: Vector) -> Expansion:
        """At a point of shape (d,). Every remote factor must be `Differentiable`."""
        space, closed_form = self.space, self.closed_form.expand(z)
        if not self.remote_factors:
            return closed_form
        parts = executor.ask(self.remote_factors, Expand(space.names, space.constrain(z[None])[0]))
        return Expansion.sum([closed_form, space.pull_back(Expansion.sum(parts), z)])


@dataclass(frozen=True)
class Problem:
    job: Job
    executor: Executor
    stream: Stream
    space: Space
    specification: Specification
    descriptions: Sequence[Description]
    common: Density
    """What is counted once: the Jacobian and the priors, less any copies to be divided out."""
    notes: Sequence[str] = field(default_factory=list)
    warnings: Sequence[str] = field(default_factory=list)
    priors: Sequence[NormalPrior] = ()
    """The models' own, of those that are in `common`."""
    only: int | None = None
    """One factor that stands as the target, in place of the whole product."""
    search_seconds: float = math.inf
    """The nominal time that one search for bounds on an expression may take."""
    copies: Sequence[Problem] = ()
    """Under multiple imputation, each copy's. This one then has the first copy's owners."""

    @cached_property
    def product(self) -> Product:
        """The target."""
        return self.product_of(range(len(self.descriptions)) if self.only is None else [self.only])

    def any_can(self, capability: Capability) -> bool:
        return any(one.can(capability) for one in self.descriptions)

    def require(self, index: int, capabilities: Set[Capability], lack: str) -> None:
        """Refuse the job unless the sub-posterior has one of these capabilities."""
        one = self.descriptions[index]
        if one.can(FittedToDraws):
            lack = "is known only by its draws, with no log_density"
        elif one.can(*capabilities):
            return
        raise Unsuitable(f"{one.name} {lack}", one.path)

    def rows(self, owners: Sequence[int]) -> int:
        """The distinct rows that these sub-posteriors hold."""
        return sum(self.descriptions[owner].size for owner in owners)

    def work(self, owners: Sequence[int]) -> Work:
        """Of evaluating these sub-posteriors at one point."""
        return sum((self.descriptions[owner].work for owner in owners), Work())

    @property
    def fixed_seconds(self) -> float:
        """The nominal time of reading the input and reviewing the answer, under any method."""
        cells = sum((one.rows or 0) * (20 + len(one.parameters)) for one in self.descriptions)
        tables = sum(one.rows is not None for one in self.descriptions)
        return Work(values=2 * cells, rounds=100 + 10 * tables).seconds

    @property
    def normal_besides_rows(self) -> bool:
        return self.product.closed_form.is_quadratic and not self.space.bounded

    def product_of(self, indices: Sequence[int]) -> Product:
        """Some of the factors, each with its 1/C-th of `common`."""
        forms = [self.descriptions[index].closed_form for index in indices]
        parts = [form.on(self.space) for form in forms if form is not None]
        share = self.common.times(Fraction(len(indices), len(self.descriptions)))
        remote = (i for i, form in zip(indices, forms, strict=True) if form is None)
        starts = {x: at for index in indices for x, at in self.descriptions[index].start.items()}
        return Product(Density.sum([share, *parts]), tuple(remote), starts)
