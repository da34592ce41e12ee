"""A Numba type for `WIDTH` numbers that are computed side by side, on the vector units.

A kernel that is written for one point then serves `WIDTH` of them, one in each lane. Arithmetic
and comparisons work as in NumPy, and mix with plain numbers. Numba's own loops do not vectorise
once they call exp or log, or search for a root. A q × q matrix of them is a table of q² rows.

The Python bodies below say what each function means. Kernels run the machine code beside them.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import lower_builtin, models, register_model, type_callable

from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.numerics.compiling import F, allocating_helper, helper, kernel_using

WIDTH = 16
Lanes = Vector
Flags = Mask

lane_kernel = kernel_using("lanes.py")

_FLOATS, _BITS, _FLAGS = (
    ir.VectorType(element, WIDTH) for element in (ir.DoubleType(), ir.IntType(64), ir.IntType(1))
)
_LOG_2_HIGH, _LOG_2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
# Adding this rounds a number to an integer, and leaves that in the last bits.
_ROUNDING = 1.5 * 2**52
# Highest powers first: of exp, and of 2 atanh(s) / s in s².
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_LOG_SERIES = tuple(2 / k for k in range(19, 0, -2))


class _VectorType(types.Type):  # type: ignore[misc]
    pass


_lanes, _flags = _VectorType("lanes"), _VectorType("flags")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, _FLOATS if kind == _lanes else _FLAGS)


def _compiled(takes: Sequence[Any], gives: Any, build: Callable[..., Any]) -> Callable[[F], F]:
    """Makes `build(builder, *values)` a function's code. A plain number may stand for lanes."""

    def fits(given: Any, wanted: Any) -> bool:
        if isinstance(wanted, type):
            return isinstance(given, wanted)
        return bool(given == wanted or (wanted == _lanes and isinstance(given, types.Number)))

    def register(function: F) -> F:
        def result(*given: Any) -> Any:
            # Python's own operators keep their meaning for plain numbers.
            ours = function.__module__ == __name__ or _lanes in given or _flags in given
            return gives if ours and all(map(fits, given, takes)) else None

        def code(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
            arguments = []
            for value, given, wanted in zip(values, signature.args, takes, strict=True):
                if isinstance(given, types.Array):
                    value = context.make_array(given)(context, builder, value).data
                elif wanted == _lanes and given != _lanes:
                    value = _repeated(builder, context.cast(builder, value, given, types.float64))
                arguments.append(value)
            return build(builder, *arguments)

        typers = lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c)
        type_callable(function)(lambda _: typers[len(takes) - 1])
        options = [(x, types.Number) if x == _lanes else (x,) for x in takes]
        for kinds in product(*options):
            if function.__module__ == __name__ or _lanes in kinds or _flags in kinds:
                lower_builtin(function, *kinds)(code)
        return function

    return register


def _repeated(builder: Any, value: Any) -> Any:
    index = ir.IntType(32)
    one = builder.insert_element(_FLOATS(ir.Undefined), value, index(0))
    return builder.shuffle_vector(one, one, ir.VectorType(index, WIDTH)(None))


def _address(builder: Any, data: Any, row: Any) -> Any:
    return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [row])


def _library(name: str) -> Callable[[Any, Any], Any]:
    def build(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [x])

    return build


def _register_operators() -> None:
    for name, instruction in {
        "add": "fadd",
        "sub": "fsub",
        "mul": "fmul",
        "truediv": "fdiv",
    }.items():
        arithmetic = partial(getattr(ir.IRBuilder, instruction), flags=("contract",))
        for function in (getattr(operator, name), getattr(operator, f"i{name}")):
            _compiled([_lanes, _lanes], _lanes, arithmetic)(function)
    for name, symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
        compare = partial(
            lambda symbol, builder, *pair: builder.fcmp_ordered(symbol, *pair), symbol
        )
        _compiled([_lanes, _lanes], _flags, compare)(getattr(operator, name))
    for function in (operator.and_, operator.iand):
        _compiled([_flags, _flags], _flags, ir.IRBuilder.and_)(function)
    for function in (operator.or_, operator.ior):
        _compiled([_flags, _flags], _flags, ir.IRBuilder.or_)(function)
    _compiled([_flags], _flags, ir.IRBuilder.not_)(operator.invert)
    _compiled([_lanes], _lanes, ir.IRBuilder.fneg)(operator.neg)
    _compiled([_lanes], _lanes, _library("fabs"))(abs)


