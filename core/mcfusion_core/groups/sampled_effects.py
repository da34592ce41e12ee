"""The effects of further factors, which are sampled with the shared parameters.

They enter the design as coefficients. What is sampled is a latent form of each, scaled so that its
posterior sd is near 1 whatever the factor's sds are. That leaves a sampler no funnel.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from numpy.typing import NDArray

from mcfusion_core.glm.bounds.capabilities import LevelsOff
from mcfusion_core.glm.bounds.normal_blocks import LinearNormal, NormalSums
from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.groups.integrated import Kind, UsesQuadrature
from mcfusion_core.groups.rows import EffectLabel, HasGroups, label_effects, zero_outside_support
from mcfusion_core.model.capabilities import HasGradient, HoldsSharedPrior
from mcfusion_core.model.subposterior import BaseSubPosterior, Capability, Description, has
from mcfusion_core.numerics import batched
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.covariance import CovarianceMap

# Of central differences, as a share of a parameter's distance from its nearest bound.
_STEP = 1e-5


@dataclass(frozen=True)
class SampledFactor:
    factor: GroupFactor
    levels: Sequence[str]
    sizes: Vector
    information: Matrix
    """Roughly, the precision that its rows give each effect: shape (levels, q). Any is valid."""
    centring: CovarianceMap | None = None
    """If there is one, the latents and `information` are those of effects at the slopes' means."""

    @cached_property
    def labels(self) -> list[EffectLabel]:
        return label_effects(self.factor, self.levels, self.sizes)

    @cached_property
    def names(self) -> list[str]:
        return [label.name for label in self.labels]

    def names_by_predictor(self, predictors: int) -> NDArray[np.object_]:
        """A row for each linear predictor, among which the terms are divided in turn."""
        names = np.array(self.names, dtype=object).reshape(len(self.levels), predictors, -1)
        return names.swapaxes(0, 1).reshape(predictors, -1)

    def effects(self, latents: Matrix, spread: Matrix) -> tuple[Matrix, Vector]:
        """With the log prior of the latents. `spread` holds the factor's own parameters."""
        spread = self.centring.apply(spread) if self.centring else spread
        shrinkage = self._shrinkage(spread)
        standard = latents.reshape(shrinkage.shape) * shrinkage
        log_prior = (np.log(shrinkage) - standard**2 / 2).sum((1, 2))
        roots, q = self.factor.cholesky(spread), len(self.factor.terms)
        loadings = self.centring.inverse.matrix @ roots if self.centring else roots
        effects = (standard @ loadings.swapaxes(1, 2)).reshape(latents.shape)
        return effects, zero_outside_support(log_prior, spread[:, :q], roots)

    def gradients(
        self, latents: Matrix, spread: Matrix, slopes: Matrix, with_prior: bool
    ) -> tuple[Matrix, Matrix]:
        """In the latents and in `spread`, of a function with these slopes in the effects."""
        if centring := self.centring:
            slopes = slopes.reshape(-1, len(self.factor.terms)) @ centring.inverse.matrix
            at_means = replace(self, centring=None)
            by_latent, by_spread = at_means.gradients(
                latents, centring.apply(spread), slopes, with_prior
            )
            return by_latent, centring.pull_back(spread, by_spread)
        shrinkage, q = self._shrinkage(spread), len(self.factor.terms)
        standard = latents.reshape(shrinkage.shape) * shrinkage
        by_effect = slopes.reshape(shrinkage.shape)
        by_standard = by_effect @ self.factor.cholesky(spread) - with_prior * standard
        by_root, by_spread = by_effect.swapaxes(1, 2) @ standard, np.empty_like(spread)
        # The root is small, so differences of it cost little.
        room = np.hstack([spread[:, :q], 1 - abs(spread[:, q:])])
        for column, steps in enumerate(_STEP * room.T):
            offsets = np.outer(steps, np.eye(spread.shape[1])[column])
            rise = self.factor.cholesky(spread + offsets) - self.factor.cholesky(spread - offsets)
            by_spread[:, column] = np.einsum("nab,nab->n", by_root, rise) / (2 * steps)
        # A log shrinkage has the slope −sd · information · shrinkage² in its sd.
        pulls = (by_standard * standard + with_prior) * shrinkage**2 * self.information
        by_spread[:, :q] -= spread[:, :q] * (np.ones(len(self.levels)) @ pulls)
        return (by_standard * shrinkage).reshape(latents.shape), by_spread

    def latents(self, effects: Matrix, spread: Matrix) -> Matrix:
        """The inverse of `effects`, for a factor without correlations."""
        shrinkage, roots = self._shrinkage(spread), self.factor.cholesky(spread)
        standard = batched.solve_lower(roots[:, None], effects.reshape(shrinkage.shape))
        return (standard / shrinkage).reshape(effects.shape)

    def _shrinkage(self, spread: Matrix) -> Cube:
        # Tiled, since NumPy is slow to broadcast along a short last axis.
        variances = np.tile(spread[:, : len(self.factor.terms)] ** 2, len(self.levels))
        shrinkage: Matrix = 1 / np.sqrt(1 + variances * self.information.ravel())
        return shrinkage.reshape(len(spread), *self.information.shape)


