"""A method's options and extras as an archive's plain data, and back.

Text, numbers, None, lists and numeric arrays stand for themselves. Anything else is a table with
one key, which says what it is.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.errors import MethodError
from bayesdyn.estimation.method import Method
from bayesdyn.io.models.describing import describe_part
from bayesdyn.io.models.entries import Entry
from bayesdyn.io.models.parts import declare_part
from bayesdyn.io.public import is_public, public_class
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.progress import Progress
from bayesdyn.structure.priors import Prior


class AbsentMethod(Method):
    """Keeps the name and the options of a method that this bayesdyn does not export."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options = options

    def run(self, problem: Problem, progress: Progress) -> Any:
        """Refuse."""
        raise MethodError(
            f"{self!r} is not a method of this bayesdyn, so it cannot run again. "
            "Upgrade bayesdyn, or choose another method."
        )

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return f"{type(self).__name__}({options})"


def options_of(method: Any) -> dict[str, Any]:
    """Return a method's options by name, but not those, like an executor, that leave it equal."""
    if isinstance(method, AbsentMethod):
        return dict(method.options)
    return {f.name: getattr(method, f.name) for f in fields(method) if f.init and f.compare}


def pack(value: Any) -> Any:
    """Return a value as plain data."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [pack(item) for item in value]
    if isinstance(value, tuple | range):
        return {"tuple": [pack(item) for item in value]}
    if isinstance(value, np.ndarray):
        return _pack_array(value)
    if isinstance(value, xr.Dataset):
        parts = {"variables": value.data_vars, "coordinates": value.coords}
        packed = {key: [_pack_variable(*item) for item in p.items()] for key, p in parts.items()}
        return {"dataset": {**packed, "attributes": _pack_attributes(value.attrs)}}
    if isinstance(value, Mapping):
        return {"mapping": [[pack(key), pack(item)] for key, item in value.items()]}
    if isinstance(value, Prior):
        return {"prior": describe_part(value)}
    if isinstance(value, Method):
        options = {name: pack(option) for name, option in options_of(value).items()}
        ours = is_public(type(value)) or getattr(value, "exported", False)
        return {"method": {"name": type(value).__name__, "exported": ours, "options": options}}
    raise MethodError(
        f"A {type(value).__name__} among the method's options or extras cannot be stored, since a "
        "file holds no code. Give numbers, text, arrays, lists and dicts."
    )


def unpack(value: Any) -> Any:
    """Invert `pack`."""
    if isinstance(value, list):
        return [unpack(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    return _UNPACKERS[kind](content)


def _pack_array(array: np.ndarray) -> Any:
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind in "mM":
        return {"times": {"type": array.dtype.name, "ticks": array.astype(np.int64)}}
    items = [pack(item) for item in array.flat]
    return {"items": {"text": array.dtype.kind == "U", "shape": list(array.shape), "flat": items}}


def _unpack_items(content: dict[str, Any]) -> np.ndarray:
    array = np.fromiter(unpack(content["flat"]), object).reshape(content["shape"])
    return array.astype(str) if content["text"] else array


def _pack_variable(name: Any, variable: xr.DataArray) -> dict[str, Any]:
    return {
        "name": pack(name),
        "dimensions": pack(list(variable.dims)),
        "values": pack(variable.values),
        "attributes": _pack_attributes(variable.attrs),
    }


def _pack_attributes(attributes: Mapping) -> Any:
    """Keep an attribute that is not plain data, such as a date, as its text."""
    kept = {}
    for key, value in attributes.items():
        try:
            pack(value)
        except MethodError:
            value = str(value)
        kept[key] = value
    return pack(kept)


def _unpack_dataset(content: dict[str, Any]) -> xr.Dataset:
    keys = ("dimensions", "values", "attributes")
    variables, coordinates = (
        {unpack(item["name"]): tuple(unpack(item[key]) for key in keys) for item in content[part]}
        for part in ("variables", "coordinates")
    )
    return xr.Dataset(variables, coordinates, unpack(content["attributes"]))


def _unpack_method(content: dict[str, Any]) -> Method:
    name, exported = content["name"], content["exported"]
    options = {key: unpack(option) for key, option in content["options"].items()}
    kind: Any = public_class(name) if exported else None
    if kind and issubclass(kind, Method) and set(options) <= {f.name for f in fields(kind)}:
        return kind(**options)
    return type(name, (AbsentMethod,), {"exported": exported})(options)


_UNPACKERS: dict[str, Any] = {
    "tuple": lambda items: tuple(unpack(items)),
    "mapping": lambda pairs: dict(unpack(pairs)),
    "times": lambda content: content["ticks"].astype(content["type"]),
    "items": _unpack_items,
    "dataset": _unpack_dataset,
    "prior": lambda table: declare_part(Entry(table), Prior),
    "method": _unpack_method,
}
