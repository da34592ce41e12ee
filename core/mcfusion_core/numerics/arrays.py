"""Names for array shapes. Compiled kernels and messages both take their types from these."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import GetCoreSchemaHandler, NonNegativeInt
from pydantic_core import core_schema

Placement = tuple[tuple[NonNegativeInt, ...], Literal["C", "F"], NonNegativeInt]
"""What stands for an array in a message's JSON: its shape, its order and its first byte."""


@dataclass(frozen=True)
class ArrayType:
    dtype: str
    dimensions: int

    def __get_pydantic_core_schema__(
        self, _: object, handler: GetCoreSchemaHandler
    ) -> core_schema.CoreSchema:
        write = core_schema.plain_serializer_function_ser_schema(self._write, info_arg=True)
        return core_schema.with_info_after_validator_function(
            self._read, handler.generate_schema(Placement), serialization=write
        )

    def _write(self, array: NDArray[Any], info: Any) -> Placement:
        """The order is kept, since it decides how BLAS rounds."""
        order: Literal["C", "F"] = "F" if np.isfortran(array) else "C"
        start = sum(earlier.nbytes for earlier in info.context)
        info.context.append(array.astype(self.dtype, copy=False).ravel(order).data)
        return array.shape, order, start

    def _read(self, placement: Placement, info: Any) -> NDArray[Any]:
        shape, order, start = placement
        if len(shape) != self.dimensions:
            raise ValueError(f"the array must have {self.dimensions} dimensions")
        values = np.frombuffer(info.context, self.dtype, math.prod(shape), start)
        # A copy, since kernels refuse an array that is read-only.
        return values.copy().reshape(shape, order=order)


Vector = Annotated[NDArray[np.float64], ArrayType("float64", 1)]
Matrix = Annotated[NDArray[np.float64], ArrayType("float64", 2)]
Cube = Annotated[NDArray[np.float64], ArrayType("float64", 3)]
Indices = Annotated[NDArray[np.int64], ArrayType("int64", 1)]
IndexMatrix = Annotated[NDArray[np.int64], ArrayType("int64", 2)]
Mask = Annotated[NDArray[np.bool_], ArrayType("bool", 1)]
