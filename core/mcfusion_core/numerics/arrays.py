"""Names for array shapes. Compiled kernels and messages both take their types from these."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import GetCoreSchemaHandler, NonNegativeInt
from pydantic_core import core_schema

Placement = tuple[tuple[NonNegativeInt, ...], Literal["C", "F"], NonNegativeInt]
"""What stands for an array in a message's JSON: its shape, its order and its first byte.

In a message to or from a site, which people must be able to read, an array is spelt out instead.
"""


@dataclass(frozen=True)
class ArrayType:
    dtype: str
    dimensions: int

    def __get_pydantic_core_schema__(
        self, _: object, handler: GetCoreSchemaHandler
    ) -> core_schema.CoreSchema:
        write = core_schema.plain_serializer_function_ser_schema(self._write, info_arg=True)
        return core_schema.with_info_wrap_validator_function(
            self._read, handler.generate_schema(Placement), serialization=write
        )

    def _write(self, array: NDArray[Any], info: Any) -> Any:
        """The order is kept, since it decides how BLAS rounds."""
        if info.context is None:
            return self._spelt_out(array.astype(self.dtype, copy=False))
        order: Literal["C", "F"] = "F" if np.isfortran(array) else "C"
        start = sum(earlier.nbytes for earlier in info.context)
        info.context.append(array.astype(self.dtype, copy=False).ravel(order).data)
        return array.shape, order, start

    def _read(self, given: Any, placement: Callable[[Any], Placement], info: Any) -> NDArray[Any]:
        if info.context is None:
            return self._from_text(given)
        shape, order, start = placement(given)
        if len(shape) != self.dimensions:
            raise ValueError(f"the array must have {self.dimensions} dimensions")
        values = np.frombuffer(info.context, self.dtype, math.prod(shape), start)
        # A copy, since kernels refuse an array that is read-only.
        return values.copy().reshape(shape, order=order)

    def _spelt_out(self, array: NDArray[Any]) -> Any:
        """As nested lists, or a mask as a text of 0 and 1."""
        return "".join(np.where(array, "1", "0")) if self.dtype == "bool" else array.tolist()

    def _from_text(self, given: Any) -> NDArray[Any]:
        if self.dtype == "bool":
            if not isinstance(given, str) or given.strip("01"):
                raise ValueError("must be a text of 0 and 1")
            return np.equal(np.frombuffer(given.encode(), np.uint8), ord("1"))
        array = np.array(given)
        if not array.size:
            array = np.empty(array.shape + (0,) * (self.dimensions - array.ndim), self.dtype)
        fits = array.ndim == self.dimensions and array.dtype.name in ("int64", self.dtype)
        if not (fits and np.isfinite(array).all()):
            raise ValueError(f"must be finite {self.dtype} numbers in {self.dimensions} dimensions")
        return array.astype(self.dtype)


Vector = Annotated[NDArray[np.float64], ArrayType("float64", 1)]
Matrix = Annotated[NDArray[np.float64], ArrayType("float64", 2)]
Cube = Annotated[NDArray[np.float64], ArrayType("float64", 3)]
Indices = Annotated[NDArray[np.int64], ArrayType("int64", 1)]
IndexMatrix = Annotated[NDArray[np.int64], ArrayType("int64", 2)]
IndexCube = Annotated[NDArray[np.int64], ArrayType("int64", 3)]
Mask = Annotated[NDArray[np.bool_], ArrayType("bool", 1)]
