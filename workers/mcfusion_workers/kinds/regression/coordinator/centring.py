"""A design's columns, freed of all that depends on where its predictors' zeros lie.

Adding a constant to x adds a multiple of the intercept to the column x, of g to x:g, and of x to
x². So each column is replaced by its residual on such lower terms, which no shift can change.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from mcfusion_core.glm.family import Family
from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.submodels import Submodel
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_workers.kinds.regression.formula.design import Design, basis_numbers
from mcfusion_workers.kinds.regression.formula.expressions import BASES, RESCALINGS, Expression

# A residual with less than this share of its column's variance has too few digits to use.
_UNRESOLVED = 1e-10
# A zero is far from the data if it is so many sds from their mean.
_FAR = 10.0


@dataclass(frozen=True)
class Monomial:
    """What a column is a product of."""

    categories: frozenset[Expression] = frozenset()
    powers: frozenset[tuple[Expression, int]] = frozenset()
    """A number to the power k is there once for each of 1 … k, so that divisors are subsets."""

    def is_below(self, other: Monomial) -> bool:
        return self.powers < other.powers and self.categories <= other.categories


@dataclass(frozen=True)
class CentredColumns:
    moments: Moments
    """Of the centred columns."""
    weights: Matrix
    """Their coefficients are this times those of the columns as given. Its determinant is 1."""
    far: dict[int, str]
    """For each column whose zero is far from its values, words that say so."""


class PooledFormula(NamedTuple):
    """The main formula, or a further one such as `zi`, over all the entries that have it."""

    families: Sequence[Family]
    pooled: Moments
    centred: CentredColumns


def pool_formulas(designs: Iterable[Design], pooled: Moments) -> list[PooledFormula]:
    """`pooled` is of the columns of all formulas. The main one comes first."""
    by_submodel: dict[Submodel | None, list[Design]] = defaultdict(list)
    for one in (one for design in designs for one in design.by_formula):
        by_submodel[one.family if isinstance(one.family, Submodel) else None].append(one)
    formulas, position = [], {name: j for j, name in enumerate(pooled.names)}
    for submodel, alike in by_submodel.items():
        columns = dict(x for one in alike for x in zip(one.names, monomials(one), strict=True))
        names = submodel.coefficient_names([*columns]) if submodel else columns
        in_order = sorted(zip(map(position.__getitem__, names), columns, strict=True))
        places, unprefixed = [j for j, _ in in_order], tuple(name for _, name in in_order)
        moments = replace(pooled.of_columns(places), names=unprefixed)
        if submodel:  # The response and its offset belong to the main formula.
            moments = replace(moments, mean=np.append(moments.mean[:-1], 0.0))
        centred = centre_columns([columns[name] for name in unprefixed], moments)
        formulas.append(PooledFormula([one.family for one in alike], moments, centred))
    return formulas


def monomials(design: Design) -> Iterator[Monomial]:
    """One for each column."""
    for block in design.blocks:
        categories = frozenset(node for node, coding in block if coding is not None)
        factors = [_column_degrees(design, node, coding) for node, coding in reversed(block)]
        for parts in product(*factors):
            degrees = sum(parts, Counter[Expression]())
            powers = ((node, k + 1) for node, degree in degrees.items() for k in range(degree))
            yield Monomial(categories, frozenset(powers))


def _column_degrees(
    design: Design, node: Expression, coding: Matrix | None
) -> list[Counter[Expression]]:
    if coding is not None:
        return [Counter()] * int(coding.shape[1])
    if node.op not in BASES:
        return [_degrees(node)]
    count = len(basis_numbers(node, design.constants[node]))
    if node.op == "poly":
        return [_raised(node.args[0], k + 1) for k in range(count)]
    return [Counter([node])] * count


def _degrees(node: Expression) -> Counter[Expression]:
    """Of its leading term. Whatever is no polynomial counts as a variable in its own right."""
    variable = [argument for argument in node.args if argument.columns()]
    if node.op == "multiply":
        return sum(map(_degrees, variable), Counter())
    if node.op in ("add", "subtract", "negative", "positive", *RESCALINGS) and len(variable) == 1:
        return _degrees(variable[0])
    if node.op == "divide" and variable == [node.args[0]]:
        return _degrees(variable[0])
    if node.op == "power" and node.args[1].op == "literal" and node.args[1].value in range(1, 20):
        return _raised(node.args[0], int(node.args[1].value))
    return Counter([node])


def _raised(node: Expression, power: int) -> Counter[Expression]:
    return Counter({variable: power * degree for variable, degree in _degrees(node).items()})


def centre_columns(
    columns: Sequence[Monomial], pooled: Moments, far_from: float = _FAR
) -> CentredColumns:
    count, positions = len(columns), defaultdict(list)
    for j, monomial in enumerate(columns):
        positions[monomial].append(j)
    if pooled.within is not None and any(
        x.categories and Monomial(x.categories) not in positions for x in positions
    ):
        # Strata take the place of a lower term, so only the spread within them is free of the zero.
        pooled = replace(
            pooled, scatter=np.pad(pooled.within * pooled.count / pooled.events, (0, 1))
        )
    # The centred columns are the given ones times this. The response comes last, and is kept.
    mixing = np.eye(count + 1)
    for monomial, targets in positions.items():
        if lower := [j for x in positions if x.is_below(monomial) for j in positions[x]]:
            mixing[np.ix_(lower, targets)] = -_regression(pooled, lower, targets)
    for monomial, constant in positions.items():
        if not monomial.powers and _add_up_to_one(pooled, constant):
            others = [j for j in range(count) if j not in constant]
            mixing[np.ix_(constant, others)] -= (pooled.mean @ mixing)[others]
            break
    square, scatter = mixing[:-1, :-1], mixing.T @ pooled.scatter @ mixing
    within = None if pooled.within is None else square.T @ pooled.within @ square
    moments = replace(pooled, mean=pooled.mean @ mixing, scatter=scatter, within=within)
    far = {
        j: f"lies {abs(mean) / sd:,.0f} sds from its zero"
        for j, (mean, sd) in enumerate(zip(pooled.mean[:-1], pooled.sd[:-1], strict=True))
        if 0 < far_from * sd < abs(mean) and not np.isclose(sd**2, mean * (1 - mean))
    }
    return CentredColumns(moments, _unit_triangular_inverse(square), far)


def _regression(pooled: Moments, lower: list[int], targets: list[int]) -> Matrix:
    """A column of slopes for each target. Those that are rounding error are exactly zero."""
    norms: Vector = np.sqrt(np.diag(pooled.scatter))
    norms[norms == 0] = 1.0
    correlations = pooled.scatter / np.outer(norms, norms)
    cross = correlations[np.ix_(lower, targets)]
    slopes = np.linalg.lstsq(correlations[np.ix_(lower, lower)], cross, rcond=1e-13)[0]
    unexplained = 1 - (slopes * cross).sum(0)
    slopes[(np.abs(slopes) < 1e-11) | (unexplained < _UNRESOLVED)] = 0.0
    return slopes * norms[targets] / norms[lower, None]


def _add_up_to_one(pooled: Moments, columns: list[int]) -> bool:
    """In every row, as an intercept does, or all the levels of a factor."""
    variance = pooled.scatter[np.ix_(columns, columns)].sum() / pooled.count
    return bool(abs(pooled.mean[columns].sum() - 1) < 1e-9 and variance < 1e-12)


def _unit_triangular_inverse(matrix: Matrix) -> Matrix:
    """Whatever the order of its rows. The series ends, and keeps zeros and ones exact."""
    inverse = np.eye(len(matrix))
    term = nilpotent = inverse - matrix
    while term.any():
        inverse, term = inverse + term, term @ nilpotent
    return inverse
