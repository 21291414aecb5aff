"""A folder imports only from those before it, and every public name exists."""

import ast
import subprocess
import sys
from pathlib import Path

import bayesdyn as bd

PACKAGE = Path(bd.__file__).parent
ORDER = ["structure", "io", "kernels", "compiler", "results", "sequential", "batch", "campaigns"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_import_order():
    wrong = []
    for rank, folder in enumerate(ORDER):
        banned = ORDER[rank + 1 :] + (["structure"] if folder == "kernels" else [])
        for path in (PACKAGE / folder).rglob("*.py"):
            prefixes = tuple(f"bayesdyn.{other}." for other in banned)
            wrong += [(path.name, name) for name in imported(path) if name.startswith(prefixes)]
    assert wrong == []


def test_every_public_name_is_documented():
    assert [name for name in bd.__all__ if not getattr(bd, name).__doc__] == []


def test_declaring_loads_no_heavy_library():
    code = (
        "import sys, bayesdyn as bd; bd.Model(bd.shear_frame(2, 1, 9)); bd.infer, bd.NUTS;"
        "print([m for m in ('pymc', 'arviz', 'matplotlib', 'pytensor') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
