"""Average effects: the expected outcome with a column set in every row, averaged over the rows."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from mcfusion_core.costs import Work, affordable
from mcfusion_core.errors import InvalidInput
from mcfusion_core.fit import Additions, Fit
from mcfusion_core.glm.censoring import TimeFamily
from mcfusion_core.glm.disclosure import Disclosure
from mcfusion_core.glm.family import Family, LevelledFamily
from mcfusion_core.glm.row_blocks import ReadsRows, RowBlock, Settings, SiteRequest
from mcfusion_core.job.analyses import Analyses
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.specification import ColumnValues
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.results.contrasts import effect_rows, figures, with_contrasts
from mcfusion_core.results.document import Table
from mcfusion_core.text import listed, natural_order, quoted

_FIELD = "analyses.effects"
_SECONDS, _MOST_DRAWS = 2.0, 4_000
# Draws beyond the number of parameters, that show whether an average is linear in them; and the
# number that gives a fair interval by itself.
_SPARE_DRAWS, _ENOUGH_DRAWS = 25, 400
_MOST_SUBGROUPS, _MOST_SETTINGS = 50, 50
# A slope is taken over two steps, and believed if they agree to this share of its sd.
_STEPS, _AGREEMENT = (1, 16), 0.02
# At a site, as a share of the column's range.
_LONGEST_STEP = 0.01
# The share of an sd by which an average may depart from a linear function of the parameters.
_LINEAR = 0.05
_GROUPS = "Averaged over the distribution of the groups' effects."


class Cell(NamedTuple):
    """The rows at one level of `by`, or all of them."""

    level: str | None
    weight: float
    means: Cube
    """By draw and outcome: under the first setting, each other less that, and then any slopes."""


class Averages(NamedTuple):
    cells: list[Cell]
    withheld: bool
    """Some cells are absent, and not even their labels are given."""
    outcomes: list[str]
    """The levels of the outcome, if it has any."""


@dataclass(frozen=True)
class AverageOutcomes(SiteRequest[list[Averages]]):
    """For each effect that the study asks for, and at each draw: the model's expected outcome with
    one column set to a few values, averaged over all rows or over each subgroup, with the number
    of those rows. A site rounds them, and withholds small subgroups and their complements."""

    of: str
    values: ColumnValues
    by: list[str | None]

    title = "Average predictions"

    @classmethod
    def allowance(cls, analyses: Analyses, family: Family) -> int:
        return 0 if models_times(family) else len({one.of for one in analyses.effects})

    def fits(self, analyses: Analyses) -> bool:
        return 0 < self.settings <= _MOST_SETTINGS and self.by == _subgroups(analyses).get(self.of)

    @property
    def settings(self) -> int:
        return len(self.values.levels) + len(self.values.grid)

    @np.errstate(all="ignore")
    def answer(self, owner: ReadsRows) -> list[Averages]:
        totals = [_Totals(by) for by in self.by]
        outcomes: Sequence[str] = ()
        ends: list[float] = []
        for block in owner.blocks(self.draws):
            if self.values.step:
                ends += [(x := block.numbers(self.of)).min(), x.max()]
            outcomes = block.family.levels if isinstance(block.family, LevelledFamily) else ()
            weights = [one.count(block) for one in totals]
            for position, values in enumerate(self._of_each_row(block)):
                for one, by_level in zip(totals, weights, strict=True):
                    one.add(position, values, by_level, owner.disclosure)
        # Rows on either side of the grid step different ways, so a long step would count them.
        reach, extent = _STEPS[-1] * abs(self.values.step or 0), np.ptp(ends or [0])
        if owner.disclosure.min_cell > 1 and 0 < _LONGEST_STEP * extent < reach:
            raise InvalidInput(f"the step of the slope in {quoted(self.of)} is too long")
        return [one.released(self.settings, [*outcomes], owner.disclosure) for one in totals]

    def _of_each_row(self, block: RowBlock) -> Iterator[Cube]:
        """The expected outcome under each setting, and then any slopes."""
        values = self.values
        for value in values.levels.values():
            yield _expected(block, {self.of: value})
        for value in values.grid:
            try:
                yield _expected(block, {self.of: value})
            except InvalidInput:  # The formula is not defined there, so the curve leaves it out.
                yield _expected(block, {}) * np.nan
        if values.step:
            x, here = block.numbers(self.of), _expected(block, {})
            # Inwards, since a spline or a logarithm may end at the outermost row.
            inwards = np.where(x > np.mean(values.grid), -values.step, values.step)
            for steps in _STEPS:
                moved = x + steps * inwards
                yield (_expected(block, {self.of: moved}) - here) / (moved - x)[:, None]


def _expected(block: RowBlock, settings: Settings) -> Cube:
    """Of shape (draws, n, outcomes). With trials, it is the chance of success in each."""
    nodes = block.predictors_over_groups(settings)
    total = sum(weight * block.family.expected(eta, block.extras) for weight, eta in nodes)
    return np.atleast_3d(total)


class _Totals:
    """Over the rows at each level of `by`."""

    def __init__(self, by: str | None) -> None:
        self._by, self._rows = by, Counter[str | None]()
        self._weights: dict[str | None, float] = defaultdict(float)
        self._sums: dict[str | None, dict[int, Matrix]] = defaultdict(dict)
        self._sizes: dict[str | None, dict[int, tuple[float, float]]] = defaultdict(dict)
        """The sum of the sizes of each sum's terms, and the greatest of them."""

    def count(self, block: RowBlock) -> dict[str | None, Vector]:
        """Returns the weights of the block's rows for each level."""
        levels = block.by[self._by] if self._by else np.full(len(block.weights), None)
        if len(self._rows.keys() | (present := set(levels.tolist()))) > _MOST_SUBGROUPS:
            raise _too_many(self._by)
        weights = {level: block.weights * block.trials * (levels == level) for level in present}
        for level, each in weights.items():
            self._rows[level] += int(np.count_nonzero(each))
            self._weights[level] += float(each.sum())
        return weights

    def add(
        self, position: int, values: Cube, weights: dict[str | None, Vector], rules: Disclosure
    ) -> None:
        for level, each in weights.items():
            self._sums[level][position] = self._sums[level].get(position, 0.0) + each @ values
            if rules.max_share < 1:
                terms = each * np.abs(values[0]).sum(axis=-1)
                total, largest = self._sizes[level].get(position, (0.0, 0.0))
                self._sizes[level][position] = total + terms.sum(), max(largest, terms.max())

    def released(self, settings: int, outcomes: list[str], rules: Disclosure) -> Averages:
        levels = sorted(
            (x for x in self._rows if self._rows[x]), key=lambda x: natural_order(x or "")
        )
        dominated = np.array(
            [any(b > rules.max_share * a for a, b in self._sizes[x].values()) for x in levels], bool
        )
        rows = np.array([self._rows[level] for level in levels], float)
        # It must include those that Table 1 withholds, or each would give the other's complement.
        hidden = rules.hidden(rows, already=rules.hidden(rows) | dominated)
        cells = []
        for level in (x for x, hide in zip(levels, hidden, strict=True) if not hide):
            means = np.array([*self._sums[level].values()]) / self._weights[level]
            # Rounding then costs a small difference none of its digits.
            means[1:settings] -= np.nan_to_num(means[0], posinf=0)
            cells.append(Cell(level, self._weights[level], rules.rounded(means)))
        return Averages(cells, bool(hidden.any()), outcomes)


