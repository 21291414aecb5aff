"""Turn expressions into machine code, kept in a cache folder that is safe to share or delete."""

import contextlib
import hashlib
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from bayesdyn.codegen.expressions import Scalar
from bayesdyn.codegen.llvm import NAME, print_function
from bayesdyn.io.atomic import replacing
from bayesdyn.kernels.calls import WIDTH, evaluate
from bayesdyn.kernels.jit import cache_folder

# Past this many instructions, LLVM's careful register allocation takes longer than it saves.
CAREFUL_LIMIT = 12_000
NOTHING = np.empty((0, 0))
_lock = threading.Lock()
_addresses: dict[str, int] = {}


class Native:
    """A function of lanes, compiled on first use.

    It writes `outputs` and adds `sums`; see `bayesdyn.kernels.calls`.
    """

    def __init__(self, outputs: Sequence[Scalar], sums: Sequence[Scalar] = ()) -> None:
        self.outputs, self.sums = outputs, sums
        self._tables: dict[int, np.ndarray] = {}

    def handle(self, lanes: int) -> int:
        """Return what a kernel needs to call this on 1 lane, or on a multiple of `WIDTH`.

        The handle is valid while this object lives.
        """
        assert lanes == 1 or lanes % WIDTH == 0
        width = min(lanes, WIDTH)
        with _lock:
            if width not in self._tables:
                # Narrower registers already split a pack in two.
                paired = width > 1 and "+avx512f" in _host()[1]
                text, constants = print_function(self.outputs, self.sums, width, paired)
                table = np.array([0.0, *constants])
                table.view(np.uintp)[0] = _load(text)
                self._tables[width] = table
        return self._tables[width].ctypes.data

    def __call__(
        self,
        x: np.ndarray = NOTHING,
        p: np.ndarray = NOTHING,
        drive: np.ndarray = NOTHING,
        weights: np.ndarray = NOTHING,
    ) -> np.ndarray:
        """Evaluate on one lane, given vectors."""
        x, p, drive, weights = (np.array(a, dtype=float).ravel() for a in (x, p, drive, weights))
        out = np.empty(len(self.outputs))
        evaluate(self.handle(1), x, p, drive, weights, out)
        return out


@cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return "", ""


def _machine(effort: int) -> Any:
    cpu, features = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=effort, jit=True)


@cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(2))


def _load(text: str) -> int:
    key = hashlib.sha256(repr((llvmlite.__version__, _host(), text)).encode()).hexdigest()[:32]
    if key not in _addresses:
        name = f"bayesdyn_{key}"
        code = kept(f"{name}.o", lambda: _object_code(text, name))
        _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
        _engine().finalize_object()
        _addresses[key] = _engine().get_function_address(name)
    return _addresses[key]


def _object_code(text: str, name: str) -> bytes:
    machine = _machine(2 if text.count("\n") < CAREFUL_LIMIT else 0)
    module = llvm.parse_assembly(text.replace(NAME, name), llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return machine.emit_object(module)


def kept(name: str, make: Callable[[], bytes]) -> bytes:
    """Return the bytes stored under a name, making and storing them if need be."""
    path = cache_folder() / "models" / name
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        # Running a damaged file would crash the process, so each starts with its checksum.
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return stored[32:]
    made = make()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_bytes(hashlib.sha256(made).digest() + made)
    return made
