"""A factor of the product: its source of draws, its shape and its mass."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mcfusion_core.bridges.enclosed_potential import derivatives
from mcfusion_core.costs import Work
from mcfusion_core.envelopes.convex import Envelope
from mcfusion_core.errors import Improper, Unsuitable, about
from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.expressions.peak import peak_frame
from mcfusion_core.glm.bounds.capabilities import ConvexLoss
from mcfusion_core.model.capabilities import BoundedHessian, Samplable, SuppliesDraws
from mcfusion_core.model.problem import Problem, Product
from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.numerics.space import Space
from mcfusion_core.numerics.whitening import Frame, loose_names, whitening
from mcfusion_core.runtime.events import Batch
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.runtime.sampler import enough_for
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import shown

_PILOT = 50_000
_DEGREES = 5


class DrawSource(ABC):
    nanoseconds: float
    """The nominal cost of one draw."""

    @property
    def assumptions(self) -> list[str]:
        return []

    @abstractmethod
    def draw(self, executor: Executor, count: int, stream: Stream, first: int = 0) -> Batch:
        """Exactly `count` independent draws on the unconstrained scale. Runs at the owner."""

    def draw_about(self, executor: Executor, count: int, stream: Stream, first: int = 0) -> Batch:
        """At least one, and as near to `count` as comes cheaply."""
        return self.draw(executor, count, stream, first)


class Rejection(DrawSource):
    """A source that proposes in rounds until it has enough."""

    rate: float
    proposal_nanoseconds: float

    @property
    def nanoseconds(self) -> float:  # type: ignore[override]
        return self.proposal_nanoseconds / self.rate

    @property
    def round_size(self) -> int:
        """Proposals formed at once."""
        return 2**17

    @abstractmethod
    def attempt(
        self, executor: Executor, proposals: int, stream: Stream, first: int = 0
    ) -> Batch: ...

    def draw(self, executor: Executor, count: int, stream: Stream, first: int = 0) -> Batch:
        batch = self._at_least(executor, count, enough_for, stream)
        return Batch(batch.draws[:count], batch.counts)

    def draw_about(self, executor: Executor, count: int, stream: Stream, first: int = 0) -> Batch:
        """How many there are says nothing of their values, so none need be dropped."""
        least = max(1, math.floor(0.95 * count - 3 * math.sqrt(count)))
        return self._at_least(executor, least, lambda missing: missing + count - least, stream)

    def _at_least(
        self, executor: Executor, count: int, aim: Callable[[int], float], stream: Stream
    ) -> Batch:
        pieces: list[Matrix] = []
        made, asked, counts = 0, 0, Counter[str]()
        while made < count:
            # The prediction gives way to this call's own counts as they grow.
            wanted = aim(count - made) * (asked + 30 / self.rate) / (made + 30)
            proposals = math.ceil(wanted / math.ceil(wanted / self.round_size))
            batch = self.attempt(executor, proposals, stream.at(len(pieces)))
            counts.update(batch.counts)
            pieces.append(batch.draws)
            made, asked = made + len(batch.draws), asked + proposals
        return Batch(pieces[0] if len(pieces) == 1 else np.concatenate(pieces), counts)


@dataclass
class FromExpression(DrawSource):
    sampler: BoxSampler

    def __post_init__(self) -> None:
        self.nanoseconds = self.sampler.nanoseconds

    @property
    def assumptions(self) -> list[str]:
        return self.sampler.assumptions

    def draw(self, executor: Executor, count: int, stream: Stream, first: int = 0) -> Batch:
        return Batch(self.sampler.draw(count, stream.generator()))


@dataclass
class FromShard(Rejection):
    envelope: Envelope

    def __post_init__(self) -> None:
        self.rate = self.envelope.rate
        self.proposal_nanoseconds = self.envelope.nanoseconds * self.rate

    def attempt(self, executor: Executor, proposals: int, stream: Stream, first: int = 0) -> Batch:
        return self.envelope.attempt(executor, proposals, stream)


@dataclass
class FromUser(DrawSource):
    """The sub-posterior's own `sample`."""

    owner: int
    space: Space
    nanoseconds = Work(values=20).nanoseconds

    def draw(self, executor: Executor, count: int, stream: Stream, first: int = 0) -> Batch:
        held = executor.owned(self.owner, Samplable)
        return _in_space(self.space, held, held.sample(count, stream.generator()))


