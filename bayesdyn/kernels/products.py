"""Products of small matrices, in blocks that are held in registers.

BLAS copies its operands into a layout of its own, which at these sizes costs more than the product.
"""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayesdyn.kernels import packs
from bayesdyn.kernels.packs import INDEX, PACK, REAL, Pack, load, pack_at, repeat, row_at


def _product(out: Any, a: Any, b: Any, adds: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        into, left, right = _views(context, builder, signature, args)

        def block(rows: list[Any], kind: Any, offset: Any) -> None:
            places = [pack_at(builder, row_at(builder, into, row), kind, offset) for row in rows]
            starts = [row_at(builder, left, row) for row in rows]
            zeros = kind([0.0] * kind.count)
            sums = [
                cgutils.alloca_once_value(builder, load(builder, place).value if adds else zeros)
                for place in places
            ]

            def add(k: Any) -> None:
                entries = load(builder, pack_at(builder, row_at(builder, right, k), kind, offset))
                for total, start in zip(sums, starts, strict=True):
                    weight = repeat(builder, kind, builder.load(builder.gep(start, [k])))
                    builder.store((load(builder, total) + weight * entries).value, total)

            packs.rolled_loop(builder, _length(builder, right, 0), 1, add)
            for total, place in zip(sums, places, strict=True):
                builder.store(builder.load(total), place, 8)

        def some_rows(kind: Any, first: Any) -> None:
            rows = [builder.add(first, INDEX(i)) for i in range(kind.count)]
            width = _length(builder, into, 1)
            packs.in_packs(builder, width, lambda *where: block(rows, *where), 2 * PACK)

        packs.in_packs(builder, _length(builder, into, 0), some_rows)
        return context.get_dummy_value()

    return (types.void(out, a, b), generate) if packs.are_contiguous(out, a, b) else None


@intrinsic
def set_product(typing: Any, out: Any, a: Any, b: Any) -> Any:
    """Write ``a @ b``. It reads as many columns of `a` as `b` has rows."""
    return _product(out, a, b, adds=False)


@intrinsic
def add_product(typing: Any, out: Any, a: Any, b: Any) -> Any:
    """Add ``a @ b``. It reads as many columns of `a` as `b` has rows."""
    return _product(out, a, b, adds=True)


@intrinsic
def add_moments(typing: Any, out: Any, a: Any, b: Any) -> Any:
    """Add ``a @ b.T``, where the rows' length is a multiple of `PACK`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        into, left, right = _views(context, builder, signature, args)
        whole = ir.VectorType(REAL, PACK)

        def block(rows: list[Any], kind: Any, offset: Any) -> None:
            columns = [builder.add(offset, INDEX(j)) for j in range(kind.count)]
            starts = [
                [row_at(builder, view, index) for index in indices]
                for view, indices in ((left, rows), (right, columns))
            ]
            sums = [
                cgutils.alloca_once_value(builder, whole([0.0] * PACK)) for _ in product(*starts)
            ]

            def add(k: Any) -> None:
                loaded = [
                    [load(builder, pack_at(builder, s, whole, k)) for s in own] for own in starts
                ]
                for total, (x, y) in zip(sums, product(*loaded), strict=True):
                    builder.store((load(builder, total) + x * y).value, total)

            packs.rolled_loop(builder, _length(builder, left, 1), PACK, add)
            for i, row in enumerate(rows):
                place = pack_at(builder, row_at(builder, into, row), kind, offset)
                found: Pack = packs.totals(builder, sums[i * kind.count : (i + 1) * kind.count])
                builder.store((load(builder, place) + found).value, place, 8)

        def some_rows(kind: Any, first: Any) -> None:
            rows = [builder.add(first, INDEX(i)) for i in range(kind.count)]
            packs.in_packs(builder, _length(builder, into, 1), lambda *where: block(rows, *where))

        packs.in_packs(builder, _length(builder, into, 0), some_rows, 2)
        return context.get_dummy_value()

    return (types.void(out, a, b), generate) if packs.are_contiguous(out, a, b) else None


def _views(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    pairs = zip(signature.args, args, strict=True)
    return [context.make_array(kind)(context, builder, value) for kind, value in pairs]


def _length(builder: Any, view: Any, axis: int) -> Any:
    return builder.extract_value(view.shape, axis)
