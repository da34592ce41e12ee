"""A design matrix, which is held as compressed sparse rows if it is mostly zeros."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mcfusion_core.costs import Work
from mcfusion_core.numerics.arrays import Matrix, Vector

DesignMatrix: TypeAlias = "Matrix | sparse.csr_array"

# A sparse product costs about seven times as much for each entry as a dense one.
_MOST_FILLED, _FEWEST_COLUMNS = 1 / 7, 16
_ROWS = 2**12


def assembled(part: Callable[[slice], Matrix], count: int) -> DesignMatrix:
    """`part` gives some of the `count` rows. A sparse design is never dense all at once."""
    sample = part(slice(0, count, max(1, count // 256)))
    if sample.shape[1] < _FEWEST_COLUMNS or np.count_nonzero(sample) >= _MOST_FILLED * sample.size:
        return sample if len(sample) == count else part(slice(0, count))
    starts = range(0, count, _ROWS)
    return stacked([sparse.csr_array(part(slice(start, start + _ROWS))) for start in starts])


def stacked(parts: Sequence[DesignMatrix]) -> DesignMatrix:
    if any(map(sparse.issparse, parts)):
        return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
    return np.concatenate(parts)


def dense(design: DesignMatrix) -> Matrix:
    return design if isinstance(design, np.ndarray) else np.asarray(design.toarray())


def entries(design: DesignMatrix) -> Matrix:
    """Those that are stored."""
    return design if isinstance(design, np.ndarray) else np.asarray(design.data)


def product_work(design: DesignMatrix) -> Work:
    """Of multiplying it by one point of many. A sparse product cannot use vector units."""
    return Work(products=entries(design).size * (2 / 3 if isinstance(design, np.ndarray) else 5))


def for_gram(design: DesignMatrix) -> DesignMatrix:
    """The form in which `gram` is quicker. SciPy's is the slower unless the matrix is large."""
    rows, columns = design.shape
    large = rows * columns**2 > 1e7 and entries(design).size * 50 < rows * columns
    return design if large else dense(design)


def gram(design: DesignMatrix, weights: Vector) -> Matrix:
    """Σ weightᵢ xᵢ xᵢᵀ."""
    design = for_gram(design)
    return dense((design.T * weights) @ design)