@dataclass
class FromSuppliedDraws(DrawSource):
    """The draws that the user supplied, each used at most once."""

    owner: int
    space: Space
    skipped: int
    """How many went into the pilot."""
    name: str = "a site"
    nanoseconds = Work(values=1).nanoseconds

    @property
    def assumptions(self) -> list[str]:
        return [
            f"The supplied draws of {shown(self.name)}, once thinned, are independent draws from "
            "its log_density, with every mode in its right share."
        ]

    def draw(self, executor: Executor, count: int, stream: Stream, first: int = 0) -> Batch:
        held, start = executor.owned(self.owner, SuppliesDraws), self.skipped + first
        assert start + count <= len(held.supply), "the caller checks that there are enough"
        return _in_space(self.space, held, held.supply[start : start + count])


def _in_space(space: Space, held: BaseSubPosterior, x: Matrix) -> Batch:
    order = [held.description.parameters.index(name) for name in space.names]
    z = space.unconstrain(x.take(order, axis=1))
    if not np.isfinite(z).all():
        raise Unsuitable(
            f"{held.description.name} has draws on or outside the bounds", held.description.path
        )
    return Batch(z)


@dataclass(frozen=True)
class Shape:
    """Rough figures, for tuning alone."""

    mean: Vector
    precision: Matrix
    information: Matrix
    """The mean of ∇A ∇Aᵀ. Unlike the covariance, it gives a sound scale under heavy tails."""

    def frame(self, names: Sequence[str]) -> Frame:
        return Frame(self.mean, whitening(self.precision, names))

    @staticmethod
    def product(shapes: Sequence[Shape], names: Sequence[str]) -> Shape:
        precision = np.sum([shape.precision for shape in shapes], axis=0)
        root, first = whitening(precision, names), shapes[0].mean
        pull = np.sum([shape.precision @ (shape.mean - first) for shape in shapes], axis=0)
        information = np.sum([shape.information for shape in shapes], axis=0)
        return Shape(first + root @ (root.T @ pull), precision, information)


@dataclass(frozen=True)
class Factor:
    product: Product
    source: DrawSource
    shape: Shape
    indices: tuple[int, ...] = ()
    """Of its sub-posteriors, once the tuner has placed it."""

    @property
    def owner(self) -> int | None:
        return self.indices[0] if len(self.indices) == 1 else None