def models_times(family: Family) -> bool:
    return family.is_partial or isinstance(family, TimeFamily)


def check(problem: Problem) -> None:
    effects = problem.job.analyses.effects
    if effects and not problem.specification.effect_values:
        raise InvalidInput("needs a `regression` entry; for other models use `derived`", _FIELD)
    for one in (x for x in effects if x.by == x.of):
        raise InvalidInput(f"{quoted(one.of)} is both `of` and `by`; remove the `by`", _FIELD)


def draws_wanted(problem: Problem) -> int:
    return _MOST_DRAWS if problem.job.analyses.effects else 0


def analyse(fit: Fit) -> Additions:
    problem, specification = fit.problem, fit.problem.specification
    # The effects on a time are risks, which the survival analysis computes.
    if not (subgroups := _subgroups(problem.job.analyses)) or specification.models_times:
        return {}
    grouped = any(one["groups"] for one in specification.predictors)
    draws = fit.for_owners(_affordable_draws(fit, grouped))
    requests = [
        AverageOutcomes(draws, of, specification.effect_values[of], by)
        for of, by in subgroups.items()
    ]
    if problem.copies:
        names, calls = ["all"], (partial(_over_copies, fit, request) for request in requests)
        replies = iter(problem.executor.together(*calls))
    else:
        names = [problem.descriptions[owner].name for owner in fit.row_owners]
        questions = [(owner, request) for request in requests for owner in fit.row_owners]
        replies = iter(problem.executor.exchange(questions))
    tables = _Tables(fit, [_GROUPS] if grouped else [])
    for request in requests:
        by_owner = [next(replies) for _ in names]
        for by, parts in zip(request.by, zip(*by_owner, strict=True), strict=True):
            tables.add(request, by, dict(zip(names, parts, strict=True)))
    found = {"effects": tables.effects, "effect_curves": tables.curves}
    return {"tables": {k: rows for k, rows in found.items() if rows}, "warnings": tables.warnings}


