"""Explicit SIMD for the kernels: eight channels at a time, always in float64.

A loop over p channels is too short for LLVM's auto-vectoriser at usual p. Here `rows[j, c]` is
channels 8c to 8c + 7 of row j as one `Lanes` value, which has `+ - * / abs min max`. LLVM lowers it
to the vector width that the processor has.

`Rows` are the solver's own, padded with zeros to whole groups of lanes. A `Signal` is a user's
float32 or float64 matrix: reading converts and masks the last group, and so does writing.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

LANES = 8

# Names for annotations: these values exist only inside compiled code.
Lanes: TypeAlias = Any
Rows: TypeAlias = Any
Signal: TypeAlias = Any
Pointer: TypeAlias = Any

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)


class _LanesType(types.Type):
    pass


class _RowsType(types.Type):
    pass


class _SignalType(types.Type):
    pass


_lanes = _LanesType("Lanes")
_rows = _RowsType("Rows")
_signal = _SignalType("Signal")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


@register_model(_RowsType)
class _RowsModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("data", types.voidptr), ("groups", types.int64)])


@register_model(_SignalType)
class _SignalModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("data", types.voidptr), ("p", types.int64), ("itemsize", types.int64)]
        super().__init__(manager, kind, members)


def _splat(builder: Any, value: Any) -> Any:
    vector = ir.VectorType(value.type, LANES)
    first = builder.insert_element(vector(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, LANES)(None))


def _call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, arguments, **options)


def _define_arithmetic(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def infer(context: Any) -> Any:
        def typer(a: Any, b: Any) -> Any:
            fits = _lanes in (a, b) and all(kind in (_lanes, types.float64) for kind in (a, b))
            if fits:
                return _lanes
            return None

        return typer

    @lower_builtin(function, _LanesType, _LanesType)
    @lower_builtin(function, _LanesType, types.float64)
    @lower_builtin(function, types.float64, _LanesType)
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = [x if x.type == _DOUBLES else _splat(builder, x) for x in arguments]
        return getattr(builder, instruction)(*operands, flags=["contract"])


for _function, _instruction in [
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
]:
    _define_arithmetic(_function, _instruction)


def _define_extreme(function: Callable[..., Any], comparison: str) -> None:
    @type_callable(function)
    def infer(context: Any) -> Any:
        return lambda a, b: _lanes if a == b == _lanes else None

    @lower_builtin(function, _LanesType, _LanesType)
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, *arguments), *arguments)


_define_extreme(min, "<")
_define_extreme(max, ">")


@type_callable(abs)
def _infer_abs(context: Any) -> Any:
    return lambda value: _lanes if value == _lanes else None


@lower_builtin(abs, _LanesType)
def _lower_abs(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _call(builder, f"llvm.fabs.v{LANES}f64", _DOUBLES, *arguments)


@intrinsic
def zeros(typing: Any) -> Any:
    """Lanes of 0."""
    return _lanes(), lambda context, builder, signature, arguments: _DOUBLES(None)


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        name = f"llvm.vector.reduce.fadd.v{LANES}f64"
        return _call(builder, name, double, double(-0.0), *arguments, fastmath=["reassoc"])

    return types.float64(_lanes), lower


@intrinsic
def largest(typing: Any, lanes: Any) -> Any:
    """The largest of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.vector.reduce.fmax.v{LANES}f64", ir.DoubleType(), *arguments)

    return types.float64(_lanes), lower


@intrinsic
def where_positive(typing: Any, test: Any, yes: Any, no: Any) -> Any:
    """Lane by lane, `yes if test > 0 else no`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        test, yes, no = arguments
        return builder.select(builder.fcmp_ordered(">", test, _DOUBLES(None)), yes, no)

    return _lanes(_lanes, _lanes, _lanes), lower


@intrinsic
def channels_in(typing: Any, signal: Any, c: Any) -> Any:
    """1 in the lanes of group c that are channels of the signal, and 0 in the padding."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        matrix, group = arguments
        _, p, _ = cgutils.unpack_tuple(builder, matrix, 3)
        return builder.uitofp(_mask(builder, p, builder.mul(group, _I64(LANES))), _DOUBLES)

    return _lanes(_signal, types.int64), lower


@intrinsic
def floats_of(typing: Any, matrix: Any) -> Any:
    """A pointer to the values of a float64 signal."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.extract_value(*arguments, 0)
        return builder.bitcast(data, context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(matrix), lower


@intrinsic
def prefetch(typing: Any, signal: Any, i: Any, c: Any) -> Any:
    """Start loading `signal[i, c]` into the cache. It need not exist."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        matrix, row, group = arguments
        data, p, itemsize = cgutils.unpack_tuple(builder, matrix, 3)
        offset = builder.add(builder.mul(row, p), builder.mul(group, _I64(LANES)))
        cell = builder.gep(data, [builder.mul(offset, itemsize)])
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), cell, _I32(0), _I32(2), _I32(1))
        return context.get_dummy_value()

    return types.none(_signal, types.int64, types.int64), lower


