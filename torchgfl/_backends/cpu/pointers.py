"""Pointers and matrices in compiled code, read and written a group of lanes at a time.

`Rows` are the solver's own, padded with zeros to whole groups of lanes. A `Signal` is a user's
float32 or float64 matrix: reading converts and masks the last group, and so does writing.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..._utils.jit import inline
from .lanes import (
    DOUBLES,
    I32,
    I64,
    LANE_BYTES,
    LANES,
    LANES_TYPE,
    Lanes,
    LanesType,
    call,
    larger,
    swap_bit,
)
from .masking import channel_mask, load_signal, store_signal

_MOST_IN_REGISTERS = 4  # groups of lanes
Rows: TypeAlias = Any
Signal: TypeAlias = Any
Pointer: TypeAlias = Any


class _RowsType(types.Type):
    pass


class _SignalType(types.Type):
    pass


ROWS = _RowsType("Rows")
_column = _RowsType("Column")  # rows of one group, whatever p is
_signal = _SignalType("Signal")


@register_model(_RowsType)
class _RowsModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("data", types.voidptr), ("groups", types.int64)])


@register_model(_SignalType)
class _SignalModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("data", types.voidptr), ("p", types.int64), ("itemsize", types.int64)]
        super().__init__(manager, kind, members)


def _across_lanes(combine: Callable[..., Any]) -> Any:
    """Reduces each of eight rows to one lane. Together they take a third of the instructions."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.bitcast(builder.extract_value(arguments[0], 0), DOUBLES.as_pointer())
        cells = [builder.gep(data, [builder.add(arguments[1], I64(i))]) for i in range(LANES)]
        vectors = [builder.load(cell, align=8) for cell in cells]
        for bit in (1, 2, 4):
            vectors = [
                combine(builder, *swap_bit(builder, a, b, bit))
                for a, b in zip(vectors[::2], vectors[1::2], strict=True)
            ]
        return vectors[0]

    return LANES_TYPE(_column, types.int64), lower


@intrinsic
def totals(typing: Any, rows: Any, first: Any) -> Any:
    """Lane i is `total(rows[first + i, 0])`."""
    return _across_lanes(ir.IRBuilder.fadd)


@intrinsic
def maxima(typing: Any, rows: Any, first: Any) -> Any:
    """Lane i is `largest(rows[first + i, 0])`."""
    return _across_lanes(larger)


@intrinsic
def as_row(typing: Any, values: Any, first: Any, count: Any) -> Any:
    """Some values of a float64 vector, as a signal of one row."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, first, count = arguments
        data = builder.bitcast(builder.gep(values, [first]), cgutils.voidptr_t)
        return cgutils.make_anonymous_struct(builder, [data, count, I64(8)])

    return _signal(values, types.int64, types.int64), lower


@inline
def eight(values: Pointer, first: int, end: int) -> Lanes:
    """The values of a float64 vector from `first` on, with zeros from `end` on."""
    return as_row(values, first, end - first)[0, 0]


@intrinsic
def channels_in(typing: Any, signal: Any, c: Any) -> Any:
    """1 in the lanes of group c that are channels of the signal, and 0 in the padding."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        matrix, group = arguments
        _, p, _ = cgutils.unpack_tuple(builder, matrix, 3)
        return builder.uitofp(channel_mask(builder, p, builder.mul(group, I64(LANES))), DOUBLES)

    return LANES_TYPE(_signal, types.int64), lower


@intrinsic
def floats_of(typing: Any, matrix: Any) -> Any:
    """A pointer to the values of some rows, or of a float64 signal."""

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
        offset = builder.add(builder.mul(row, p), builder.mul(group, I64(LANES)))
        cell = builder.gep(data, [builder.mul(offset, itemsize)])
        call(builder, "llvm.prefetch.p0", ir.VoidType(), cell, I32(0), I32(2), I32(1))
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
    return ROWS(types.int64, types.int64), _lower_struct


