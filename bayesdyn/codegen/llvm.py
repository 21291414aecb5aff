"""Print scalar expressions as one LLVM function over lanes.

Only operation codes and indices are printed, so no user text reaches generated code. Numbers
are read from a table, so the code serves a structure of the same shape with other values.
See `bayesdyn.kernels.calls` for the arguments.
"""

import math
import struct
from collections import defaultdict
from collections.abc import Sequence
from functools import cache

from numpy.polynomial import Chebyshev, Polynomial

from bayesdyn.codegen.expressions import Expr, Scalar, ancestors

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor"}
_LITERALS = (0.0, 1.0, -1.0, 2.0, 0.5)  # printed in the code, where LLVM can simplify them
_OVERWRITTEN = ("x", "p", "weights")  # the arguments that a result may replace
# ln 2 in two parts, so that an integer times the first is exact (Cody and Waite).
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
NAME = "bayesdyn_function"
MOST_INLINED = 32  # vector exps and logs; more become calls, to keep compiling quick
MOST_PAIRED = 1500  # instructions; a longer function has other work to do while it waits


def _economized(taylor: list[float], low: float, high: float, terms: int) -> list[float]:
    """Shorten a series on an interval by Chebyshev economisation. Its first two terms stay."""
    tail = Polynomial(taylor[2:]).convert([low, high], Chebyshev).truncate(terms - 2)
    return [*taylor[:2], *map(float, tail.convert(kind=Polynomial).coef.real)]


# Each reaches float64 precision: exp(r) for |r| <= ln(2) / 2, and 2 atanh(r) / r, in powers of r²,
# for |r| < 0.172.
_EXP_SERIES = _economized([1 / math.factorial(i) for i in range(16)], -0.347, 0.347, 12)
_LOG_SERIES = _economized([2 / (2 * i + 1) for i in range(12)], 0.0, 0.0295, 8)