def leaf(problem: Problem, index: int, product: Product, stream: Stream) -> Factor:
    """Sub-posterior `index` with its share of the prior and the Jacobian, and any tilt."""
    one, space = problem.descriptions[index], problem.space
    with about(one.name, one.path, fatal=False):
        if uses_supplied_draws(problem, index):
            pilot = min(2_000, max(one.size // 10, 10 * space.dimension))
            if pilot >= one.size:
                raise Unsuitable(f"has only {one.size} effective draws, which is too few")
            factor = drawn(
                problem, index, product, FromSuppliedDraws(index, space, 0), pilot, stream
            )
            return replace(factor, source=FromSuppliedDraws(index, space, pilot, one.name))
        if one.closed_form:
            source = FromExpression(BoxSampler.of(product.closed_form, problem.search_seconds))
            if product.closed_form.is_quadratic:
                return Factor(product, source, _normal_shape(peak_frame(product.closed_form)))
            return drawn(problem, index, product, source, _PILOT, stream)
        if one.can(ConvexLoss):
            if not product.closed_form.is_quadratic or space.bounded:
                raise Unsuitable("can be drawn from only under normal priors and no bounds")
            start = None if (tilt := product.closed_form.quadratic) is None else tilt.centre
            envelope = Envelope(product, problem.executor, one.size, start)
            return Factor(product, FromShard(envelope), _normal_shape(envelope.frame))
        problem.require(index, {Samplable}, "has no exact sampler")
        if not product.closed_form.is_flat:
            raise Unsuitable("gives draws that lack its share of the prior or of the Jacobian")
        return drawn(problem, index, product, FromUser(index, space), _PILOT // 10, stream)


def uses_supplied_draws(problem: Problem, index: int) -> bool:
    """Whether the user's draws come from the very factor that is needed."""
    one = problem.descriptions[index]
    return one.can(SuppliesDraws) and one.closed_form is not None and problem.common.is_flat


def drawn(
    problem: Problem, index: int, product: Product, source: DrawSource, count: int, stream: Stream
) -> Factor:
    """A factor whose shape comes from a pilot of its own draws, made at its owner."""
    parameters = problem.descriptions[index].parameters
    absent = [name for name in problem.space.names if name not in parameters]
    if absent and isinstance(source, FromSuppliedDraws | FromUser):
        raise Improper(f"is flat in {', '.join(absent)}")
    has_derivatives = not product.remote_factors or problem.descriptions[index].can(BoundedHessian)
    task = Task(index, _pilot_shape, product, source, count, stream, has_derivatives)
    return Factor(product, source, problem.executor.run([task])[0])


def _pilot_shape(
    executor: Executor,
    product: Product,
    source: DrawSource,
    count: int,
    stream: Stream,
    has_derivatives: bool,
) -> Shape:
    z = source.draw(executor, count, stream).draws
    # Trimmed far out, where only a tail with no variance reaches.
    low, middle, high = np.quantile(z[:5_000], [0.1, 0.5, 0.9], axis=0)
    tamed = np.clip(z, middle - 10 * (high - low), middle + 10 * (high - low))
    root = whitening(np.atleast_2d(np.cov(tamed.T)), product.space.names)
    precision = information = root @ root.T
    if has_derivatives:
        slopes = derivatives(executor, product).at(z[:10_000]).gradient
        if not loose_names(slopes.T @ slopes, product.space.names):
            information = slopes.T @ slopes / len(slopes)
    return Shape(tamed.mean(0), precision, information)


def _normal_shape(frame: Frame) -> Shape:
    precision = frame.inverse.T @ frame.inverse
    return Shape(frame.origin, precision, precision)


def log_mass(
    problem: Problem, product: Product, shape: Shape, stream: Stream
) -> tuple[float, float]:
    """log ∫ product and that estimate's variance, by adaptive importance sampling from a t."""
    if not product.remote_factors and product.closed_form.is_quadratic:
        return BoxSampler.of(product.closed_form).log_mass()
    names, generator = product.space.names, stream.generator()
    d, frame = len(names), shape.frame(names)
    rows = problem.rows(product.remote_factors)
    # A short job's log Z is rough in any case, so it spends less on passes over the rows.
    count = int(np.clip(np.clip(1e3 * problem.job.draws, 1e6, 2e7) / max(rows, 1), 200, 4_000))
    student = Mixture.standard(d, _DEGREES)
    for _ in range(6):
        u = student.draw(count, generator)
        log_weights = product.log_density(problem.executor, frame.to_z(u))
        log_weights += frame.log_volume - student.log_density(u)
        weights = special.softmax(log_weights)
        if (effective := 1 / (weights**2).sum()) > count / 10:
            break
        mean = weights @ u
        spread = ((u - mean).T * weights) @ (u - mean) + np.eye(d) * 4 / effective
        frame = Frame(frame.to_z(mean), frame.basis @ np.linalg.cholesky(spread))
    return float(special.logsumexp(log_weights)) - math.log(count), 1 / effective - 1 / count