_register_operators()


@_compiled([_lanes], _lanes, lambda builder, x: x)
def full(value: float) -> Lanes:
    return np.full(WIDTH, value)


@_compiled(
    [types.Array, types.Integer],
    _lanes,
    lambda builder, data, row: builder.load(_address(builder, data, row), align=8),
)
def load(table: Matrix, row: int) -> Lanes:
    """`table` is contiguous, with `WIDTH` columns, and `row` is not negative."""
    return np.array(table[row])


@_compiled(
    [types.Array, types.Integer, _lanes],
    _lanes,
    lambda builder, data, row, x: (builder.store(x, _address(builder, data, row), align=8), x)[1],
)
def store(table: Matrix, row: int, values: Lanes | float) -> Lanes:
    table[row] = values
    return np.array(table[row])


@_compiled([_lanes, types.Integer], types.float64, ir.IRBuilder.extract_element)
def lane(values: Lanes, index: int) -> float:
    return float(values[index])


@_compiled([_flags, _lanes, _lanes], _lanes, ir.IRBuilder.select)
def where(flags: Flags, chosen: Lanes | float, other: Lanes | float) -> Lanes:
    return np.where(flags, chosen, other)


@_compiled(
    [_flags],
    types.boolean,
    lambda builder, x: builder.icmp_unsigned(
        "!=", builder.bitcast(x, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0)
    ),
)
def some(flags: Flags) -> bool:
    return bool(flags.any())


@_compiled([_lanes], _lanes, _library("sqrt"))
def sqrt(x: Lanes) -> Lanes:
    return np.sqrt(x)


def _build_power(builder: Any, k: Any) -> Any:
    bits = builder.bitcast(builder.fadd(k, _FLOATS([_ROUNDING + 1023] * WIDTH)), _BITS)
    return builder.bitcast(builder.shl(bits, _BITS([52] * WIDTH)), _FLOATS)


@_compiled([_lanes], _lanes, _build_power)
def _power_of_two(k: Lanes) -> Lanes:
    """For whole numbers from −1022 to 1023."""
    return np.exp2(k)


def _build_exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _BITS), _BITS([52] * WIDTH))
    large = builder.or_(biased, builder.bitcast(_FLOATS([2.0**52] * WIDTH), _BITS))
    return builder.fsub(builder.bitcast(large, _FLOATS), _FLOATS([2.0**52 + 1023] * WIDTH))


@_compiled([_lanes], _lanes, _build_exponent)
def _exponent(x: Lanes) -> Lanes:
    return np.floor(np.log2(x))


@helper
def maximum(x: Lanes, other: Lanes | float) -> Lanes:
    """A NaN in `x` stays, and one in `other` is passed over. So too in `minimum`."""
    return where(x < other, other, x)


@helper
def minimum(x: Lanes, other: Lanes | float) -> Lanes:
    return where(x > other, other, x)


@helper
def exp(x: Lanes) -> Lanes:
    """To rounding error, but 0 below e⁻⁷⁰⁸ and infinite above e⁷⁰⁹."""
    k = (x * (1 / math.log(2)) + _ROUNDING) - _ROUNDING
    rest, series = (x - k * _LOG_2_HIGH) - k * _LOG_2_LOW, full(_EXP_SERIES[0])
    for power in range(1, len(_EXP_SERIES)):
        series = series * rest + _EXP_SERIES[power]
    return where(x < -708.0, 0.0, where(x > 709.0, math.inf, series * _power_of_two(k)))


