"""Sixteen float32 values that numba treats as one, so that a kernel's vectors are explicit.

LLVM's own vectoriser gives up on recurrences and transposes. It lowers this type to whatever the
processor has: one AVX-512 register, two of AVX2, or four of NEON. Indices count single floats
from the start of a contiguous array, and nothing checks them.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="dmoflow.lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small function into each kernel that calls it."""
    options: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True}
    return numba.njit(forceinline=True, **options)(function)


def aligned_zeros(size: int) -> np.ndarray:
    """Return float32 zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(size + LANES, np.float32)
    start = -memory.ctypes.data // 4 % LANES
    return memory[start : start + size]


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(_INDICES, order))


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float32)
    one = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return _shuffle(builder, one, one, [0] * LANES)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _define(function: Callable, instruction: str) -> None:
    @type_callable(function)
    def typing(context: Any) -> Callable:
        return lambda left, right: _LANES if _LANES in (left, right) else None

    def lowering(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = (
            _spread(context, builder, *pair) for pair in zip(args, signature.args, strict=True)
        )
        return getattr(builder, instruction)(*values, flags=("contract",))

    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(function, *kinds)(lowering)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@intrinsic
def _splat(typing: Any, value: Any) -> Any:
    return _LANES(value), lambda context, builder, _, args: _spread(
        context, builder, args[0], value
    )


@intrinsic
def _load(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return _LANES(array, types.intp), build


@intrinsic
def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=4)

    return types.none(array, types.intp, _LANES), build


@intrinsic
def _nearest(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        rint = cgutils.get_or_insert_function(builder.module, kind, f"llvm.rint.v{LANES}f32")
        return builder.call(rint, args)

    return _LANES(_LANES), build


def _exchange(builder: Any, upper: Any, lower: Any, size: int) -> tuple[Any, Any]:
    """Swap the off-diagonal runs of `size` lanes between two rows: one stage of a transpose."""
    first = [i + LANES - size if i & size else i for i in range(LANES)]
    return (
        _shuffle(builder, upper, lower, first),
        _shuffle(builder, upper, lower, [i + size for i in first]),
    )


def _transposer(add: bool) -> Any:
    @intrinsic
    def transpose(
        typing: Any, source: Any, start: Any, step: Any, target: Any, place: Any, stride: Any
    ) -> Any:
        def build(context: Any, builder: Any, _: Any, args: Any) -> None:
            def row(kind: Any, array: Any, first: Any, spacing: Any, i: int) -> Any:
                index = builder.add(first, builder.mul(spacing, spacing.type(i)))
                return _address(context, builder, kind, array, index)

            rows = [builder.load(row(source, *args[:3], i), align=4) for i in range(LANES)]  # type: ignore[call-arg]
            for size in (8, 4, 2, 1):
                for i in (i for i in range(LANES) if not i & size):
                    rows[i], rows[i + size] = _exchange(builder, rows[i], rows[i + size], size)
            for i, value in enumerate(rows):
                address = row(target, args[3], args[4], args[5], i)
                total = builder.fadd(value, builder.load(address, align=4)) if add else value
                builder.store(total, address, align=4)

        return types.none(source, types.intp, types.intp, target, types.intp, types.intp), build

    return transpose


@intrinsic
def _dots(typing: Any, left: Any, left_at: Any, right: Any, right_at: Any, first: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        def operand(kind: Any, array: Any, places_kind: Any, places: Any, i: int) -> Any:
            data = context.make_array(places_kind)(context, builder, places).data
            place = builder.load(builder.gep(data, [builder.add(args[4], args[4].type(i))]))
            return builder.load(_address(context, builder, kind, array, place), align=4)

        rows = [
            builder.fmul(
                operand(left, args[0], left_at, args[1], i),
                operand(right, args[2], right_at, args[3], i),
            )
            for i in range(LANES)
        ]
        for size in (8, 4, 2, 1):
            rows = [builder.fadd(*_exchange(builder, *rows[i::size], size)) for i in range(size)]  # type: ignore[call-arg]
        return rows[0]

    return _LANES(left, left_at, right, right_at, types.intp), build


# splat(number): the number in every lane. load(array, index) and store(array, index, lanes).
splat: Any = _splat
load: Any = _load
store: Any = _store
# transpose(source, start, step, target, start, step): a 16 by 16 block, with rows `step` apart.
transpose: Any = _transposer(add=False)
transpose_add: Any = _transposer(add=True)
# dots(a, a_at, b, b_at, first): lane i is the dot product of the vectors at a_at[first + i] in a
# and b_at[first + i] in b.
dots: Any = _dots
_round: Any = _nearest


@inlined
def cos_sin(turns: Any) -> tuple[Any, Any]:
    """Return the cosine and sine of 2 pi `turns`, within 7e-5 and 5e-7."""
    x = turns - _round(turns)
    y = x * x
    cos = 1 + y * (-19.733128 + y * (64.702914 + y * (-82.558657 + y * 45.919452)))
    sin = 6.2831828 + y * (
        -41.341419 + y * (81.596139 + y * (-76.579688 + y * (41.203744 + y * -12.26886)))
    )
    return cos, x * sin
