"""All that differs between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import importlib
import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr


def load(module: str) -> Any:
    """Import ArviZ, or a package that imports it, without its notice of a coming release."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        return importlib.import_module(module)


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return the container that the installed ArviZ takes."""
    arviz = load("arviz")
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def group(container: Any, name: str) -> xr.Dataset:
    """Return one group of either container."""
    found = container[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def reverse_mode_method() -> str:
    """Return the name under which a PyTensor Op gives its gradient."""
    from pytensor.graph.op import Op

    return "pullback" if hasattr(Op, "pullback") else "L_op"


def register_numba(op_type: type, convert: Any) -> None:
    """Give an Op a numba form that PyTensor will not try to keep on disk."""
    from pytensor.link.numba.dispatch.basic import numba_funcify

    numba_funcify.register(op_type)(convert)
