"""The two requests that load a table's model, and their replies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.runtime.requests import Request


@dataclass(frozen=True)
class Probe:
    """A part of a model at a few points, which depend only on the parameters' names."""

    shape: tuple[int, ...]
    values: Vector


@dataclass(frozen=True)
class Outline:
    """The parts of one table's model, by name. All but the last leave out what is `local`."""

    table: str
    label: str
    """What stands for the table in the names of its `local` variables."""
    digest: str
    priors: Mapping[str, Probe]
    observed: Mapping[str, Probe]
    """Only those whose role the job does not state."""
    computed: Mapping[str, Probe]
    transformed: Sequence[str]
    """The variables among `computed`."""
    deterministic: Sequence[str]
    """All the other computed quantities, even those that are too large to report."""
    of_rows: Sequence[str]
    """The variables whose size follows the table's number of rows."""
    local: Mapping[str, Probe]
    """The computed quantities that are `local`."""


@dataclass(frozen=True)
class Built:
    description: Description
    columns: Sequence[str]
    """Those that it computes for the result."""
    supports: Mapping[str, tuple[float, float] | None]
    """See `Specification.held_priors`."""


class ModelOwner(ABC):
    @abstractmethod
    def outline(self) -> Outline: ...

    @abstractmethod
    def build(self, request: SharePriors) -> Built: ...


@dataclass(frozen=True)
class OutlineModel(Request[ModelOwner, Outline]):
    """The names and shapes in its NumPyro or PyMC model; and at a few points, its priors, log
    likelihoods and those deterministic variables that are `local` or not of single rows."""

    def answer(self, owner: ModelOwner) -> Outline:
        return owner.outline()


@dataclass(frozen=True)
class SharePriors(Request[ModelOwner, Built]):
    """That model's parameters, their bounds and starting values, and its number of rows."""

    holders: Mapping[str, int]
    """How many tables have each prior. Each keeps that share of its logarithm."""
    reported: Sequence[str]
    """The shared quantities that this owner computes for the result."""

    def answer(self, owner: ModelOwner) -> Built:
        return owner.build(self)
