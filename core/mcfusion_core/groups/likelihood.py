"""Which likelihood an owner holds for a model with group terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from mcfusion_core.costs import Work
from mcfusion_core.glm.canonical import CanonicalFamily
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.rowwise import CompiledLoss, RowFamily
from mcfusion_core.groups.compiled_rows import compiled_rows
from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.groups.integrated import IntegratedLikelihood, QuadratureLikelihood
from mcfusion_core.groups.intercept_rules import MOST_REPEATS, InterceptHermite
from mcfusion_core.groups.intercepts import InterceptLikelihood
from mcfusion_core.groups.normal import NormalGroupsLikelihood
from mcfusion_core.groups.numpy_rule import NumpyHermite
from mcfusion_core.groups.rows import GroupedRows
from mcfusion_core.groups.slope_rule import SlopeHermite
from mcfusion_core.model.subposterior import Description
from mcfusion_core.results.document import Role

# In the compiled rule a row costs about as much as in a model without groups. These are the costs
# of a logistic row that needs a power or a logarithm at every node, and of a group.
_WEIGHTED_COST, _GROUP_COST = 6, 9
# Under compiled Gauss-Hermite rules: a merged row, and a group, for each pair of effects.
_HERMITE_ROW_COST, _HERMITE_GROUP_COST = 2, 6
# In NumPy: what one evaluation of a row costs, and how many find its group's mode.
_UNCOMPILED_COST, _NEWTON_COST = 2, 12


def integrates(family: Family) -> bool:
    """Whether its likelihood is a product over groups. If not, every effect is sampled."""
    return family.group_integral is not None


def integrated_likelihood(
    description: Description, family: Family, groups: GroupedRows
) -> IntegratedLikelihood:
    """`description` is that of the model without the factor, whose parameters are added to it."""
    description = with_factor(description, groups.factor)
    if family.group_integral == "normal":
        return NormalGroupsLikelihood(description, groups)
    assert isinstance(family, RowFamily)
    q, rule_of_order = len(groups.factor.terms), partial(NumpyHermite, family, groups)
    if family.compiled_loss is None:
        cost = family.row_cost * _UNCOMPILED_COST * len(groups.rows) * (_NEWTON_COST + 5**q)
        return QuadratureLikelihood(_costing(description, cost), family, groups, rule_of_order)
    # Being canonical is what certifies the bounds.
    if groups.factor.is_intercept and isinstance(family, CanonicalFamily):
        logistic = family.compiled_loss == CompiledLoss.LOGISTIC
        weighted = int((groups.rows.weight > MOST_REPEATS).sum()) if logistic else 0
        cost = len(groups.rows) + _WEIGHTED_COST * weighted + _GROUP_COST * len(groups)
        return InterceptLikelihood(_costing(description, cost), family, groups)
    rows = compiled_rows(family, groups)
    cost = (_HERMITE_ROW_COST * len(rows.weight) + _HERMITE_GROUP_COST * len(groups)) * q**2
    description = _costing(description, cost)
    if groups.factor.is_intercept:
        return QuadratureLikelihood(description, family, groups, partial(InterceptHermite, rows))
    with_slopes = partial(SlopeHermite, family, groups, rows=rows)
    return QuadratureLikelihood(description, family, groups, with_slopes)


def _costing(description: Description, rows: float) -> Description:
    return replace(description, work=Work(rows=rows, products=rows * len(description.parameters)))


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
