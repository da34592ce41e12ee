"""Normal linear models as the sums that their exact sampler needs."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Matrix


class NormalBlock(NamedTuple):
    """`size` independent normal residuals with one variance.

    Their sum of squares is ‖factor · (β, −1)‖², so `factor` has a column for each coefficient and
    one more. Their variance is `known` + Σ loadings[name] · name², where each name is an sd.
    """

    factor: Matrix
    size: float
    loadings: Mapping[str, float]
    known: float = 0.0


class NormalSums(NamedTuple):
    coefficients: tuple[str, ...]
    """The names of β."""
    blocks: Sequence[NormalBlock]


class LinearNormal(BaseSubPosterior, Protocol):
    """Given its sds, its likelihood is that of normal residuals which are linear in β."""

    @abstractmethod
    def normal_sums(self) -> NormalSums: ...
