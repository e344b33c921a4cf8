"""A Numba number type that holds one value for each of eight particles.

A kernel written on `Lanes` reads like scalar code, and each operation compiles to a vector
instruction of whatever width the processor has. Branches become `where` and `any_lane`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from dtwin_pde.arrays import Array
from dtwin_pde.kernels.compiling import allocator, helper, inlined

WIDTH = 8
Lanes = Any
"""In annotations: a vector value, or an array of them."""

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(1), WIDTH)
_FUSE = ("contract",)  # multiply-add only; NaN and infinity keep their meaning


class _VectorType(types.Type):
    pass


_LANES, _MASK = _VectorType("Lanes"), _VectorType("Mask")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR if numba_type == _LANES else _BITS)


def _instruction(result: Any, emit: Callable[..., Any], count: int) -> Any:
    """Return an intrinsic of `count` operands that runs `emit`; numbers go to all lanes."""

    def typed(*operands: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, *(_widened(context, builder, *pair) for pair in pairs))

        return result(*operands), generate

    by_count = {
        1: lambda context, a: typed(a),
        2: lambda context, a, b: typed(a, b),
        3: lambda context, a, b, c: typed(a, b, c),
    }
    return intrinsic(by_count[count])


def _widened(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if isinstance(numba_type, _VectorType):
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _call(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        signature = ir.FunctionType(_VECTOR, [_VECTOR])
        symbol = f"llvm.{name}.v{WIDTH}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, symbol), [value]
        )

    return emit


def _any(builder: Any, mask: Any) -> Any:
    return builder.icmp_unsigned(
        "!=", builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0)
    )


def _teach(operators: list[Any], result: Any, emit: Callable[..., Any]) -> None:
    instruction = _instruction(result, emit, 2)

    def implementation(a: Any, b: Any) -> Any:
        if isinstance(a, _VectorType) or isinstance(b, _VectorType):
            return lambda a, b: instruction(a, b)
        return None

    for python_operator in operators:
        overload(python_operator, strict=False, jit_options={"forceinline": True})(implementation)


_teach([operator.add, operator.iadd], _LANES, lambda ll, a, b: ll.fadd(a, b, flags=_FUSE))
_teach([operator.sub, operator.isub], _LANES, lambda ll, a, b: ll.fsub(a, b, flags=_FUSE))
_teach([operator.mul, operator.imul], _LANES, lambda ll, a, b: ll.fmul(a, b, flags=_FUSE))
_teach([operator.truediv], _LANES, lambda ll, a, b: ll.fdiv(a, b))
_teach([operator.lt], _MASK, lambda ll, a, b: ll.fcmp_ordered("<", a, b))
_teach([operator.gt], _MASK, lambda ll, a, b: ll.fcmp_ordered(">", a, b))
_teach([operator.and_], _MASK, lambda ll, a, b: ll.and_(a, b))

spread = _instruction(_LANES, lambda ll, a: a, 1)
negative = _instruction(_LANES, lambda ll, a: ll.fneg(a), 1)
sqrt = _instruction(_LANES, _call("sqrt"), 1)
log = _instruction(_LANES, _call("log"), 1)
magnitude = _instruction(_LANES, _call("fabs"), 1)
where = _instruction(_LANES, lambda ll, mask, yes, no: ll.select(mask, yes, no), 3)
any_lane = _instruction(types.boolean, _any, 1)


@intrinsic
def lane(context: Any, value: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(value, index), generate


@intrinsic
def with_lane(context: Any, value: Any, index: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_element(values[0], values[2], values[1])

    return _LANES(value, index, types.float64), generate


@intrinsic
def call(context: Any, address: Any, arrays: Any) -> Any:
    """Run a compiled `Routine` on a tuple of arrays of lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(arrays, cgutils.unpack_tuple(builder, values[1]), strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in pairs]
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in data])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), data)

    return types.void(types.int64, arrays), generate


@intrinsic
def _view(context: Any, floats: Any, shape: Any) -> Any:
    """Reinterpret floats as an array of lanes, which keeps them alive."""
    result = types.Array(_LANES, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(floats)(context, builder, values[0])
        target = context.make_array(result)(context, builder)
        extents = cgutils.unpack_tuple(builder, values[1])
        strides = [context.get_constant(types.intp, 8 * WIDTH)]
        for extent in reversed(extents[1:]):
            strides.insert(0, builder.mul(strides[0], extent))
        data = builder.bitcast(source.data, target.data.type)
        context.populate_array(
            target,
            data=data,
            shape=extents,
            strides=strides,
            itemsize=strides[-1],
            meminfo=source.meminfo,
        )
        context.nrt.incref(builder, floats, values[0])
        return target._getvalue()

    return result(floats, types.UniTuple(types.intp, len(shape))), generate


@allocator
def _aligned_zeros(count: int) -> Array:
    floats = np.zeros((count + 1) * WIDTH)
    return floats[-np.int64(floats.ctypes.data // 8) % WIDTH :]


@allocator
def vector(size: int) -> Lanes:
    return _view(_aligned_zeros(size), (size,))


@allocator
def matrix(rows: int, columns: int) -> Lanes:
    return _view(_aligned_zeros(rows * columns), (rows, columns))


@allocator
def stack(count: int, rows: int, columns: int) -> Lanes:
    return _view(_aligned_zeros(count * rows * columns), (count, rows, columns))


@allocator
def scratch(count: int, rows: int, columns: int) -> Lanes:
    """Return a `stack` that is not cleared, so that the parts never used cost nothing."""
    floats = np.empty((count * rows * columns + 1) * WIDTH)
    return _view(floats[-np.int64(floats.ctypes.data // 8) % WIDTH :], (count, rows, columns))


@helper
def load(batch: Array, first: int, out: Lanes) -> None:
    """Fill `out` from the matrices batch[first : first + WIDTH], repeating the last if short."""
    last = len(batch) - 1
    for i in range(batch.shape[1]):
        for j in range(batch.shape[2]):
            value = spread(batch[min(first, last), i, j])
            if last > 0:
                for k in range(1, WIDTH):
                    value = with_lane(value, k, batch[min(first + k, last), i, j])
            out[i, j] = value


@helper
def store(values: Lanes, first: int, batch: Array) -> None:
    for k in range(min(WIDTH, len(batch) - first)):
        for i in range(batch.shape[1]):
            for j in range(batch.shape[2]):
                batch[first + k, i, j] = lane(values[i, j], k)


@inlined
def larger(a: Lanes, b: Lanes) -> Lanes:
    """Return the maximum, or `a` where `b` is NaN."""
    return where(b > a, b, a)


@inlined
def smaller(a: Lanes, b: Lanes) -> Lanes:
    """Return the minimum, or `a` where `b` is NaN."""
    return where(b < a, b, a)


@inlined
def largest_lane(values: Lanes) -> float:
    """Return the largest finite value, or 0, so that one undefined particle holds up no others."""
    largest = 0.0
    for k in range(WIDTH):
        if largest < lane(values, k) < np.inf:
            largest = lane(values, k)
    return largest


@inlined
def flushed(value: Lanes, threshold: float) -> Lanes:
    """Round tiny values to zero, before they turn subnormal and slow the arithmetic down."""
    return where(magnitude(value) < threshold, 0.0, value)
