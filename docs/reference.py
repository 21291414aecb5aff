"""Rewrite reference.md and the package's stub from the exports: ``python docs/reference.py``."""

import inspect
from pathlib import Path

import bayesdyn as bd

ROOT = Path(__file__).parents[1]
OPENING = """# Reference

Every public name, as `bd.<name>`. `help(bd.<name>)` describes each argument. This page is
written by `python docs/reference.py`.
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
    "[Records](reading-files.md) and [model files](model-files.md)": ("io.",),
    "[Running a model](models.md#running-a-model-forwards)": ("dynamics.", "reports.shapes"),
    "[Fitting](fitting.md)": ("",),
    "Methods": (),
}


def is_method(item):
    return isinstance(item, type) and hasattr(item, "run")


def signature(item):
    if isinstance(item, type) and (issubclass(item, Exception) or item in (bd.Fit, bd.Element)):
        return ""
    shown = [
        argument.replace(annotation=argument.empty)
        for argument in inspect.signature(item).parameters.values()
        if argument.name != "self"
    ]
    return str(inspect.Signature(shown)).replace(repr(bd.Laplace()), "Laplace()")


def row(name, item):
    summary = " ".join(inspect.getdoc(item).split("\n\n")[0].replace("``", "`").split())
    return f"| `{name}{signature(item) if callable(item) else ''}` | {summary} |"


def page():
    sections = {title: [] for title in SECTIONS}
    for name, home in bd._HOMES.items():
        item = getattr(bd, name)
        title = next(title for title, homes in SECTIONS.items() if home.startswith(homes))
        sections["Methods" if is_method(item) else title].append(row(name, item))
    tables = (
        f"\n## {title}\n\n| name | is |\n|---|---|\n" + "".join(f"{line}\n" for line in rows)
        for title, rows in sections.items()
    )
    return OPENING + "".join(tables)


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
