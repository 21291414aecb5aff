"""Generated functions with loops: straight-line pieces that work on a shared memory.

A `Routine` is called as a `Native` is, so no kernel can tell them apart. It takes its lanes a pack
at a time, which keeps the memory in the cache and lets each pack leave a loop when it is done.
"""

import ctypes
import threading
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from bayesdyn.codegen import native
from bayesdyn.codegen.expressions import Expr, Scalar, ancestors, substitute, variables
from bayesdyn.codegen.llvm import NAME, print_function
from bayesdyn.codegen.native import Native
from bayesdyn.kernels.calls import WIDTH, padded

PIECE = 1500  # operations; LLVM's time grows faster than a function's length
MEMORY = "weights"  # the argument through which a piece reads the memory
_building = threading.Lock()  # routines may share pieces
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7, ctypes.c_int64, *[ctypes.c_double] * 2)
_ARGUMENTS = "ptr, ptr, ptr, ptr, ptr, ptr, ptr, i64, double, double"


class Piece:
    """Straight-line code on one pack of lanes, compiled on first use."""

    def __init__(self, outputs: Sequence[Scalar]) -> None:
        self.outputs = outputs

    @cached_property
    def table(self) -> np.ndarray:
        """Its entry point and its constants."""
        text, constants = print_function(self.outputs, (), pack_width())
        table = np.array([0.0, *constants])
        table.view(np.uintp)[0] = _loaded(text)
        return table


def pack_width() -> int:
    """Count the lanes in one register. With more, so long a function would run out of them."""
    return WIDTH if "+avx512f" in native._host()[1] else WIDTH // 2


def _loaded(text: str) -> int:
    with native._lock:
        return native._load(text)


class Call(NamedTuple):
    """Write a function's results to the rows from `start` on."""

    function: Piece
    start: int


class Copy(NamedTuple):
    """Copy one block of rows to another."""

    target: Sequence[Expr]
    source: Sequence[Expr]


class Loop(NamedTuple):
    """Run `test`; then, while `flag` is set in some lane, `body` and `test`, at `most` times."""

    test: list
    flag: Expr
    body: list
    most: int


