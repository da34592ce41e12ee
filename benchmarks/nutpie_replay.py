"""nutpie's own time, without the calls into Python that PyMC and Stan models do not make.

A chain is run again with the same seed. Compiled code hands it the log densities and gradients that
were recorded the first time, through the interface that nutpie keeps for PyMC's Numba models.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from nutpie import _lib
from nutpie.sample import CompiledModel

from mcfusion_core.numerics.arrays import Matrix, Vector

_DOUBLES = types.CPointer(types.double)


@dataclass(frozen=True)
class Replay(CompiledModel):
    start: Vector
    record: Vector
    """The numbers of calls made and recorded, then each call's log density and gradient."""

    @classmethod
    def of(cls, start: Vector, answers: Matrix) -> "Replay":
        _callbacks()
        return cls({}, start, np.r_[0, len(answers), answers.ravel()])

    @property
    def calls(self) -> int:
        return int(self.record[0])

    @property
    def n_dim(self) -> int:
        return len(self.start)

    def _make_sampler(self, settings: Any, _: Any, cores: int, progress: Any, store: Any) -> Any:
        (log_density, keep), k, record = _callbacks(), self.n_dim, self.record.ctypes.data
        sizes: dict[str, int] = {}
        model = _lib.PyMcModel(
            _lib.LogpFunc(log_density.address, record, self),
            _lib.ExpandFunc(k, k, keep.address, record, self),
            _lib.PyVariable.new_variables(["z"], ["float64"], [(k,)], sizes, {}),
            k,
            sizes,
            {},
            lambda _: self.start,
            None,
        )
        return _lib.PySampler.from_pymc(settings, cores, model, progress, store)


@cache
def _callbacks() -> tuple[Any, Any]:
    @numba.cfunc(types.int64(types.int64, _DOUBLES, _DOUBLES, _DOUBLES, _DOUBLES))
    def log_density(k, _, gradient, value, record):
        if record[0] >= record[1]:
            return -1
        first = 2 + int(record[0]) * (k + 1)
        record[0] += 1
        value[0], total = record[first], record[first]
        for j in range(k):
            gradient[j] = record[first + 1 + j]
            total += gradient[j]
        return 0 if np.isfinite(total) else 3  # A divergence.

    @numba.cfunc(types.int64(types.int64, types.int64, _DOUBLES, _DOUBLES, _DOUBLES))
    def keep(k, _, z, kept, __):
        for j in range(k):
            kept[j] = z[j]
        return 0

    return log_density, keep