@intrinsic
def running_row(typing: Any, rows: Any, j: Any) -> Any:
    """One row for a loop to carry along. It is in registers if `unrolled` has fixed its length.

    Otherwise it is row j of `rows`, which must be free.
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, j = arguments
        data, groups = cgutils.unpack_tuple(builder, rows, 2)
        in_memory = builder.gep(data, [builder.mul(builder.mul(j, groups), I64(LANE_BYTES))])
        on_stack = cgutils.alloca_once(builder, ir.ArrayType(DOUBLES, _MOST_IN_REGISTERS))
        fits = builder.icmp_signed("<=", groups, I64(_MOST_IN_REGISTERS))
        fits = builder.and_(fits, _is_constant(builder, groups))
        data = builder.select(fits, builder.bitcast(on_stack, data.type), in_memory)
        return builder.insert_value(rows, data, 0)

    return ROWS(ROWS, types.int64), lower


@intrinsic
def column_at(typing: Any, address: Any) -> Any:
    """The rows of one group at an address."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _lower_struct(context, builder, signature, [*arguments, I64(1)])

    return _column(types.int64), lower


@intrinsic
def itemsize_of(typing: Any, signal: Any) -> Any:
    return types.int64(_signal), lambda _, builder, __, x: builder.extract_value(*x, 2)


@intrinsic
def with_itemsize(typing: Any, signal: Any, itemsize: Any) -> Any:
    return _signal(_signal, types.int64), lambda _, builder, __, x: builder.insert_value(*x, 2)


@intrinsic
def whole_groups(typing: Any, signal: Any, i: Any, groups: Any) -> Any:
    """Row i as a signal that needs no mask: it runs on into the next rows, to fill its groups."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        matrix, row, groups = arguments
        data, p, itemsize = cgutils.unpack_tuple(builder, matrix, 3)
        data = builder.gep(data, [builder.mul(row, builder.mul(p, itemsize))])
        width = builder.mul(groups, I64(LANES))
        return cgutils.make_anonymous_struct(builder, [data, width, itemsize])

    return _signal(_signal, types.int64, types.int64), lower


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
    return (
        matrix in (ROWS, _column, _signal)
        and isinstance(index, types.BaseTuple)
        and len(index) == 2
    )


@type_callable(operator.getitem)
def _infer_load(context: Any) -> Any:
    return lambda matrix, index: LANES_TYPE if _is_cell(matrix, index) else None


@type_callable(operator.setitem)
def _infer_store(context: Any) -> Any:
    return lambda matrix, index, value: (
        types.none if _is_cell(matrix, index) and value == LANES_TYPE else None
    )


def _is_constant(builder: Any, number: Any) -> Any:
    return call(builder, "llvm.is.constant.i64", ir.IntType(1), number)


def _row_cell(builder: Any, kind: Any, rows: Any, index: Any) -> Any:
    data, groups = cgutils.unpack_tuple(builder, rows, 2)
    if kind == _column:
        groups = I64(1)
    # LLVM does not unroll a loop with assembly in it. One of unknown length is too short to gain.
    with builder.if_then(builder.not_(_is_constant(builder, groups))):
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
    j, c = cgutils.unpack_tuple(builder, index, 2)
    data = builder.bitcast(data, DOUBLES.as_pointer())
    return builder.gep(data, [builder.add(builder.mul(j, groups), c)])


@lower_builtin(operator.getitem, _RowsType, types.BaseTuple)
def _load_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_row_cell(builder, signature.args[0], *arguments), align=8)


@lower_builtin(operator.setitem, _RowsType, types.BaseTuple, LanesType)
def _store_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    rows, index, lanes = arguments
    builder.store(lanes, _row_cell(builder, signature.args[0], rows, index), align=8)
    return context.get_dummy_value()


lower_builtin(operator.getitem, _SignalType, types.BaseTuple)(load_signal)
lower_builtin(operator.setitem, _SignalType, types.BaseTuple, LanesType)(store_signal)
