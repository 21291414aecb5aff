"""The two loops under all the small dense algebra, vectorised by hand.

LLVM's own vectoriser prepares for long arrays, with checks and unrolling that cost more than the
whole of a loop over seven states.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_REAL, _INDEX = ir.DoubleType(), ir.IntType(64)
_PACK = 4


def _are_contiguous(*arrays: Any) -> bool:
    return all(array.layout == "C" and array.dtype == types.float64 for array in arrays)


def _packs(builder: Any, size: Any, body: Callable[[Any, Any], None]) -> None:
    """Cover `size` entries by calls of ``body(type, offset)``: fours, then a two and a one."""
    whole = builder.and_(size, _INDEX(-_PACK))
    with cgutils.for_range_slice(builder, _INDEX(0), whole, _INDEX(_PACK)) as (offset, _):
        body(ir.VectorType(_REAL, _PACK), offset)
    latch = next(b for b in reversed(builder.function.blocks) if b.name.startswith("for.body"))
    rolled = builder.module.add_metadata(["llvm.loop.unroll.disable"])
    loop = ir.values.MDValue(builder.module, [], name=str(len(builder.module.metadata)))
    loop.operands = (loop, rolled)
    latch.terminator.set_metadata("llvm.loop", loop)
    for width in (2, 1):
        with builder.if_then(
            builder.icmp_signed("!=", builder.and_(size, _INDEX(width)), _INDEX(0))
        ):
            body(ir.VectorType(_REAL, width), builder.and_(size, _INDEX(-2 * width)))


def _at(builder: Any, array: Any, kind: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(array.data, [offset]), kind.as_pointer())


def _product(builder: Any, a: Any, b: Any, total: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), total, flags=["contract"])


@intrinsic
def add_scaled(typing: Any, target: Any, factor: Any, source: Any) -> Any:
    """Add a multiple of one contiguous array to the start of another."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        into = context.make_array(target)(context, builder, args[0])
        other = context.make_array(source)(context, builder, args[2])

        def body(kind: Any, offset: Any) -> None:
            spread = kind(ir.Undefined)
            for lane in range(kind.count):
                spread = builder.insert_element(spread, args[1], ir.IntType(32)(lane))
            place = _at(builder, into, kind, offset)
            values = builder.load(_at(builder, other, kind, offset), align=8)
            builder.store(_product(builder, spread, values, builder.load(place, align=8)), place, 8)

        _packs(builder, other.nitems, body)
        return context.get_dummy_value()

    if _are_contiguous(target, source):
        return types.void(target, types.float64, source), generate
    return None


@intrinsic
def dot(typing: Any, a: Any, b: Any) -> Any:
    """Return the inner product of one contiguous array with the start of another."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = context.make_array(a)(context, builder, args[0])
        right = context.make_array(b)(context, builder, args[1])
        sums = {
            width: cgutils.alloca_once_value(builder, ir.VectorType(_REAL, width)([0.0] * width))
            for width in (_PACK, 2, 1)
        }

        def body(kind: Any, offset: Any) -> None:
            x, y = (builder.load(_at(builder, v, kind, offset), align=8) for v in (left, right))
            builder.store(_product(builder, x, y, builder.load(sums[kind.count])), sums[kind.count])

        _packs(builder, left.nitems, body)
        terms = [
            builder.extract_element(builder.load(total), ir.IntType(32)(lane))
            for width, total in sums.items()
            for lane in range(width)
        ]
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(terms[0], terms[1], flags=["reassoc"])]
        return terms[0]

    return (types.float64(a, b), generate) if _are_contiguous(a, b) else None