class Printer:
    """Straight-line instructions on `width` lanes at a time, with repeats shared."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.real, self.integer, self.flag = (
            kind if width == 1 else f"<{width} x {kind}>" for kind in ("double", "i64", "i1")
        )
        self.series = 0  # its exps and logs
        self.lines: list[str] = []
        self.constants: list[float] = []
        self.declarations: set[str] = set()
        self._registers: dict[str, str] = {}
        self._values: dict[Scalar, str] = {}
        self._conditions: dict[str, str] = {}

    def emit(self, instruction: str) -> str:
        """Add an instruction, unless it is there already, and return its register."""
        register = self._registers.get(instruction)
        if register is None:
            register = self._registers[instruction] = f"%r{self.width}.{len(self._registers)}"
            self.lines.append(f"{register} = {instruction}")
        return register

    def literal(self, value: float, kind: str = "double") -> str:
        """Spell a number, in every lane."""
        text = f"0x{struct.pack('>d', value).hex()}" if kind == "double" else str(value)
        return text if self.width == 1 else f"<{', '.join([f'{kind} {text}'] * self.width)}>"

    def value(self, scalar: Scalar) -> str:
        """Return the register or literal that holds a number, variable or printed expression."""
        if scalar not in self._values:
            if isinstance(scalar, Expr):
                self._values[scalar] = self._load(*scalar.slot)
            elif scalar in _LITERALS:
                self._values[scalar] = self.literal(scalar)
            else:
                self.constants.append(scalar)
                self._values[scalar] = self._shared("table", len(self.constants))
        return self._values[scalar]

    def compute(self, outputs: Sequence[Scalar], sums: Sequence[Scalar]) -> None:
        """Print the results. Loads come late and stores early, which spares registers."""
        nodes = ancestors([*outputs, *sums])
        self.series = sum(node.op in ("exp", "log") for node in nodes)
        readers, places = defaultdict(list), defaultdict(list)
        for node in nodes:
            if node.op == "variable" and node.slot[0] in _OVERWRITTEN:
                readers[node.slot[1]].append(node)
        for row, output in enumerate(outputs):
            places[output].append(row)

        def store(result: Scalar) -> None:
            for row in places.pop(result, ()):
                for variable in readers[row]:
                    self.value(variable)
                self._store("out", row, self.value(result))

        for node in nodes:
            if node.op != "variable":
                self._values[node] = self._operation(node.op, *map(self.value, node.args))
                store(node)
        for result in list(places):
            store(result)
        for row, term in enumerate(sums):
            if term != 0.0:
                total = self._binary("fadd", self._load("sums", row), self.value(term))
                self._store("sums", row, total)

    def _store(self, bank: str, row: int, value: str) -> None:
        self.lines.append(f"store {self.real} {value}, ptr {self._address(bank, row)}, align 8")

    def _address(self, bank: str, row: int) -> str:
        offset = str(row)
        if self.width > 1:
            offset = self.emit(f"add i64 {self.emit(f'mul i64 %lanes, {row}')}, %lane{self.width}")
        return self.emit(f"getelementptr double, ptr %{bank}, i64 {offset}")

    def _load(self, bank: str, index: int) -> str:
        if bank == "drive":
            return self._shared(bank, index)
        if bank == "span":
            return self._broadcast(f"%span{index}")
        return self.emit(f"load {self.real}, ptr {self._address(bank, index)}, align 8")

    def _shared(self, bank: str, index: int) -> str:
        address = self.emit(f"getelementptr double, ptr %{bank}, i64 {index}")
        return self._broadcast(self.emit(f"load double, ptr {address}, align 8"))

    def _broadcast(self, scalar: str) -> str:
        if self.width == 1:
            return scalar
        first = self.emit(f"insertelement {self.real} poison, double {scalar}, i32 0")
        mask = f"<{self.width} x i32> zeroinitializer"
        return self.emit(f"shufflevector {self.real} {first}, {self.real} poison, {mask}")

    def _binary(self, instruction: str, a: str, b: str) -> str:
        return self.emit(f"{instruction} contract {self.real} {a}, {b}")

    def _test(self, comparison: str, a: str, b: str) -> str:
        return self.emit(f"fcmp {comparison} {self.real} {a}, {b}")

    def _select(self, condition: str, a: str, b: str) -> str:
        return self.emit(f"select {self.flag} {condition}, {self.real} {a}, {self.real} {b}")

    def _call(self, name: str, kind: str, x: str) -> str:
        self.declarations.add(f"declare {kind} @{name}({kind}) nounwind memory(none)")
        return self.emit(f"call {kind} @{name}({kind} {x})")

    def _operation(self, op: str, *args: str) -> str:
        x, zero = args[0], self.value(0.0)
        if op in _ARITHMETIC:
            return self._binary(_ARITHMETIC[op], *args)
        if op == "neg":
            return self.emit(f"fneg {self.real} {x}")
        if op in _COMPARISONS:
            condition = self._test(_COMPARISONS[op], *args)
            register = self._select(condition, self.value(1.0), zero)
            self._conditions[register] = condition
            return register
        if op == "select":
            return self._select(self._conditions.get(x) or self._test("une", x, zero), *args[1:])
        if op == "sign":
            below = self._select(self._test("olt", x, zero), self.value(-1.0), zero)
            return self._select(self._test("ogt", x, zero), self.value(1.0), below)
        if op in _INTRINSICS:
            suffix = "f64" if self.width == 1 else f"v{self.width}f64"
            return self._call(f"llvm.{_INTRINSICS[op]}.{suffix}", self.real, x)
        if self.width == 1:
            return self._call(op, "double", x)
        if op in ("exp", "log") and self.series > MOST_INLINED:
            self.declarations.add(_outline(op, self.width))
            return self.emit(f"call {self.real} @lanes_{op}({self.real} {x})")
        if op in ("exp", "log"):
            return self._exp(x) if op == "exp" else self._log(x)
        result = "poison"
        for lane in range(self.width):
            y = self._call(op, "double", self.emit(f"extractelement {self.real} {x}, i32 {lane}"))
            result = self.emit(f"insertelement {self.real} {result}, double {y}, i32 {lane}")
        return result

    # The C library has no vector exp or log, and they dominate a Bouc-Wen step.

    def _fused(self, a: str, b: str, c: str) -> str:
        return self._binary("fadd", self._binary("fmul", a, b), c)

    def _polynomial(self, x: str, coefficients: Sequence[float]) -> str:
        """Evaluate by Estrin's scheme, whose chain of dependent steps is short."""
        terms = [self.literal(c) for c in coefficients]
        while len(terms) > 1:
            pairs = [terms[i : i + 2] for i in range(0, len(terms), 2)]
            terms = [self._fused(p[1], x, p[0]) if len(p) == 2 else p[0] for p in pairs]
            x = self._binary("fmul", x, x)
        return terms[0]

    def _bits(self, instruction: str, x: str, operand: int) -> str:
        return self.emit(f"{instruction} {self.integer} {x}, {self.literal(operand, 'i64')}")

    def _as_integer(self, x: str) -> str:
        return self.emit(f"bitcast {self.real} {x} to {self.integer}")

    def _as_real(self, x: str) -> str:
        return self.emit(f"bitcast {self.integer} {x} to {self.real}")

    def _exp(self, x: str) -> str:
        number = self.literal
        # Adding 1.5 * 2**52 rounds to an integer, and leaves it in the low bits; 1023 is the bias.
        shift = number(1.5 * 2**52 + 1023)
        rounded = self._fused(x, number(1 / math.log(2)), shift)
        exponent = self._binary("fsub", rounded, shift)
        rest = self._fused(
            exponent, number(-_LN2_LOW), self._fused(exponent, number(-_LN2_HIGH), x)
        )
        series = self._polynomial(rest, _EXP_SERIES)
        power_of_two = self._as_real(self._bits("shl", self._as_integer(rounded), 52))
        y = self._binary("fmul", series, power_of_two)
        # Beyond these limits the power of two is no longer a normal float64.
        y = self._select(self._test("olt", x, number(-708.0)), number(0.0), y)
        return self._select(self._test("ogt", x, number(709.0)), number(math.inf), y)

    def _log(self, x: str) -> str:
        number, root_half, one = self.literal, 0x3FE6A09E667F3BCD, 0x3FF0000000000000
        bits = self._bits("add", self._as_integer(x), one - root_half)
        biased = self._as_real(self._bits("or", self._bits("lshr", bits, 52), 0x4330000000000000))
        exponent = self._binary("fsub", biased, number(2.0**52 + 1023))  # 0x433... is 2**52
        near_one = self._as_real(self._bits("add", self._bits("and", bits, 2**52 - 1), root_half))
        below, above = (self._binary(op, near_one, number(1.0)) for op in ("fsub", "fadd"))
        ratio = self._binary("fdiv", below, above)
        series = self._polynomial(self._binary("fmul", ratio, ratio), _LOG_SERIES)
        y = self._fused(ratio, series, self._binary("fmul", exponent, number(math.log(2))))
        y = self._select(self._test("olt", x, number(math.inf)), y, x)
        y = self._select(self._test("oeq", x, number(0.0)), number(-math.inf), y)
        return self._select(self._test("olt", x, number(0.0)), number(math.nan), y)


