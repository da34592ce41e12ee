"""Which likelihood an owner holds for a model with group terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from mcfusion_core.glm.canonical import CanonicalFamily
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.rowwise import CompiledLoss, RowFamily
from mcfusion_core.groups.compiled_quadrature import CompiledQuadrature
from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.groups.intercept_kernels import MOST_REPEATS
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
    return family.group_integral is not None


def integrated_likelihood(
    description: Description, family: Family, groups: GroupedRows
) -> BaseSubPosterior:
    """`description` is that of the model without the factor, whose parameters are added to it."""
    description = with_factor(description, groups.factor)
    if family.group_integral == "normal":
        return NormalGroupsLikelihood(description, groups)
    assert isinstance(family, RowFamily)
    loss = family.compiled_loss
    if loss is not None and groups.factor.is_intercept and isinstance(family, CanonicalFamily):
        logistic = loss == CompiledLoss.LOGISTIC
        weighted = int((groups.rows.weight > MOST_REPEATS).sum()) if logistic else 0
        size = len(groups.rows) + _WEIGHTED_COST * weighted + _GROUP_COST * len(groups)
        return InterceptLikelihood(replace(description, size=size), family, groups, logistic)
    if loss is not None:
        return CompiledQuadrature(description, family, groups, int(loss))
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
