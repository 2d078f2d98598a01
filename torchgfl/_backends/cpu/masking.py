"""Reading and writing a user's matrix, whose last group of lanes may stick out of its row."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from .lanes import DOUBLES, I32, I64, LANES, call, splat

_LEAST_PAGE = 4096  # bytes
_FLOATS = ir.VectorType(ir.FloatType(), LANES)


def channel_mask(builder: Any, p: Any, first_channel: Any) -> Any:
    lane = ir.VectorType(I64, LANES)(list(range(LANES)))
    return builder.icmp_signed("<", lane, splat(builder, builder.sub(p, first_channel)))


def _is_full(builder: Any, left: Any) -> Any:
    return builder.icmp_signed(">=", left, I64(LANES))


def _cleared(builder: Any, value: Any, left: Any) -> Any:
    """Zero all but the first `left` lanes, of 0 to 8. LLVM would make a mask anew for every row."""
    word = ir.IntType(32 if value.type == _FLOATS else 64)
    name = f"torchgfl_ones_then_zeros_{word.width}"
    bits = builder.module.globals.get(name) or cgutils.global_constant(
        builder, name, ir.ArrayType(word, 2 * LANES)([-1] * LANES + [0] * LANES)
    )
    words = ir.VectorType(word, LANES)
    first = builder.gep(bits, [I64(0), builder.sub(I64(LANES), left)])
    mask = builder.load(builder.bitcast(first, words.as_pointer()), align=4)
    return builder.bitcast(builder.and_(builder.bitcast(value, words), mask), value.type)


def _masks_are_free(context: Any) -> bool:
    """Without AVX-512 a masked access is slow, and on ARM it goes value by value."""
    _, _, features = context.codegen().magic_tuple()
    return "+avx512f" in features


def _branch(
    builder: Any, condition: Any, usual: Callable[[], Any], rare: Callable[[], Any]
) -> None:
    with builder.if_else(condition, likely=True) as branches:
        for branch, emit in zip(branches, (usual, rare), strict=True):
            with branch:
                emit()


def _access(builder: Any, signal: Any, index: Any, act: Callable[..., None]) -> None:
    """Emit `act(vector type, its name, pointer, mask, channels left)` for both types."""
    data, p, itemsize = cgutils.unpack_tuple(builder, signal, 3)
    i, c = cgutils.unpack_tuple(builder, index, 2)
    channel = builder.mul(c, I64(LANES))
    offset = builder.add(builder.mul(i, p), channel)
    mask = channel_mask(builder, p, channel)
    with builder.if_else(builder.icmp_signed("==", itemsize, I64(4))) as branches:
        for branch, vector, name in zip(branches, (_FLOATS, DOUBLES), ("f32", "f64"), strict=True):
            with branch:
                cell = builder.gep(builder.bitcast(data, vector.element.as_pointer()), [offset])
                act(
                    vector,
                    f"v{LANES}{name}.p0",
                    builder.bitcast(cell, vector.as_pointer()),
                    mask,
                    builder.sub(p, channel),
                )


def load_signal(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    signal, index = arguments
    result = cgutils.alloca_once(builder, DOUBLES)

    def load(vector: Any, name: str, cell: Any, mask: Any, left: Any) -> None:
        def keep(value: Any) -> None:
            builder.store(builder.fpext(value, DOUBLES), result)

        def masked() -> None:
            intrinsic = f"llvm.masked.load.{name}"
            keep(call(builder, intrinsic, vector, cell, I32(4), mask, vector(None)))

        def beyond_the_row() -> None:
            """Reading past the last channel is harmless within its page of memory."""
            place = builder.and_(builder.ptrtoint(cell, I64), I64(_LEAST_PAGE - 1))
            _branch(
                builder,
                builder.icmp_signed("<=", place, I64(_LEAST_PAGE - 8 * LANES)),
                lambda: keep(_cleared(builder, builder.load(cell, align=4), left)),
                masked,
            )

        if _masks_are_free(context):
            masked()
        else:
            _branch(
                builder,
                _is_full(builder, left),
                lambda: keep(builder.load(cell, align=4)),
                beyond_the_row,
            )

    _access(builder, signal, index, load)
    return builder.load(result)


def store_signal(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    signal, index, lanes = arguments

    def store(vector: Any, name: str, cell: Any, mask: Any, left: Any) -> None:
        value = builder.fptrunc(lanes, vector)

        def masked() -> None:
            call(builder, f"llvm.masked.store.{name}", ir.VoidType(), value, cell, I32(4), mask)

        if _masks_are_free(context):
            masked()
        else:
            _branch(
                builder,
                _is_full(builder, left),
                lambda: builder.store(value, cell, align=4),
                masked,
            )

    _access(builder, signal, index, store)
    return context.get_dummy_value()
