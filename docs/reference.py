"""Rewrite reference.md and the package's stub from the exports: ``python docs/reference.py``."""

import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

import bayesdyn as bd
from bayesdyn.structure.inputs import Input

ROOT = Path(__file__).parents[1]
OPENING = """# Reference

Every public name, as `bd.<name>`. `python docs/reference.py` writes this page from the docstrings.
"""
# Each heading takes the exports that remain of the modules that start so.
SECTIONS = {
    "[Models](models.md)": (
        "structure.model",
        "structure.simulator",
        "structure.builders",
        "structure.frames",
    ),
    "[Elements and damping](models.md#elements)": ("structure.el", "structure.hy", "structure.da"),
    "[Sensors, inputs and priors](models.md#sensors)": ("structure.",),
    "Errors": ("errors",),
    "[Records](records.md) and [model files](model-files.md)": ("io.",),
    "[Running a model](models.md#running-a-model-forwards)": ("dynamics.", "reports.shapes"),
    "[Fitting](fitting.md)": ("",),
    "Methods": (),
}
# The classes whose own members are listed too.
WITH_MEMBERS = (bd.Model, bd.Fit, bd.ModalData)
INTERNAL = ("_", "method_findings", "is_steady", "uses", "implicit_names", "check_", "point_of")


def is_method(item):
    return isinstance(item, type) and hasattr(item, "run")


def signature(item):
    if isinstance(item, type) and (issubclass(item, Exception) or item in (bd.Fit, bd.Element)):
        return ""
    shown = [
        argument.replace(annotation=argument.empty)
        for argument in inspect.signature(item).parameters.values()
        if argument.name not in ("self", "cls")
    ]
    return str(inspect.Signature(shown)).replace(repr(bd.Laplace()), "Laplace()")


def fields(title, body):
    """Turn one section of a NumPy docstring into Markdown."""
    if title == "Examples":
        return f"```pycon\n{body}\n```"
    if title == "Notes":
        return body
    lines = [f"{title}:", ""]
    for head, text in re.findall(r"^(\S.*)((?:\n .*)*)", body, re.MULTILINE):
        name, _, kind = head.partition(" : ")
        kind = f" ({kind})" if kind else ""
        lines.append(f"- `{name}`{kind}. {' '.join(text.split())}".rstrip())
    return "\n".join(lines)


def entry(name, item, level=3):
    """Return a heading, the signature and the whole docstring."""
    opening, *rest = re.split(r"\n\n(\w+)\n-{3,}\n", inspect.getdoc(item).replace("``", "`"))
    parts = [f"{'#' * level} {name}"]
    if callable(item) and signature(item):
        call = textwrap.fill(name + signature(item), 88, subsequent_indent="    ")
        parts.append(f"```text\n{call}\n```")
    parts += [opening, *map(fields, rest[::2], rest[1::2])]
    for member, value in vars(item).items() if item in WITH_MEMBERS else ():
        value = getattr(value, "__func__", value)
        is_code = inspect.isfunction(value) or isinstance(value, property | cached_property)
        if is_code and not member.startswith(INTERNAL) and inspect.getdoc(value):
            parts.append(entry(f"{name}.{member}", value, level + 1))
    return "\n\n".join(parts)


def page():
    sections = {title: [] for title in SECTIONS}
    for name, home in bd._HOMES.items():
        item = getattr(bd, name)
        title = next(title for title, homes in SECTIONS.items() if home.startswith(homes))
        if item is bd.Force:  # its options, and the other inputs', are described by their base
            sections[title].append(entry("Input", Input))
        sections["Methods" if is_method(item) else title].append(entry(name, item))
    parts = (part for title, entries in sections.items() for part in (f"## {title}", *entries))
    return OPENING + "".join(f"\n{part}\n" for part in parts)


def stub():
    """The exports load lazily, so editors and type checkers need them spelled out."""
    imports = sorted((home, name) for name, home in bd._HOMES.items())
    lines = [f"from bayesdyn.{home} import {name} as {name}\n" for home, name in imports]
    heading = "# Written by docs/reference.py, for editors and type checkers.\n"
    rest = "\n__all__: list[str]\n__version__: str\n_HOMES: dict[str, str]\n"
    rest += "_DECLARATIONS: dict[str, str]\n_METHODS: dict[str, str]\n"
    return heading + "".join(lines) + rest


FILES = {ROOT / "docs" / "reference.md": page, ROOT / "bayesdyn" / "__init__.pyi": stub}

if __name__ == "__main__":
    for path, make in FILES.items():
        path.write_text(make(), encoding="utf-8")