@cache
def _outline(op: str, width: int) -> str:
    printer = Printer(width)
    result, real = printer._operation(op, "%x"), printer.real
    header = f"define internal {real} @lanes_{op}({real} %x) nounwind {{"
    return "\n".join([header, *printer.lines, f"ret {real} {result}", "}"])


def print_function(
    outputs: Sequence[Scalar], sums: Sequence[Scalar], width: int, paired: bool = False
) -> tuple[str, list[float]]:
    """Return the module's text, and the numbers that it reads from its table.

    Each row is read before it is written, so a result may overwrite an argument. If `paired`, a
    short function that waits on its exps and logs takes twice `width` lanes at once while it can.
    """
    printers = [Printer(width)]
    printers[0].compute(outputs, sums)
    if paired and 0 < printers[0].series <= MOST_INLINED and len(printers[0].lines) < MOST_PAIRED:
        printers.insert(0, Printer(2 * width))
        printers[0].compute(outputs, sums)
    stop, loops, before, start = "%lanes" if width > 1 else "1", [], "entry", "0"
    for i, printer in enumerate(printers):
        body = "\n".join(printer.lines)
        loops.append(f"""test{i}:
%lane{printer.width} = phi i64 [{start}, %{before}], [%next{i}, %body{i}]
%next{i} = add i64 %lane{printer.width}, {printer.width}
%more{i} = icmp sle i64 %next{i}, {stop}
br i1 %more{i}, label %body{i}, label %test{i + 1}
body{i}:
{body}
br label %test{i}""")
        before, start = f"test{i}", f"%lane{printer.width}"
    declarations = sorted(set().union(*(printer.declarations for printer in printers)))
    header = f"""define void @{NAME}(ptr %table, ptr %x, ptr %p, ptr %drive, ptr %weights, ptr %out,
ptr %sums, i64 %lanes, double %span0, double %span1) nounwind {{
entry:
br label %test0"""
    ending = f"test{len(printers)}:\nret void\n}}\n"
    return "\n".join([*declarations, header, *loops, ending]), printers[0].constants
