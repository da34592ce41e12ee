"""Which likelihood an owner holds for a model with group terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from mcfusion_core.families.binomial import Binomial
from mcfusion_core.families.gaussian import GaussianFamily
from mcfusion_core.families.negative_binomial import NegativeBinomial
from mcfusion_core.families.ordinal import Ordinal
from mcfusion_core.families.poisson import Poisson
from mcfusion_core.glm.canonical import CanonicalFamily
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.links import LOGIT
from mcfusion_core.glm.rowwise import RowFamily
from mcfusion_core.groups.compiled_quadrature import CompiledQuadrature
from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.groups.intercept_kernels import (
    LOGISTIC,
    MOST_REPEATS,
    NEGATIVE_BINOMIAL,
    POISSON,
)
from mcfusion_core.groups.intercepts import InterceptLikelihood
from mcfusion_core.groups.normal import NormalGroupsLikelihood
from mcfusion_core.groups.quadrature import QuadratureLikelihood
from mcfusion_core.groups.rows import GroupedRows
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.results.document import Role

# In the compiled rule a row costs about as much as in a model without groups. These are the costs
# of a logistic row that needs a power or a logarithm at every node, and of a group.
_WEIGHTED_COST, _GROUP_COST = 6, 9
# In NumPy: what one evaluation of a row costs, and how many find its group's mode.
_UNCOMPILED_COST, _NEWTON_COST = 2, 12


def integrates(family: Family) -> bool:
    """Whether its likelihood is a product over groups. If not, every effect is sampled."""
    return isinstance(family, RowFamily | GaussianFamily)


def integrated_likelihood(
    description: Description, family: Family, groups: GroupedRows
) -> BaseSubPosterior:
    """`description` is that of the model without the factor, whose parameters are added to it."""
    description = with_factor(description, groups.factor)
    if isinstance(family, GaussianFamily):
        return NormalGroupsLikelihood(description, groups)
    assert isinstance(family, RowFamily)
    logistic = isinstance(family, Binomial) and family.link == LOGIT
    if groups.factor.is_intercept and (logistic or isinstance(family, Poisson)):
        assert isinstance(family, CanonicalFamily)
        weighted = int((groups.rows.weight > MOST_REPEATS).sum()) if logistic else 0
        size = len(groups.rows) + _WEIGHTED_COST * weighted + _GROUP_COST * len(groups)
        return InterceptLikelihood(replace(description, size=size), family, groups, logistic)
    if logistic or isinstance(family, Ordinal):
        return CompiledQuadrature(description, family, groups, LOGISTIC)
    if isinstance(family, Poisson):
        return CompiledQuadrature(description, family, groups, POISSON)
    if isinstance(family, NegativeBinomial):
        return CompiledQuadrature(description, family, groups, NEGATIVE_BINOMIAL)
    size = _UNCOMPILED_COST * len(groups.rows) * (_NEWTON_COST + 5 ** len(groups.factor.terms))
    return QuadratureLikelihood(replace(description, size=size), family, groups)


def with_factor(description: Description, factor: GroupFactor) -> Description:
    return with_parameters(description, factor.roles, factor.bounds)


def with_parameters(
    description: Description, roles: Mapping[str, Role], bounds: Mapping[str, tuple[float, float]]
) -> Description:
    return replace(
        description,
        parameters=(*description.parameters, *roles),
        roles={**description.roles, **roles},
        bounds={**description.bounds, **bounds},
        prior_free=description.prior_free.union(roles),
    )
