"""Which likelihood an owner holds for a model with group terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from numpy.random import Generator

from mcfusion_core.costs import Work
from mcfusion_core.glm.canonical import CanonicalFamily
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.rowwise import CompiledLoss, RowFamily
from mcfusion_core.groups.adaptive_rule import LINE_COST, Adaptive
from mcfusion_core.groups.compiled_rows import CompiledRows, compiled_rows
from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.groups.grids import Grid, checking_grid
from mcfusion_core.groups.integrated import (
    IntegratedLikelihood,
    Kind,
    QuadratureLikelihood,
    Rule,
    affordable_orders,
)
from mcfusion_core.groups.intercept_rules import MOST_REPEATS, InterceptGrid, Trapezoid
from mcfusion_core.groups.intercepts import InterceptLikelihood
from mcfusion_core.groups.normal import NormalGroupsLikelihood
from mcfusion_core.groups.numpy_rule import Integrand, NumpyGrid
from mcfusion_core.groups.rows import GroupedRows
from mcfusion_core.groups.slope_rule import SlopeGrid
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Cube
from mcfusion_core.results.document import Role

# In the compiled rule a row costs about as much as in a model without groups. These are the costs
# of a logistic row that needs a power or a logarithm at every node, and of a group.
_WEIGHTED_COST, _GROUP_COST = 6, 9
# Under compiled Gauss-Hermite rules: a merged row, and a group, for each pair of effects.
_HERMITE_ROW_COST, _HERMITE_GROUP_COST = 2, 6
# In NumPy: what one evaluation of a row costs, and how many find its group's mode.
_UNCOMPILED_COST, _NEWTON_COST = 2, 12
# The adaptive rule's nodes along a second axis, which no Gauss-Hermite order equals.
_ADAPTIVE_ORDER, _CHECKING_TOLERANCE = 19, 1e-5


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
    q = len(groups.factor.terms)
    if family.compiled_loss is None:
        cost = family.row_cost * _UNCOMPILED_COST * len(groups.rows) * (_NEWTON_COST + 5**q)
        rules = _Rules(family, groups, None)
        return QuadratureLikelihood(_costing(description, cost), family, groups, rules)
    # Being canonical is what certifies the bounds.
    if groups.factor.is_intercept and isinstance(family, CanonicalFamily):
        logistic = family.compiled_loss == CompiledLoss.LOGISTIC
        weighted = int((groups.rows.weight > MOST_REPEATS).sum()) if logistic else 0
        cost = len(groups.rows) + _WEIGHTED_COST * weighted + _GROUP_COST * len(groups)
        return InterceptLikelihood(_costing(description, cost), family, groups)
    rows = compiled_rows(family, groups)
    cost = (_HERMITE_ROW_COST * len(rows.weight) + _HERMITE_GROUP_COST * len(groups)) * q**2
    rules = _Rules(family, groups, rows)
    return QuadratureLikelihood(_costing(description, cost), family, groups, rules)


@dataclass(frozen=True)
class _Rules:
    family: RowFamily
    groups: GroupedRows
    compiled: CompiledRows | None

    def affordable(self) -> list[tuple[int, Kind]]:
        q = len(self.groups.factor.terms)
        hermite: list[tuple[int, Kind]] = [(x, "hermite") for x in affordable_orders(q)]
        # With two effects, it costs about as much as the largest grid does in NumPy.
        adapts = q == 1 or (q == 2 and self.compiled is None)
        return [*hermite, (_ADAPTIVE_ORDER, "adaptive")] if adapts else hermite

    def rule(self, order: int, kind: Kind) -> Rule:
        family, groups, rows, q = (
            self.family,
            self.groups,
            self.compiled,
            len(self.groups.factor.terms),
        )
        if kind == "adaptive":
            adaptive = Adaptive(family, groups, Grid(order, stretched=True))
            return Trapezoid(rows, adaptive) if rows and groups.factor.is_intercept else adaptive
        two_peaks = family.may_have_two_peaks
        if kind == "check" and (two_peaks or order == _ADAPTIVE_ORDER):
            tolerance = _CHECKING_TOLERANCE if order == _ADAPTIVE_ORDER else Adaptive.tolerance
            return Adaptive(family, groups, checking_grid(order, q - 1, LINE_COST), tolerance)
        grid = checking_grid(order, q) if kind == "check" else Grid(order)
        if rows is None:
            return (_DrawnAlongLines if two_peaks else NumpyGrid)(family, groups, grid)
        if groups.factor.is_intercept:
            return InterceptGrid(rows, grid)
        return SlopeGrid(family, groups, grid, rows)


class _DrawnAlongLines(NumpyGrid):
    """A second peak that hardly changes the integral can still widen its group's effect."""

    def draw(self, integrand: Integrand, generator: Generator) -> Cube:
        return Adaptive(self.family, self.groups, self.grid, sweeps=1).draw(integrand, generator)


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
