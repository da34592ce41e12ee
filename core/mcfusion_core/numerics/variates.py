"""Random variates for kernels, which cost under half as much as calls to a NumPy generator.

The words are NumPy's SFC64, and normals and exponentials come by Marsaglia and Tsang's ziggurat.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Annotated, Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from mcfusion_core.numerics.arrays import ArrayType, Vector
from mcfusion_core.numerics.compiling import helper, kernel_using

RandomState = Annotated[NDArray[np.uint64], ArrayType("uint64", 1)]
"""SFC64's four words. Each variate advances them in place."""

random_kernel = kernel_using("variates.py")

_STRIPS = 256
# Where each tail starts, so that 256 strips of equal area end at the density's peak.
_NORMAL_TAIL, _EXPONENTIAL_TAIL = 3.6541528853610088, 7.69711747013105


@intrinsic  # type: ignore[untyped-decorator]
def _four_words_on_stack(typing_context: Any) -> Any:
    """A pointer that lasts as long as the calling kernel."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(numba.uint64), size=4)

    return numba.types.CPointer(numba.uint64)(), generate


@intrinsic  # type: ignore[untyped-decorator]
def likely(typing_context: Any, condition: Any) -> Any:
    """Marks a branch that is nearly always taken, so that the other gets none of the registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bit = cgutils.true_bit
        kind = cgutils.ir.FunctionType(bit.type, [bit.type, bit.type])
        expect = builder.module.declare_intrinsic("llvm.expect", [bit.type], kind)
        return builder.call(expect, [*args, bit])

    return numba.boolean(numba.boolean), generate


def random_state(generator: np.random.Generator) -> RandomState:
    return generator.bit_generator.random_raw(4)


def _ziggurat(
    start: float, height: float, tail_area: float, inverse: Callable[[float], float]
) -> tuple[Vector, Vector]:
    """Strip k spans heights[k] to heights[k + 1] and is widths[k] wide. Strip 0 has the tail."""
    area = start * height + tail_area
    widths, heights = [area / height, start], [0.0, height]
    while len(widths) < _STRIPS:
        heights.append(heights[-1] + area / widths[-1])
        widths.append(inverse(heights[-1]))
    return np.array([*widths, 0.0]), np.array([*heights, 1.0])


_NORMAL_WIDTHS, _NORMAL_HEIGHTS = _ziggurat(
    _NORMAL_TAIL,
    math.exp(-(_NORMAL_TAIL**2) / 2),
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_TAIL / math.sqrt(2)),
    lambda height: math.sqrt(-2 * math.log(height)),
)
_EXPONENTIAL_WIDTHS, _EXPONENTIAL_HEIGHTS = _ziggurat(
    _EXPONENTIAL_TAIL,
    math.exp(-_EXPONENTIAL_TAIL),
    math.exp(-_EXPONENTIAL_TAIL),
    lambda height: -math.log(height),
)


@helper
def random_word(state: RandomState) -> np.uint64:
    a, b, c, counter = state[0], state[1], state[2], state[3]
    word: np.uint64 = a + b + counter
    state[0], state[1] = b ^ (b >> 11), c + (c << 3)
    state[2], state[3] = ((c << 24) | (c >> 40)) + word, counter + np.uint64(1)
    return word


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def fork(parent: RandomState) -> RandomState:
    """A state seeded from this one, on the kernel's own stack, so that it stays in registers."""
    child: RandomState = numba.carray(_four_words_on_stack(), 4)
    _reseed(child, parent)
    return child


@helper
def _reseed(child: RandomState, parent: RandomState) -> None:
    child[0], child[1] = random_word(parent), random_word(parent)
    child[2], child[3] = random_word(parent), random_word(parent)


@helper
def _fraction(word: np.uint64) -> float:
    return float(np.int64(word >> 11)) * 2.0**-53


@helper
def uniform(state: RandomState) -> float:
    """In [0, 1)."""
    return _fraction(random_word(state))


@helper
def _height_in(heights: Vector, strip: int, state: RandomState) -> float:
    return float(heights[strip] + (heights[strip + 1] - heights[strip]) * uniform(state))


@helper
def exponential(state: RandomState) -> float:
    passed = 0.0
    while True:
        word = random_word(state)
        strip = int(np.int64(word)) & (_STRIPS - 1)
        x: float = _fraction(word) * _EXPONENTIAL_WIDTHS[strip]
        if likely(x < _EXPONENTIAL_WIDTHS[strip + 1]):
            return passed + x
        if not strip:
            passed += _EXPONENTIAL_TAIL
        elif _height_in(_EXPONENTIAL_HEIGHTS, strip, state) < math.exp(-x):
            return passed + x


@helper
def normal(state: RandomState) -> float:
    while True:
        word = int(np.int64(random_word(state)))
        strip = word & (_STRIPS - 1)
        x: float = ((word >> 11) + 0.5) * 2.0**-52 * _NORMAL_WIDTHS[strip]
        if likely(abs(x) < _NORMAL_WIDTHS[strip + 1]):
            return x
        while not strip:
            # Rayleigh's tail, thinned to the normal's.
            far = math.sqrt(_NORMAL_TAIL**2 - 2 * math.log(1 - uniform(state)))
            if uniform(state) * far < _NORMAL_TAIL:
                return math.copysign(far, x)
        if _height_in(_NORMAL_HEIGHTS, strip, state) < math.exp(-x * x / 2):
            return x
