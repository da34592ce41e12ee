"""A factor of the product as the tuner sees it: its source of draws, its shape and its mass."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mcfusion_core.bridges.sources import (
    DrawSource,
    FromExpression,
    FromShard,
    FromSuppliedDraws,
    FromUser,
)
from mcfusion_core.bridges.supplied_derivatives import SuppliedDerivatives
from mcfusion_core.envelopes.convex import Envelope
from mcfusion_core.errors import Improper, Unsuitable, about
from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.expressions.peak import peak_frame
from mcfusion_core.glm.bounds.capabilities import ConvexLoss
from mcfusion_core.model.capabilities import BoundedHessian, Samplable, SuppliesDraws
from mcfusion_core.model.problem import Problem, Product
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.numerics.whitening import Frame, loose_names, whitening
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.runtime.streams import Stream

_PILOT = 50_000
_DEGREES = 5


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
    has_derivatives = problem.descriptions[index].can(BoundedHessian)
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
    slopes = None
    if not product.remote_factors:
        slopes = product.closed_form.at(z[:10_000]).gradient
    elif has_derivatives:
        supplied = SuppliedDerivatives.of(product.remote_factors[0], product.space, executor)
        slopes = supplied.at(z).gradient
    if slopes is not None and not loose_names(slopes.T @ slopes, product.space.names):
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