@dataclass
class SampledEffectsLikelihood(
    HasGradient, HasGroups, HoldsSharedPrior, LinearNormal, UsesQuadrature
):
    """A likelihood that has the effects among its coefficients, as a function of the latents."""

    description: Description
    inner: BaseSubPosterior
    factors: Sequence[SampledFactor]
    leads: bool
    """One owner holds the latents' prior, and reports the effects."""

    def capabilities(self) -> frozenset[Capability]:
        correlated = any(one.factor.correlations for one in self.factors)
        passed_on: set[Capability] = {HasGradient, LevelsOff, UsesQuadrature}
        if not correlated:
            passed_on.add(LinearNormal)
        added: set[Capability] = {HasGroups, HoldsSharedPrior} if self.leads else {HasGroups}
        return self.inner.capabilities() & passed_on | added

    def log_density(self, points: Matrix) -> Vector:
        return self._with_prior(points, self.inner.log_density)

    @np.errstate(all="ignore")
    def gradient(self, points: Matrix) -> Matrix:
        (x, log_prior), gradient = self._with_effects(points), np.zeros_like(points)
        inside, inner = log_prior > -np.inf, cast(HasGradient, self.inner)
        cells = np.flatnonzero(inside)[:, None], self._inner_columns
        gradient[cells] = inner.gradient(x[cells])
        for one in self.factors:
            latents, spread = self._columns(one.names), self._columns(one.factor.parameters)
            parts = points.take(latents, 1), points.take(spread, 1), gradient.take(latents, 1)
            gradient[:, latents], gradient[:, spread] = one.gradients(*parts, self.leads)
        gradient[~inside] = np.nan
        return gradient

    @np.errstate(all="ignore")
    def shared_log_prior(self, points: Matrix) -> Vector:
        return self._with_effects(points)[1]

    def normal_sums(self) -> NormalSums:
        """Its coefficients are the effects themselves, without their prior."""
        return cast(LinearNormal, self.inner).normal_sums()

    def quadratures(self) -> Sequence[tuple[int, Kind]]:
        return cast(UsesQuadrature, self.inner).quadratures()

    def set_order(self, order: int, kind: Kind = "hermite") -> None:
        cast(UsesQuadrature, self.inner).set_order(order, kind)

    def order_in_use(self) -> tuple[int, Kind]:
        return cast(UsesQuadrature, self.inner).order_in_use()

    def log_density_at_order(self, points: Matrix, order: int, kind: Kind = "hermite") -> Vector:
        inner = cast(UsesQuadrature, self.inner)
        return self._with_prior(points, partial(inner.log_density_at_order, order=order, kind=kind))

    def effect_labels(self) -> list[EffectLabel]:
        integrated = self.inner.effect_labels() if has(self.inner, HasGroups) else []
        return [*integrated, *(x for one in self.factors if self.leads for x in one.labels)]

    def draw_effects(self, points: Matrix, generator: np.random.Generator) -> Matrix:
        x, parts = self._with_effects(points)[0], [np.empty((len(points), 0))]
        if has(self.inner, HasGroups):
            parts.append(self.inner.draw_effects(x[:, self._inner_columns], generator))
        parts += [x[:, self._columns(one.names)] for one in self.factors if self.leads]
        return np.hstack(parts)

    def effects_by_name(self, draws: Mapping[str, Vector]) -> dict[str, Vector]:
        """The same parameters, with each effect in place of its latent."""
        names = self.description.parameters
        points = np.column_stack([draws[name] for name in names])
        return dict(zip(names, self._with_effects(points)[0].T, strict=True))

    @np.errstate(all="ignore")
    def _with_prior(self, points: Matrix, log_likelihood: Callable[[Matrix], Vector]) -> Vector:
        x, log_prior = self._with_effects(points)
        inside = log_prior > -np.inf
        values: Vector = np.where(inside & (not self.leads), 0.0, log_prior)
        values[inside] += log_likelihood(x[inside].take(self._inner_columns, 1))
        return values

    def _with_effects(self, points: Matrix) -> tuple[Matrix, Vector]:
        x, log_prior = points.copy(), np.zeros(len(points))
        for one in self.factors:
            latents, spread = self._columns(one.names), self._columns(one.factor.parameters)
            x[:, latents], term = one.effects(points.take(latents, 1), points[:, spread])
            log_prior += term
        return x, log_prior

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.description.parameters)}

    @cached_property
    def _inner_columns(self) -> list[int]:
        return self._columns(self.inner.description.parameters)

    def _columns(self, names: Sequence[str]) -> list[int]:
        return [self._positions[name] for name in names]


def without_latents(
    likelihood: BaseSubPosterior, draws: Mapping[str, Vector]
) -> tuple[BaseSubPosterior, dict[str, Vector]]:
    """The likelihood whose coefficients are any sampled effects themselves, and draws for it."""
    if isinstance(likelihood, SampledEffectsLikelihood):
        return likelihood.inner, {**draws, **likelihood.effects_by_name(draws)}
    return likelihood, dict(draws)