@helper
def _log(x: Lanes, less_one: Lanes) -> Lanes:
    k = _exponent(x * math.sqrt(2))
    rest = where(k == 0.0, less_one, x * _power_of_two(-k) - 1.0)
    s = rest / (2.0 + rest)
    square, series = s * s, full(_LOG_SERIES[0])
    for power in range(1, len(_LOG_SERIES)):
        series = series * square + _LOG_SERIES[power]
    return where(x < 1e307, k * math.log(2) + s * series, x * math.inf)


@helper
def log(x: Lanes) -> Lanes:
    """To rounding error from 1e-307 to 1e307, and infinite above. `x` must not be less."""
    return _log(x, x - 1.0)


@helper
def log1p(x: Lanes) -> Lanes:
    return _log(1.0 + x, x)


@helper
def power(x: Lanes, exponent: int) -> Lanes:
    result = x if exponent & 1 else full(1.0)
    while exponent > 1:
        x, exponent = x * x, exponent >> 1
        if exponent & 1:
            result *= x
    return result


@helper
def softplus(x: Lanes) -> Lanes:
    """log(1 + eˣ)."""
    return maximum(x, 0.0) + log1p(exp(-abs(x)))


@helper
def run_of(values: Vector, first: int, room: Matrix) -> Lanes:
    """From the contiguous `values`, from that place on. The last is repeated if they run out."""
    if first + WIDTH <= len(values):
        return load(values[first:], 0)
    for k in range(WIDTH):
        room[0, k] = values[min(first + k, len(values) - 1)]
    return load(room, 0)


@helper
def gather(points: Matrix, first: int, table: Matrix) -> None:
    """Puts `WIDTH` points in the columns of `table`. The last is repeated if they run out."""
    for k in range(WIDTH):
        point = min(first + k, len(points) - 1)
        for column in range(points.shape[1]):
            table[column, k] = points[point, column]


@helper
def scatter(values: Lanes, out: Vector, first: int) -> None:
    """Into the contiguous `out` from that place on, as far as there is room."""
    if first + WIDTH <= len(out):
        store(out[first:], 0, values)
        return
    for k in range(len(out) - first):
        out[first + k] = lane(values, k)


@allocating_helper
def table(rows: int) -> Matrix:
    """Room for so many `Lanes`, each aligned with a line of the cache."""
    room = np.empty(rows * WIDTH + 8)
    skipped = -(np.int64(room.ctypes.data) // 8) % 8
    return room[skipped : skipped + rows * WIDTH].reshape(rows, WIDTH)


@helper
def factorise(matrix: Matrix, q: int) -> None:
    """Puts the Cholesky factor of I plus a semidefinite matrix in place of its lower triangle."""
    for a in range(q):
        for b in range(a + 1):
            total = load(matrix, a * q + b)
            for k in range(b):
                total -= load(matrix, a * q + k) * load(matrix, b * q + k)
            if a == b:
                # Rounding must not take a pivot below 1.
                store(matrix, a * q + a, sqrt(1.0 + maximum(total, 0.0)))
            else:
                store(matrix, a * q + b, total / load(matrix, b * q + b))


@helper
def solve_lower(root: Matrix, vector: Matrix) -> None:
    """In place."""
    q = len(vector)
    for a in range(q):
        total = load(vector, a)
        for k in range(a):
            total -= load(root, a * q + k) * load(vector, k)
        store(vector, a, total / load(root, a * q + a))


@helper
def solve_transposed(root: Matrix, vector: Matrix) -> None:
    q = len(vector)
    for a in range(q - 1, -1, -1):
        total = load(vector, a)
        for k in range(a + 1, q):
            total -= load(root, k * q + a) * load(vector, k)
        store(vector, a, total / load(root, a * q + a))