class Memory:
    """Rows of scratch memory, and the statements that write them.

    Attributes
    ----------
    p : list of Expr
        The rows that hold the parameters.
    """

    def __init__(self, parameters: int) -> None:
        self.size = 0
        self.p = self.block(parameters)
        self._constants: dict[Expr, Expr] = {}
        self._setup: list[Call] = []

    def block(self, size: int) -> list[Expr]:
        """Set aside some rows."""
        self.size += size
        return [Expr("variable", (), (MEMORY, row)) for row in range(self.size - size, self.size)]

    def assign(self, block: Sequence[Expr], values: Sequence[Scalar]) -> list[Call]:
        """Return the calls that write a block, whose old entries the values may read."""
        return self._calls(block, self._hoisted(values))

    def setup(self) -> list[Call]:
        """Return the calls that work out what the assignments so far need of the parameters."""
        fresh = {node: row for node, row in self._constants.items() if row.slot[1] < 0}
        results = self.block(len(fresh))
        for row, result in zip(fresh.values(), results, strict=True):
            row.slot = result.slot
        self._setup += self._calls(results, list(fresh))
        return list(self._setup)

    def _hoisted(self, values: Sequence[Scalar]) -> list[Scalar]:
        """Replace what depends only on the parameters and the step's length by rows of `setup`."""
        nodes, steady = ancestors(values), set[Scalar](self.p)
        for node in nodes:
            is_length = node.slot == ("span", 1)
            if is_length or (
                node.args and all(a in steady or type(a) is not Expr for a in node.args)
            ):
                steady.add(node)
        read = [*values, *(arg for node in nodes if node not in steady for arg in node.args)]
        wanted = [node for node in read if node in steady and isinstance(node, Expr) and node.args]
        for node in wanted:
            self._constants.setdefault(node, Expr("variable", (), (MEMORY, -1)))
        return substitute(values, {node: self._constants[node] for node in wanted})

    def _calls(self, block: Sequence[Expr], values: Sequence[Scalar]) -> list[Call]:
        if not block:
            return []
        nodes, calls = [node for node in ancestors(values) if node.args], []
        piece_of: dict[Scalar, int] = {node: index // PIECE for index, node in enumerate(nodes)}
        last = (len(nodes) - 1) // PIECE
        carried = {a for n in nodes for a in n.args if piece_of.get(a, last) < piece_of[n]}
        carried |= {value for value in values if piece_of.get(value, last) < last}
        stored: dict[Scalar, Scalar] = {}
        for piece in range(last):
            own = [node for node in nodes[piece * PIECE :][:PIECE] if node in carried]
            rows = self.block(len(own))
            calls.append(Call(Piece(substitute(own, stored)), rows[0].slot[1]))
            stored.update(zip(own, rows, strict=True))
        # The printer reads a row of `x` before it writes the same row of the results.
        in_place = dict(zip(block, variables("x", len(block)), strict=True))
        outputs = substitute(substitute(values, stored), in_place)
        return [*calls, Call(Piece(outputs), block[0].slot[1])]


class Routine:
    """Statements on a memory, as one function of lanes.

    `reads` gives the block that takes each argument: "x", "p" and, in a pullback, "weights". The
    results are the block `outputs`, and the block `sums` is added to the argument of that name.
    """

    def __init__(
        self,
        memory: Memory,
        statements: list,
        reads: Mapping[str, Sequence[Expr]],
        outputs: Sequence[Expr],
        sums: Sequence[Expr] = (),
    ) -> None:
        self._memory, self._statements, self._reads = memory, statements, reads
        self.outputs, self.sums = outputs, sums
        self._tables: dict[bool, np.ndarray] = {}

    def handle(self, lanes: int) -> int:
        """Return what a kernel needs to call this; see `Native.handle`."""
        assert lanes == 1 or lanes % WIDTH == 0
        single = lanes == 1
        with _building:
            if single not in self._tables:
                driver = _Driver(pack_width(), single)
                text = driver.text(self._memory.size, self._body(driver))
                handles = [piece.table.ctypes.data for piece in driver.functions]
                self._tables[single] = np.array([_loaded(text), *handles], np.uintp)
        return self._tables[single].ctypes.data

    def _body(self, driver: "_Driver") -> Iterator[str]:
        for bank, block in self._reads.items():
            yield from driver.transfer(bank, block, "in")
        yield from driver.statements(self._statements)
        yield from driver.transfer("out", self.outputs, "out")
        yield from driver.transfer("sums", self.sums, "add")


class _Driver:
    """Prints the loops and the calls. The pieces' handles are read from its table.

    A `single` lane is repeated through a pack, which costs little and spares compiling twice.
    """

    def __init__(self, width: int, single: bool) -> None:
        self.single = single
        self.width, self.pack, self._serial = width, f"<{width} x double>", count()
        self.functions: dict[Piece, int] = {}

    def text(self, rows: int, body: Iterator[str]) -> str:
        lines = "\n".join(body)
        # One more line of the cache than it needs, so that it can start on a whole one.
        return f"""declare ptr @malloc(i64)
declare void @free(ptr)
declare ptr @memcpy(ptr, ptr, i64)
define void @{NAME}(ptr %table, ptr %x, ptr %p, ptr %drive, ptr %weights, ptr %out,
ptr %sums, i64 %lanes, double %span0, double %span1) nounwind {{
entry:
%raw = call ptr @malloc(i64 {8 * rows * self.width + 64})
%address = ptrtoint ptr %raw to i64
%past = and i64 %address, 63
%skip = sub i64 64, %past
%memory = getelementptr i8, ptr %raw, i64 %skip
br label %pack
pack:
%lane = phi i64 [0, %entry], [%next, %latch]
{lines}
br label %latch
latch:
%next = add i64 %lane, {self.width}
%more = icmp slt i64 %next, %lanes
br i1 %more, label %pack, label %end
end:
call void @free(ptr %raw)
ret void
}}
"""

    def statements(self, statements: list) -> Iterator[str]:
        for statement in statements:
            n = f"%s{next(self._serial)}"
            if isinstance(statement, Call):
                yield from self._call(n, statement)
            elif isinstance(statement, Loop):
                yield from self._loop(n, statement)
            elif statement.target:
                yield self._row(f"{n}.to", statement.target[0].slot[1])
                yield self._row(f"{n}.from", statement.source[0].slot[1])
                size = 8 * self.width * len(statement.target)
                yield f"call ptr @memcpy(ptr {n}.to, ptr {n}.from, i64 {size})"

    def transfer(self, bank: str, block: Sequence[Expr], way: str) -> Iterator[str]:
        """Move a pack of an argument "in" to a block, or the block "out" to it, or "add" it."""
        if not block:
            return
        n, pack = f"%s{next(self._serial)}", self.pack
        source, target = (f"{n}.far", f"{n}.near") if way == "in" else (f"{n}.near", f"{n}.far")
        yield self._row(f"{n}.first", block[0].slot[1])
        yield from self._counted(n)
        yield f"{n}.row = mul i64 {n}.i, %lanes\n{n}.at = add i64 {n}.row, %lane"
        yield f"{n}.far = getelementptr double, ptr %{bank}, i64 {n}.at"
        yield f"{n}.near = getelementptr {pack}, ptr {n}.first, i64 {n}.i"
        kind = "double" if self.single else pack
        yield f"{n}.value = load {kind}, ptr {source}, align 8"
        if way == "add":
            yield f"{n}.old = load {kind}, ptr {target}, align 8"
            yield f"{n}.new = fadd {kind} {n}.old, {n}.value"
        elif way == "in" and self.single:
            mask, kind = f"<{self.width} x i32> zeroinitializer", pack
            yield f"{n}.one = insertelement {pack} poison, double {n}.value, i32 0"
            yield f"{n}.new = shufflevector {pack} {n}.one, {pack} poison, {mask}"
        else:
            yield f"{n}.new = bitcast {kind} {n}.value to {kind}"
        yield f"store {kind} {n}.new, ptr {target}, align 8"
        yield f"{n}.go = icmp slt i64 {n}.i, {len(block) - 1}"
        yield from self._closed(n, [])

    def _row(self, name: str, row: int) -> str:
        return f"{name} = getelementptr double, ptr %memory, i64 {row * self.width}"

    def _call(self, n: str, call: Call) -> Iterator[str]:
        index = self.functions.setdefault(call.function, len(self.functions) + 1)
        yield f"{n}.slot = getelementptr ptr, ptr %table, i64 {index}"
        yield f"{n}.table = load ptr, ptr {n}.slot\n{n}.entry = load ptr, ptr {n}.table"
        yield self._row(f"{n}.out", call.start)
        yield (
            f"call void ({_ARGUMENTS}) {n}.entry(ptr {n}.table, ptr {n}.out, ptr %memory, "
            f"ptr %drive, ptr %memory, ptr {n}.out, ptr %memory, i64 {self.width}, "
            "double %span0, double %span1)"
        )

    def _loop(self, n: str, loop: Loop) -> Iterator[str]:
        bits = f"i{self.width}"
        yield from self._counted(n)
        yield from self.statements(loop.test)
        yield self._row(f"{n}.flag", loop.flag.slot[1])
        yield f"{n}.flags = load {self.pack}, ptr {n}.flag, align 8"
        yield f"{n}.set = fcmp one {self.pack} {n}.flags, zeroinitializer"
        yield f"{n}.bits = bitcast <{self.width} x i1> {n}.set to {bits}"
        yield f"{n}.any = icmp ne {bits} {n}.bits, 0"
        yield f"{n}.early = icmp slt i64 {n}.i, {loop.most}\n{n}.go = and i1 {n}.any, {n}.early"
        yield from self._closed(n, loop.body)

    def _counted(self, n: str) -> Iterator[str]:
        yield f"br label {n}.before\n{n[1:]}.before:\nbr label {n}.head\n{n[1:]}.head:"
        yield f"{n}.i = phi i64 [0, {n}.before], [{n}.next, {n}.latch]"

    def _closed(self, n: str, body: list) -> Iterator[str]:
        yield f"br i1 {n}.go, label {n}.body, label {n}.done\n{n[1:]}.body:"
        yield from self.statements(body)
        yield f"br label {n}.latch\n{n[1:]}.latch:\n{n}.next = add i64 {n}.i, 1"
        yield f"br label {n}.head\n{n[1:]}.done:"


def in_pieces(outputs: Sequence[Scalar], sums: Sequence[Scalar] = ()) -> Native | Routine:
    """Return a function of lanes, split into pieces if it is long."""
    nodes = ancestors([*outputs, *sums])
    if len(nodes) <= 2 * PIECE:
        return Native(outputs, sums)
    memory, reads, moved = Memory(0), {}, dict[Expr, Expr]()
    for bank in ("x", "p", "weights"):
        own = [node for node in nodes if node.slot[0] == bank]
        reads[bank] = memory.block(max((node.slot[1] + 1 for node in own), default=0))
        moved |= {node: reads[bank][node.slot[1]] for node in own}
    results = memory.block(len(outputs) + len(sums))
    calls = memory.assign(results, substitute([*outputs, *sums], moved))
    blocks = results[: len(outputs)], results[len(outputs) :]
    return Routine(memory, [*memory.setup(), *calls], reads, *blocks)


def on_lanes(
    function: Native | Routine, x: np.ndarray, p: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """Evaluate a function of no inputs at one `p`, for each column of `x` and `weights`."""
    count, lanes = x.shape[1], padded(x.shape[1])
    given = (x, np.repeat(np.reshape(p, (-1, 1)), count, axis=1), x if weights is None else weights)
    x, p, weights = (
        np.pad(np.ascontiguousarray(a), [(0, 0), (0, lanes - count)], "edge") for a in given
    )
    out, handle = np.empty((len(function.outputs), lanes)), function.handle(lanes)
    entry = _SIGNATURE(ctypes.c_size_t.from_address(handle).value)
    entry(handle, *(a.ctypes.data for a in (x, p, x, weights, out, out)), lanes, 0.0, 0.0)
    return out[:, :count]
