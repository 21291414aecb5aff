"""Write LLVM loops over *packs*: a few neighbouring numbers in one register."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

REAL, INDEX = ir.DoubleType(), ir.IntType(64)
PACK = 4  # float64 values in a 256-bit register; the shuffles in `inner_products` assume 4


@dataclass(frozen=True)
class Pack:
    """Some neighbouring entries in a register, under Python's operators."""

    builder: Any
    value: Any

    def __add__(self, other: "Pack") -> "Pack":
        return Pack(self.builder, self.builder.fadd(self.value, other.value, flags=["contract"]))

    def __sub__(self, other: "Pack") -> "Pack":
        return Pack(self.builder, self.builder.fsub(self.value, other.value, flags=["contract"]))

    def __mul__(self, other: "Pack") -> "Pack":
        return Pack(self.builder, self.builder.fmul(self.value, other.value, flags=["contract"]))

    def over(self, other: "Pack", at_zero: float) -> "Pack":
        """Divide, with a given result where the divisor is zero."""
        builder, kind = self.builder, self.value.type
        is_zero = builder.fcmp_ordered("==", other.value, kind([0.0] * kind.count))
        ratio = builder.fdiv(self.value, other.value)
        return Pack(builder, builder.select(is_zero, kind([at_zero] * kind.count), ratio))

    def sqrt(self) -> "Pack":
        """Take square roots."""
        kind = self.value.type
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(kind, [kind]), f"llvm.sqrt.v{kind.count}f64"
        )
        return Pack(self.builder, self.builder.call(function, [self.value]))


def are_contiguous(*arrays: Any) -> bool:
    """Tell whether these are the types of contiguous arrays of float64."""
    return all(array.layout == "C" and array.dtype == types.float64 for array in arrays)


def rolled_loop(builder: Any, stop: Any, stride: int, body: Callable[[Any], None]) -> None:
    """Emit a loop that LLVM will not unroll."""
    with cgutils.for_range_slice(builder, INDEX(0), stop, INDEX(stride)) as (index, _):
        body(index)
        latch = builder.block
    rolled = builder.module.add_metadata(["llvm.loop.unroll.disable"])
    loop = ir.values.MDValue(builder.module, [], name=str(len(builder.module.metadata)))
    loop.operands = (loop, rolled)
    latch.terminator.set_metadata("llvm.loop", loop)


def in_packs(builder: Any, size: Any, body: Callable[[Any, Any], None], width: int = PACK) -> None:
    """Cover `size` entries by calls of ``body(type, offset)``: whole packs, then halves of them."""
    whole = ir.VectorType(REAL, width)
    rolled_loop(
        builder, builder.and_(size, INDEX(-width)), width, lambda offset: body(whole, offset)
    )
    while width := width // 2:
        needed = builder.icmp_signed("!=", builder.and_(size, INDEX(width)), INDEX(0))
        with builder.if_then(needed):
            body(ir.VectorType(REAL, width), builder.and_(size, INDEX(-2 * width)))


def pack_at(builder: Any, data: Any, kind: Any, offset: Any) -> Any:
    """Return the address of a pack."""
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def load(builder: Any, pointer: Any) -> Pack:
    """Load a pack, however it is aligned."""
    return Pack(builder, builder.load(pointer, align=8))


def row_at(builder: Any, view: Any, index: Any) -> Any:
    """Return the address of an entry along an array's first axis, whatever its stride."""
    start = builder.bitcast(view.data, ir.IntType(8).as_pointer())
    offset = builder.mul(index, builder.extract_value(view.strides, 0))
    return builder.bitcast(builder.gep(start, [offset]), view.data.type)


def _pick(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Pack:
    mask = ir.VectorType(ir.IntType(32), len(lanes))(list(lanes))
    return Pack(builder, builder.shuffle_vector(a, b, mask))


def repeat(builder: Any, kind: Any, number: Any) -> Pack:
    """Return a pack that holds one number throughout."""
    first = builder.insert_element(kind(ir.Undefined), number, ir.IntType(32)(0))
    return _pick(builder, first, first, [0] * kind.count)


def inner_products(builder: Any, vector: Any, rows: Sequence[Any]) -> Pack:
    """Return the products of a vector with 1, 2 or 4 rows, given by their addresses."""
    zeros = ir.VectorType(REAL, PACK)([0.0] * PACK)
    sums = [cgutils.alloca_once_value(builder, zeros) for _ in rows]

    def body(kind: Any, offset: Any) -> None:
        def widened(data: Any) -> Pack:
            entries = builder.load(pack_at(builder, data, kind, offset), align=8)
            lanes = [min(lane, kind.count) for lane in range(PACK)]
            return _pick(builder, entries, kind([0.0] * kind.count), lanes)

        shared = widened(vector.data)
        for total, row in zip(sums, rows, strict=True):
            builder.store((load(builder, total) + shared * widened(row)).value, total)

    in_packs(builder, vector.nitems, body)
    return totals(builder, sums)


def totals(builder: Any, sums: Sequence[Any]) -> Pack:
    """Return the total of each of 1, 2 or 4 packs, given by their addresses."""

    def fold(a: Any, b: Any, first: Sequence[int], gap: int) -> Pack:
        return _pick(builder, a, b, first) + _pick(builder, a, b, [lane + gap for lane in first])

    a, b, c, d = (builder.load(sums[i % len(sums)]) for i in range(4))
    pairs = fold(a, b, [0, 4, 2, 6], 1).value, fold(c, d, [0, 4, 2, 6], 1).value
    return fold(*pairs, [0, 1, 4, 5][: len(sums)], 2)


def elementwise(given: Sequence[Any], formula: Callable[..., Sequence[Pack]]) -> Any:
    """Type a loop over the last array's length; the `formula` replaces the first arguments."""
    kinds = [kind if isinstance(kind, types.Array) else types.float64 for kind in given]
    arrays = {i: kind for i, kind in enumerate(kinds) if isinstance(kind, types.Array)}

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        views = {
            i: context.make_array(kind)(context, builder, args[i]) for i, kind in arrays.items()
        }

        def body(kind: Any, offset: Any) -> None:
            places = {i: pack_at(builder, view.data, kind, offset) for i, view in views.items()}
            packs = [
                load(builder, places[i]) if i in places else repeat(builder, kind, arg)
                for i, arg in enumerate(args)
            ]
            for i, result in enumerate(formula(*packs)):
                builder.store(result.value, places[i], 8)

        in_packs(builder, views[max(views)].nitems, body)
        return context.get_dummy_value()

    return (types.void(*kinds), generate) if are_contiguous(*arrays.values()) else None
