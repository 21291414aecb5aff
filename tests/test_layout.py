"""A folder imports only from those before it, no files import each other, and names are whole."""

import ast
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import bayesdyn as bd

PACKAGE = Path(bd.__file__).parent
ORDER = [
    *("errors", "limits", "progress", "stacks", "threads", "structure", "io", "kernels"),
    *("codegen", "dynamics"),
    *("likelihoods", "estimation", "diagnostics", "results", "reports", "sequential", "batch"),
    *("modal", "inference", "loading", "workflows", "demo", "cli"),
]
OFFERED = ("reports.", "sequential.recursive.method")  # by Fit, inside a method
# Kernels take only arrays, and generated code knows no mechanics.
UNKNOWN_TO = {"kernels": ("structure", "io"), "codegen": ("structure.model", "structure.layout")}


def imports(tree, lazy=False):
    """Yield each imported name, and whether the import lies in a function."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from ((f"{node.module}.{alias.name}", lazy) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, lazy) for alias in node.names)
        else:
            yield from imports(node, lazy or isinstance(node, ast.FunctionDef))


@pytest.fixture(scope="module")
def graph():
    """Return which module imports which, but for the methods by which a Fit offers its reports."""
    paths = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
        if path != PACKAGE / "__init__.py"
    }
    found = nx.DiGraph({module: [] for module in paths})
    for module, path in paths.items():
        for name, lazy in imports(ast.parse(path.read_text("utf-8"))):
            package, _, name = name.partition(".")
            target = name if name in paths else name.rpartition(".")[0]
            offered = lazy and module == "results.fit" and target.startswith(OFFERED)
            if package == "bayesdyn" and target in paths and not offered:
                found.add_edge(module, target)
    return found


def rank(module):
    return ORDER.index(module.partition(".")[0])


def test_import_order(graph):
    assert {rank(module) for module in graph} == set(range(len(ORDER)))
    assert graph.has_edge("batch.laplace", "results.fit")
    assert [(a, b) for a, b in graph.edges if rank(b) > rank(a)] == []
    assert [
        (a, b) for a, b in graph.edges if b.startswith(UNKNOWN_TO.get(ORDER[rank(a)], ()))
    ] == []


def test_no_files_import_each_other(graph):
    assert [files for files in nx.strongly_connected_components(graph) if len(files) > 1] == []


def test_every_public_name_is_documented():
    assert [name for name in bd.__all__ if not getattr(bd, name).__doc__] == []


def test_declaring_loads_no_heavy_library():
    code = (
        "import sys, bayesdyn as bd; bd.Model(bd.shear_frame(2, 1, 9)); bd.infer, bd.NUTS;"
        "print([m for m in ('pymc', 'arviz', 'matplotlib', 'pytensor') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