@intrinsic
def floats_at(typing: Any, address: Any) -> Any:
    """A pointer to the float64 values at an address."""
    return types.CPointer(types.float64)(types.int64), _lower_pointer


@intrinsic
def integers_at(typing: Any, address: Any) -> Any:
    """A pointer to the int64 values at an address."""
    return types.CPointer(types.int64)(types.int64), _lower_pointer


@intrinsic
def singles_at(typing: Any, address: Any) -> Any:
    """A pointer to the float32 values at an address."""
    return types.CPointer(types.float32)(types.int64), _lower_pointer


@intrinsic
def rows_at(typing: Any, address: Any, groups: Any) -> Any:
    """The rows at an address, each `groups` lanes long."""
    return _rows(types.int64, types.int64), _lower_struct


@intrinsic
def signal_at(typing: Any, address: Any, p: Any, itemsize: Any) -> Any:
    """The row-major matrix at an address, of p columns and 4 or 8 bytes a value."""
    return _signal(types.int64, types.int64, types.int64), _lower_struct


def _lower_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.inttoptr(*arguments, context.get_value_type(signature.return_type))


def _lower_struct(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, *sizes = arguments
    data = builder.inttoptr(address, cgutils.voidptr_t)
    return cgutils.make_anonymous_struct(builder, [data, *sizes])


def _is_cell(matrix: Any, index: Any) -> bool:
    return matrix in (_rows, _signal) and isinstance(index, types.BaseTuple) and len(index) == 2


@type_callable(operator.getitem)
def _infer_load(context: Any) -> Any:
    return lambda matrix, index: _lanes if _is_cell(matrix, index) else None


@type_callable(operator.setitem)
def _infer_store(context: Any) -> Any:
    return lambda matrix, index, value: (
        types.none if _is_cell(matrix, index) and value == _lanes else None
    )


def _row_cell(builder: Any, rows: Any, index: Any) -> Any:
    # LLVM does not unroll a loop with assembly in it. These are too short to gain from unrolling.
    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
    data, groups = cgutils.unpack_tuple(builder, rows, 2)
    j, c = cgutils.unpack_tuple(builder, index, 2)
    data = builder.bitcast(data, _DOUBLES.as_pointer())
    return builder.gep(data, [builder.add(builder.mul(j, groups), c)])


@lower_builtin(operator.getitem, _RowsType, types.BaseTuple)
def _load_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_row_cell(builder, *arguments), align=8)


@lower_builtin(operator.setitem, _RowsType, types.BaseTuple, _LanesType)
def _store_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    rows, index, lanes = arguments
    builder.store(lanes, _row_cell(builder, rows, index), align=8)
    return context.get_dummy_value()


def _mask(builder: Any, p: Any, first_channel: Any) -> Any:
    lane = ir.VectorType(_I64, LANES)(list(range(LANES)))
    return builder.icmp_signed("<", lane, _splat(builder, builder.sub(p, first_channel)))


def _access(builder: Any, signal: Any, index: Any, act: Callable[..., None]) -> None:
    """Emit `act(vector type, its name, pointer, mask)` for both value types."""
    data, p, itemsize = cgutils.unpack_tuple(builder, signal, 3)
    i, c = cgutils.unpack_tuple(builder, index, 2)
    channel = builder.mul(c, _I64(LANES))
    offset = builder.add(builder.mul(i, p), channel)
    mask = _mask(builder, p, channel)
    with builder.if_else(builder.icmp_signed("==", itemsize, _I64(4))) as branches:
        for branch, vector, name in zip(branches, (_FLOATS, _DOUBLES), ("f32", "f64"), strict=True):
            with branch:
                cell = builder.gep(builder.bitcast(data, vector.element.as_pointer()), [offset])
                act(vector, f"v{LANES}{name}.p0", builder.bitcast(cell, vector.as_pointer()), mask)


@lower_builtin(operator.getitem, _SignalType, types.BaseTuple)
def _load_signal(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    signal, index = arguments
    result = cgutils.alloca_once(builder, _DOUBLES)

    def load(vector: Any, name: str, cell: Any, mask: Any) -> None:
        value = _call(
            builder, f"llvm.masked.load.{name}", vector, cell, _I32(4), mask, vector(None)
        )
        builder.store(builder.fpext(value, _DOUBLES), result)

    _access(builder, signal, index, load)
    return builder.load(result)


@lower_builtin(operator.setitem, _SignalType, types.BaseTuple, _LanesType)
def _store_signal(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    signal, index, lanes = arguments

    def store(vector: Any, name: str, cell: Any, mask: Any) -> None:
        value = builder.fptrunc(lanes, vector)
        _call(builder, f"llvm.masked.store.{name}", ir.VoidType(), value, cell, _I32(4), mask)

    _access(builder, signal, index, store)
    return context.get_dummy_value()
