"""An owner's rows after the fit, as an analysis reads them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mcfusion_core.errors import Unsuitable
from mcfusion_core.glm.disclosure import Disclosure
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.group_average import nodes_needed, shifts
from mcfusion_core.glm.outcomes import Numbers, Successes
from mcfusion_core.job.analyses import Analyses
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.runtime.requests import Request
from mcfusion_core.runtime.streams import Stream

if TYPE_CHECKING:
    import pandas as pd

R = TypeVar("R")
Settings = Mapping[str, float | str | Vector]
"""By column, a value to put in every row, or a number for each."""
Labels = NDArray[np.object_]
"""A text for each row, spelt alike at every owner."""
MISSING_LEVEL = "(missing)"


class Draws(NamedTuple):
    values: Mapping[str, Vector]
    """By name. A group whose effects are not among them is predicted as a new one. An owner takes
    sampled effects in their latent form, as the sampler has them."""
    stream: Stream
    """For the effects of new groups, which are then the same at every owner."""

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))


@dataclass(frozen=True)
class RowBlock:
    """Some n rows. The arrays have the shapes that `Family` takes."""

    columns: pd.DataFrame
    """Those that the model uses, by name, as the user gave them."""
    outcome: Numbers
    weights: Vector
    """How many identical rows each stands for."""
    family: Family
    extras: Matrix
    predictors: Callable[[Settings], Matrix]
    """η at each draw."""
    fixed_predictors: Callable[[Settings], Matrix]
    """The same without any group's effects."""
    group_spreads: Callable[[Settings], list[Matrix]]
    """The effects of new groups add Σ spread · z to η, for independent standard normal z."""
    numbers: Callable[[str], Vector]
    """A column as the formula computes with it."""
    by: Mapping[str, Labels]
    """For each of `Analyses.by_columns`. An empty cell is at the level `MISSING_LEVEL`."""
    strata: Callable[[], Labels]
    """All are "" in a model without `strata`."""
    groups: Callable[[], Mapping[str, Labels]]
    """By the name of each factor that has group effects."""
    design_names: Sequence[str]
    design: Callable[[], Matrix]
    """Of the fixed terms, of shape (n, names)."""

    @property
    def trials(self) -> Vector | float:
        return self.outcome.trials if isinstance(self.outcome, Successes) else 1.0

    def expected(self, settings: Settings | None = None) -> Matrix:
        """The mean of `outcome.values`, of shape (draws, n); or each level's probability."""
        if self.family.is_partial:
            raise Unsuitable("this model leaves out the baseline hazard, and so expects no outcome")
        each = self.family.expected(self.predictors(settings or {}), self.extras)
        return each * self.outcome.trials if isinstance(self.outcome, Successes) else each

    def predictors_over_groups(self, settings: Settings) -> Iterator[tuple[float, Matrix]]:
        """The weights and η of a quadrature over the distribution of the groups' effects."""
        eta = self.fixed_predictors(settings)
        if not self._nodes:
            return iter([(1.0, eta)])
        return ((w, eta + shift) for w, shift in shifts(self.group_spreads(settings), self._nodes))

    @cached_property
    def _nodes(self) -> int:
        """The same under all settings, so that small differences between them are smooth."""
        spreads = self.group_spreads({})
        return nodes_needed(spreads) if spreads else 0


class ReadsRows(ABC):
    disclosure = Disclosure()
    integrated_factor: str | None = None
    """The one whose effects its likelihood integrates out."""

    @abstractmethod
    def group_likelihoods(self, draws: Draws) -> Iterator[tuple[str, Vector]]:
        """Of each such group that it now holds: the label, and the log likelihood in full."""

    @abstractmethod
    def sample(self, draws: Draws) -> Iterator[RowBlock]:
        """Of counts: some thousands of rows that it kept, predicted with their groups' effects."""

    @abstractmethod
    def blocks(self, draws: Draws) -> Iterator[RowBlock]:
        """The rows of its shard that were fitted, neither merged nor regrouped, in order.

        The more draws there are, the fewer rows a block has. It refuses a table that has changed.
        """


@dataclass(frozen=True)
class SiteRequest(Request[ReadsRows, R]):
    """A request of an analysis that sites answer too. Its `answer` obeys the owner's `disclosure`.

    Its docstring tells a data-protection officer what leaves.
    """

    draws: Draws
    """A site refuses them unless they lie as close together as a posterior's do."""

    title: ClassVar[str]

    @classmethod
    @abstractmethod
    def allowance(cls, analyses: Analyses, family: Family) -> int:
        """How many such requests a study with these analyses may make."""

    def fits(self, analyses: Analyses) -> bool:
        """Whether its other fields are those that the approved analyses call for."""
        return True
