"""What a model written in Python must provide."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray


@runtime_checkable
class SubPosterior(Protocol):
    """One factor of the product. These two members are enough for `smc`.

    It may also have `bounds`, a mapping of names to (lower, upper). For exact Fusion it needs:

    - `sample(count, generator)`: independent draws, of shape (count, d);
    - `gradient(x)` and `hessian(x)` of the log density, of shapes (n, d) and (n, d, d);
    - `hessian_bounds(lower, upper)`: two arrays of shape (n, d, d), between which each entry of the
      Hessian lies throughout each of n boxes.
    """

    @property
    def parameters(self) -> Sequence[str]:
        """The names of the d columns of every array."""

    def log_density(self, x: NDArray[np.float64], /) -> ArrayLike:
        """Up to a constant, at each row of x: shape (n, d) to shape (n,)."""