def _over_copies(fit: Fit, request: AverageOutcomes) -> list[Averages]:
    """As one owner would answer. Each draw is averaged over the rows of its own imputed copy."""
    copies, asked = fit.problem.copies, len(next(iter(request.draws.values.values())))
    turns = min(max(asked // len(copies), 2), len(fit.first_draws) // len(copies))
    draws = fit.for_owners(turns * len(copies))

    def ask(number: int) -> list[list[Averages]]:
        values = {name: x[number :: len(copies)].copy() for name, x in draws.values.items()}
        share = replace(request, draws=draws._replace(values=values))
        return copies[number].executor.ask(fit.row_owners, share)

    replies = fit.problem.executor.together(*(partial(ask, k) for k in range(len(copies))))
    return [
        _interleaved([[reply[position] for reply in copy] for copy in replies], by)
        for position, by in enumerate(request.by)
    ]


def _interleaved(copies: Sequence[Sequence[Averages]], by: str | None) -> Averages:
    """Given each copy's averages at each of its owners."""
    cells = [[cell for part in copy for cell in part.cells] for copy in copies]
    mixed = []
    for level in {cell.level for cell in chain.from_iterable(cells)}:
        alike = [[cell for cell in copy if cell.level == level] for copy in cells]
        if not all(alike):
            raise InvalidInput(
                f"some imputed copies have no row whose {quoted(str(by))} is {quoted(str(level))}; "
                "add a column that groups its rare levels",
                _FIELD,
            )
        means = [np.average([x.means for x in one], 0, [x.weight for x in one]) for one in alike]
        settings, _, outcomes = means[0].shape
        mixed.append(Cell(level, 1.0, np.stack(means, axis=2).reshape(settings, -1, outcomes)))
    return Averages(mixed, False, max((part.outcomes for part in copies[0]), key=len))


def _subgroups(analyses: Analyses) -> dict[str, list[str | None]]:
    """For each `of`, every `by` that it has."""
    effects = analyses.effects
    return {one.of: [*dict.fromkeys(x.by for x in effects if x.of == one.of)] for one in effects}


def _affordable_draws(fit: Fit, grouped: bool) -> int:
    rows = sum(fit.problem.descriptions[owner].rows or 0 for owner in fit.row_owners)
    columns = fit.problem.specification.effect_values.values()
    settings = sum(len(one.levels) or len(one.grid) + 1 + len(_STEPS) for one in columns)
    is_categorical = fit.problem.specification.predictors[0]["family"] == "categorical"
    # The work of a quadrature over the groups, which then has several dimensions.
    nodes = (200 if is_categorical else 12) if grouped else 1
    each = Work(values=rows * settings * nodes)
    fewest = min(len(fit.columns.shared) + 1 + _SPARE_DRAWS, _ENOUGH_DRAWS)
    return affordable(_SECONDS, each.nanoseconds, fewest, _MOST_DRAWS)


def _too_many(by: str | None) -> InvalidInput:
    return InvalidInput(
        f"{quoted(str(by))} has more than {_MOST_SUBGROUPS} levels; add a column that groups them",
        _FIELD,
    )


class _Tables:
    """The owners' averages, pooled."""

    def __init__(self, fit: Fit, notes: list[str]) -> None:
        self.effects: Table = []
        self.curves: Table = []
        self.warnings: list[str] = []
        self._notes, problem = notes, fit.problem
        self._at_sites = bool(problem.specification.sites)
        points = fit.first_draws[:_MOST_DRAWS, problem.space.columns(fit.columns.shared)]
        scaled = (points - points.mean(0)) / np.where(points.std(0) > 0, points.std(0), 1)
        self._regressors = np.column_stack([np.ones(len(points)), scaled])

    def add(self, request: AverageOutcomes, by: str | None, parts: dict[str, Averages]) -> None:
        found = {x.level for part in parts.values() for x in part.cells}
        if len(found) > _MOST_SUBGROUPS:
            raise _too_many(by)
        if withholders := [name for name, part in parts.items() if part.withheld]:
            self.warnings.append(
                f"For the effect of {quoted(request.of)}{f' by {quoted(by)}' if by else ''}, "
                f"{listed(withholders)} withheld averages that rest on too few rows; the `note` "
                "in effects.csv marks the figures that may lack them."
            )
        outcomes = next((part.outcomes for part in parts.values() if part.outcomes), [])
        for level in sorted(found, key=lambda level: natural_order(level or "")):
            cells = {k: x for k, part in parts.items() for x in part.cells if x.level == level}
            lacking = [name for name in withholders if name not in cells]
            notes = [f"Without any rows that {listed(lacking)} withheld."] if lacking else []
            if request.values.levels and any(map(self._is_coarse, cells.values())):
                notes.append("A site's rounding blurs the values, but not their differences.")
            weights = np.array([cell.weight for cell in cells.values()])
            pooled = np.average([cell.means for cell in cells.values()], axis=0, weights=weights)
            means, slopes = np.split(pooled, [request.settings])
            means[1:] += np.nan_to_num(means[0], posinf=0)
            subgroup = (by, level) if by and level is not None else None
            for k, outcome in enumerate(outcomes or [None]):
                self._add_rows(request, subgroup, outcome, means[..., k], slopes[..., k], notes)

    def _is_coarse(self, cell: Cell) -> bool:
        """As for an outcome whose mean is thousands of times its standard error."""
        first = cell.means[0, :, 0]
        return self._at_sites and len(np.unique(first)) < min(12, len(first) / 4)

    def _add_rows(
        self,
        request: AverageOutcomes,
        by: tuple[str, str] | None,
        outcome: str | None,
        means: Matrix,
        slopes: Matrix,
        notes: list[str],
    ) -> None:
        values, notes = request.values, [*self._notes, *notes]
        if values.levels:
            quantities = with_contrasts(dict(zip(values.levels, means, strict=True)))
        elif len(slopes) and abs(np.mean(slopes[0] - slopes[1])) <= _AGREEMENT * slopes[0].std():
            quantities = {"slope": slopes[0]}
        else:
            quantities = {"slope": None}
            notes.append("It has no slope, since the model jumps or turns vertical; see its curve.")
        quantities = {name: x if x is None else self._extended(x) for name, x in quantities.items()}
        used = min(len(self._regressors if x is None else x) for x in quantities.values())
        if used < min(_ENOUGH_DRAWS, len(self._regressors)):
            notes.append(f"To save time only {used} draws were used, so intervals are rough.")
        self.effects += effect_rows(quantities, request.of, by, None, outcome, " ".join(notes))
        column, level = by or (None, None)
        place = {"of": request.of, "by": level, "by_column": column, "outcome": outcome}
        self.curves += [
            place | {"time": None, "value": value} | figures(self._extended(draws))
            for value, draws in zip(values.grid, means, strict=False)
        ]

    def _extended(self, averages: Vector) -> Vector:
        """To all the draws, if it is as good as linear in them, as it is with many rows."""
        count, (total, width) = len(averages), self._regressors.shape
        if count == total or count < width + _SPARE_DRAWS or not np.isfinite(averages).all():
            return averages
        fitted: Vector = self._regressors @ np.linalg.lstsq(self._regressors[:count], averages)[0]
        error = np.linalg.norm(averages - fitted[:count]) / np.sqrt(count - width)
        return fitted if error < _LINEAR * averages.std() else averages
