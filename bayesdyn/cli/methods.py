"""Methods by their lower-case names, as in ``ukf:passes=3``; and the command that lists them."""

import inspect
import re
import tomllib
from argparse import Namespace
from dataclasses import MISSING, fields
from typing import Any

from bayesdyn.cli.outcome import Outcome
from bayesdyn.errors import BayesdynError, MethodError, suggest
from bayesdyn.estimation.method import Method
from bayesdyn.io.public import method_names, public_class

_WORDS = {"true": True, "false": False, "none": None}


def run(options: Namespace) -> Outcome:
    """List the methods, or describe one."""
    if options.name:
        kind = method_class(options.name)
        defaults = [
            f"{f.name}={'(required)' if f.default is MISSING else str(f.default).lower()}"
            for f in fields(kind)
        ]
        usage = f"--method {kind.__name__.lower()}:{','.join(defaults)}"
        return Outcome([usage.rstrip(":"), inspect.getdoc(kind) or ""])
    kinds = filter(None, map(public_class, method_names()))
    lines = [f"{k.__name__.lower():<19}{(k.__doc__ or ' ').splitlines()[0]}" for k in kinds]
    return Outcome(["\n".join(lines)])


def method_class(name: str) -> Any:
    """Find an exported method, whatever the case, hyphens and underscores of its name."""
    known = {exported.lower(): exported for exported in method_names()}
    kind = public_class(known.get(re.sub(r"[-_\s]", "", name).lower(), ""))
    if kind is None or not issubclass(kind, Method):
        raise MethodError(
            f"There is no method {name!r}. {suggest(name, known)} `bayesdyn methods` lists them."
        )
    return kind


def parse_method(text: str, seed: int | None = None) -> Method:
    """Make the method that ``NAME`` or ``NAME:OPTION=VALUE,...`` describes."""
    name, _, listed = text.partition(":")
    options = {}
    for item in _split(listed):
        key, equals, value = item.partition("=")
        if not equals:
            raise MethodError(f"In --method {text}: expected OPTION=VALUE, not {item!r}.")
        options[key.strip().replace("-", "_")] = _value(value.strip())
    return _build(name, options, seed)


def _build(name: str, options: dict[str, Any], seed: int | None) -> Method:
    kind = method_class(name)
    known = {field.name: field for field in fields(kind)}
    for key in options.keys() - known.keys():
        raise MethodError(f"{name} has no option {key!r}. {suggest(key, known)}")
    for key, value in options.items():
        if isinstance(known[key].default, bool) and not isinstance(value, bool):
            raise MethodError(f"The option {key} of {name} is true or false, not {value!r}.")
        if key == "seed" and value is not None and not (type(value) is int and value >= 0):
            raise MethodError(f"The seed of {name} is a whole number from 0, not {value!r}.")
    required = [key for key, f in known.items() if f.default is f.default_factory is MISSING]
    if missing := [key for key in required if key not in options]:
        raise MethodError(f"{name} needs {' and '.join(missing)}. See `bayesdyn methods {name}`.")
    if seed is not None and "seed" in known:
        options = {"seed": seed, **options}
    if isinstance(inner := options.get("method"), dict):
        options["method"] = _build(str(inner.pop("type", "")), inner, seed)
    elif inner is not None:
        options["method"] = parse_method(str(inner), seed)
    try:
        return kind(**options)
    except BayesdynError:
        raise
    except (TypeError, ValueError) as error:
        raise MethodError(f"{name}: {error}. See `bayesdyn methods {name}`.") from None


def _split(text: str) -> list[str]:
    """Split at the commas that lie outside brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(r"\"[^\"]*\"|'[^']*'|.", text):
        depth += (token in "[{") - (token in "]}")
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return [item for item in items if item.strip()]


def _value(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError as error:
        if text.startswith(("[", "{")):
            raise MethodError(f"Cannot read {text} as a TOML list or table: {error}.") from None
    try:
        return float(text)
    except ValueError:
        return text
