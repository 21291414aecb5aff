"""The few loops under all the small dense algebra, vectorised by hand.

LLVM's own vectoriser prepares for long arrays, with checks and unrolling that cost more than the
whole of a loop over seven states.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayesdyn.kernels import packs
from bayesdyn.kernels.packs import INDEX, REAL, Pack, elementwise, load, pack_at, repeat, row_at

_BLOCK = 16  # enough sums at once to hide the latency of a multiply-add


@intrinsic
def add_scaled(typing: Any, target: Any, factor: Any, source: Any) -> Any:
    """Add a multiple of one contiguous array to the start of another."""
    return elementwise((target, factor, source), lambda t, f, s: [t + f * s])


@intrinsic
def set_scaled(typing: Any, target: Any, factor: Any, source: Any) -> Any:
    """Write a multiple of one contiguous array at the start of another, or over itself."""
    return elementwise((target, factor, source), lambda t, f, s: [f * s])


@intrinsic
def fill(typing: Any, target: Any, value: Any) -> Any:
    """Set every entry of a contiguous array."""
    return elementwise((target, value), lambda t, v: [v])


@intrinsic
def differences(
    typing: Any, odd: Any, even: Any, centre: Any, factor: Any, behind: Any, ahead: Any
) -> Any:
    """Write the central first and second differences, each times `factor`."""

    def formula(o: Pack, e: Pack, c: Pack, f: Pack, b: Pack, a: Pack) -> list[Pack]:
        return [f * ((a - c) - (b - c)), f * ((a - c) + (b - c))]

    return elementwise((odd, even, centre, factor, behind, ahead), formula)


@intrinsic
def shear_factors(typing: Any, keep: Any, take: Any, before: Any, after: Any, slope: Any) -> Any:
    """Write Carlson's factors, from a variance `before` and `after` it gains a squared `slope`."""

    def formula(k: Pack, t: Pack, b: Pack, a: Pack, s: Pack) -> list[Pack]:
        kept = b.over(a, 1.0).sqrt()
        return [kept, (s * kept).over(b, 0.0)]

    return elementwise((keep, take, before, after, slope), formula)


@intrinsic
def shear_rows(typing: Any, root: Any, gain: Any, keep: Any, take: Any, give: Any) -> Any:
    """Replace each row of an upper triangle by ``keep * row - take * gain``, from the last up.

    Meanwhile `gain`, which starts at zero, gains ``give * row``.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block, into, *factors = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, args, strict=True)
        )

        def body(kind: Any, offset: Any) -> None:
            total = cgutils.alloca_once_value(builder, kind([0.0] * kind.count))
            last = builder.add(offset, INDEX(kind.count - 1))

            def shear(step: Any) -> None:
                index = builder.sub(last, step)
                k, t, s = (
                    repeat(builder, kind, builder.load(builder.gep(own.data, [index])))
                    for own in factors
                )
                place = pack_at(builder, row_at(builder, block, index), kind, offset)
                row, so_far = load(builder, place), load(builder, total)
                builder.store((k * row - t * so_far).value, place, 8)
                builder.store((so_far + s * row).value, total)

            packs.rolled_loop(builder, builder.add(last, INDEX(1)), 1, shear)
            builder.store(builder.load(total), pack_at(builder, into.data, kind, offset), 8)

        packs.in_packs(builder, factors[0].nitems, body, _BLOCK)
        return context.get_dummy_value()

    given = (root, gain, keep, take, give)
    return (types.void(*given), generate) if packs.are_contiguous(*given) else None


@intrinsic
def add_rows(typing: Any, target: Any, factor: Any, weights: Any, rows: Any) -> Any:
    """Add ``factor * weights @ rows`` to `target`, with the sums held in registers.

    It reads as many rows as there are weights, and of each as many entries as `target` has. The
    weights may be a column, and the rows a block, of a contiguous matrix.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        into, by, block = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 3)
        )

        def body(kind: Any, offset: Any) -> None:
            total = cgutils.alloca_once_value(builder, kind([0.0] * kind.count))

            def add(index: Any) -> None:
                weight = repeat(builder, kind, builder.load(row_at(builder, by, index)))
                row = row_at(builder, block, index)
                entries = load(builder, pack_at(builder, row, kind, offset))
                builder.store((load(builder, total) + weight * entries).value, total)

            packs.rolled_loop(builder, by.nitems, 1, add)
            place = pack_at(builder, into.data, kind, offset)
            scaled = repeat(builder, kind, args[1]) * load(builder, total)
            builder.store((load(builder, place) + scaled).value, place, 8)

        packs.in_packs(builder, into.nitems, body, _BLOCK)
        return context.get_dummy_value()

    fits = packs.are_contiguous(target) and weights.dtype == rows.dtype == types.float64
    return (types.void(target, types.float64, weights, rows), generate) if fits else None


@intrinsic
def add_dots(typing: Any, target: Any, factor: Any, rows: Any, vector: Any) -> Any:
    """Add ``factor * rows @ vector`` to `target`. The rows may be a block that is larger."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        into, block, by = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 3)
        )

        def body(kind: Any, offset: Any) -> None:
            indices = [builder.add(offset, INDEX(i)) for i in range(kind.count)]
            starts = [row_at(builder, block, i) for i in indices]
            place = pack_at(builder, into.data, kind, offset)
            scaled = repeat(builder, kind, args[1]) * packs.inner_products(builder, by, starts)
            builder.store((load(builder, place) + scaled).value, place, 8)

        packs.in_packs(builder, into.nitems, body)
        return context.get_dummy_value()

    fits = packs.are_contiguous(target, vector) and rows.dtype == types.float64
    return (types.void(target, types.float64, rows, vector), generate) if fits else None


@intrinsic
def dot(typing: Any, a: Any, b: Any) -> Any:
    """Return the inner product of one contiguous array with the start of another."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = context.make_array(a)(context, builder, args[0])
        right = context.make_array(b)(context, builder, args[1])
        product = packs.inner_products(builder, left, [right.data])
        return builder.extract_element(product.value, ir.IntType(32)(0))

    return (types.float64(a, b), generate) if packs.are_contiguous(a, b) else None


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    """Return a square root by the processor's own instruction; `math.sqrt` calls a library."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.call(builder.module.declare_intrinsic("llvm.sqrt", [REAL]), args)

    return types.float64(types.float64), generate


@intrinsic
def prefetch(typing: Any, array: Any) -> Any:
    """Ask for a contiguous array to be cached. The processor does not foresee a backward pass."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view, whole = context.make_array(array)(context, builder, args[0]), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [view.data.type, whole, whole, whole])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")

        def line(offset: Any) -> None:
            # The flags mean: for reading, into every level of cache, as data.
            builder.call(function, [builder.gep(view.data, [offset]), *map(whole, (0, 3, 1))])

        packs.rolled_loop(builder, view.nitems, 8, line)  # a cache line holds 8 float64
        return context.get_dummy_value()

    return (types.void(array), generate) if packs.are_contiguous(array) else None
