"""Two things that kernels need of LLVM, for which Numba has no spelling."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from numba.core import cgutils
from numba.extending import intrinsic


def _four_words_on_stack(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(numba.uint64), size=4)

    return numba.types.CPointer(numba.uint64)(), generate


def _likely(typing_context: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bit = cgutils.true_bit
        kind = cgutils.ir.FunctionType(bit.type, [bit.type, bit.type])
        expect = builder.module.declare_intrinsic("llvm.expect", [bit.type], kind)
        return builder.call(expect, [*args, bit])

    return numba.boolean(numba.boolean), generate


four_words_on_stack: Callable[[], Any] = intrinsic(_four_words_on_stack)
"""A pointer that lasts as long as the calling kernel."""
likely: Callable[[Any], bool] = intrinsic(_likely)
"""Marks a branch that is nearly always taken, so that the other gets none of the registers."""
