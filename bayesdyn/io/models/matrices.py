"""The tables of a model file that give its mechanics as matrices."""

from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.matrix_files import MAX_ROWS, Matrix, read_matrix
from bayesdyn.io.models.entries import Entry
from bayesdyn.structure.layout import Basis, Edge, Layout
from bayesdyn.structure.matrices import read_matrices
from bayesdyn.structure.quantities import Frozen

Files = Mapping[str, Any]  # each file's matrix, by the name that the model file gives it
_FILE_KEYS = ["file", "decimal", "encoding"]
_SUPPORT = 1e36  # the stiffness that Abaqus writes on the diagonal of a fixed degree of freedom


def layout_of_matrices(entry: Entry, folder: Path | None) -> Layout:
    """Read the arguments of `Model.from_matrices`; `folder` holds any files that they name."""
    table = entry.table(["M", "C", "K", "influence"])
    files = None if folder is None else _read_files(table.values(), folder)

    def matrix_or_sum(item: Entry) -> Any:
        return list(_terms(item, files)) if _is_sum(item) else _matrix(item, files)

    matrices = (_matrix(entry["M"], files), matrix_or_sum(table["C"]) if "C" in table else None)
    stiffness = matrix_or_sum(entry["K"])
    influence = table["influence"].array(None) if "influence" in table else None
    with entry.locating_errors():
        return read_matrices(*matrices, stiffness, influence)


def layout_in_basis(
    entry: Entry, masses: Mapping[Hashable, Any], edges: list[Edge], driven: list[Hashable]
) -> Layout:
    """Read a basis, which is how a model from matrices or a reduced one is written."""
    vectors, sums = ("participation", "influence"), ("stiffness", "damping")
    table = entry.table(["coordinates", "nodes", "shapes", "mass", "found_at", *vectors, *sums])
    rows = {item.node(): row for row, item in enumerate(entry["nodes"].items())}
    shapes = _matrix(entry["shapes"], None, len(rows))
    size, total = len(masses), shapes.shape[1]
    if not 0 < size <= total:
        raise entry.error(f"There are {size} coordinates, and shapes for {total}.")
    stiffness, damping = (_terms(table[k], None, total) if k in table else () for k in sums)
    found_at = table["found_at"].table() if "found_at" in table else {}
    basis = Basis(
        rows=Frozen(rows),
        shapes=shapes,
        participation=entry["participation"].array(size),
        influence=entry["influence"].array(len(rows)),
        stiffness=stiffness,
        damping=damping,
        mass=_matrix(table["mass"], None, size, size) if "mass" in table else None,
        found_at=Frozen({name: float(item.array()) for name, item in found_at.items()}),
    )
    layout = Layout(Frozen(masses), tuple(edges), tuple(n for n in driven if n not in rows), basis)
    for edge in edges:
        for node in (edge.tail, edge.head):
            layout.require_node(node, f"The edge {edge.label!r}")
    return layout


def _is_sum(item: Entry) -> bool:
    parts = item.value if isinstance(item.value, list) else [item.value]
    return bool(parts and isinstance(parts[0], dict) and parts[0].keys() & {"factor", "matrix"})


def _terms(entry: Entry, files: Files | None, size: int | None = None) -> tuple:
    terms = []
    for term in entry.items():
        term.table(["factor", "matrix"])
        terms.append((term["factor"].value, _matrix(term["matrix"], files, size, size)))
    return tuple(terms)


def _matrix(entry: Entry, files: Files | None, *shape: int | None) -> Any:
    shape = (*shape, None, None)[:2]
    if not isinstance(entry.value, dict):
        return entry.array(*shape)
    if "file" in entry.value and files is not None:
        return files[entry["file"].text()]
    entry.table(["shape", "rows", "columns", "values"])
    stated, values = _indices(entry["shape"], 2), entry["values"].array(None)
    if any(wanted not in (None, found) for wanted, found in zip(shape, stated, strict=True)):
        raise entry.error(f"The shape {stated.tolist()} does not fit the model's other tables.")
    places = tuple(_indices(entry[key], len(values)) for key in ("rows", "columns"))
    with entry.locating_errors():
        return sparse.csr_array((values, places), tuple(stated))


def _indices(entry: Entry, count: int) -> np.ndarray:
    values = entry.array(count)
    if not np.all((values % 1 == 0) & (values >= 0) & (values <= MAX_ROWS)):
        raise entry.error(f"Expected whole numbers from 0 to {MAX_ROWS:,}.")
    return values.astype(int)


def _read_files(items: Iterable[Entry], folder: Path) -> Files:
    """Read every file that these entries name, and put those from Abaqus on the same rows."""
    found = {}
    for item in items:
        for part in (term["matrix"] for term in item.items()) if _is_sum(item) else [item]:
            if isinstance(part.value, dict) and "file" in part.value:
                found[part["file"].text()] = _read_file(part, folder)
    listed = [matrix for matrix in found.values() if matrix.labels]
    labels = {label for matrix in listed for label in matrix.labels or ()}
    if len({len(label) for label in labels}) == 1 == len(min(labels, default=())):
        labels = {(row,) for row in range(1, max(labels)[0] + 1)}  # rows keep their numbers
    for matrix in listed:
        labels -= {
            (matrix.labels or [])[i] for i in np.flatnonzero(matrix.values.diagonal() >= _SUPPORT)
        }
    rows = {label: row for row, label in enumerate(sorted(labels, key=lambda v: (v[0] < 0, v)))}
    return {name: _on_rows(matrix, rows) for name, matrix in found.items()}


def _on_rows(matrix: Matrix, rows: dict[tuple[int, ...], int]) -> Any:
    if matrix.labels is None:
        return matrix.values
    places = np.array([rows.get(label, -1) for label in matrix.labels])
    own = np.flatnonzero(places >= 0)
    chosen = sparse.csr_array((np.ones(len(own)), (places[own], own)), (len(rows), len(places)))
    return chosen @ matrix.values @ chosen.T


def _read_file(entry: Entry, folder: Path) -> Matrix:
    stated = {key: item.text() for key, item in entry.table(_FILE_KEYS).items()}
    if stated.get("decimal", ".") not in (".", ","):
        raise entry["decimal"].error("Expected '.' or ','.")
    entry, name = entry["file"], stated.pop("file")
    with entry.locating_errors():
        path = (folder / name).resolve()
    # A model file from someone else must not be able to read this machine's other files.
    if not path.is_relative_to(folder.resolve()) or not path.is_file():
        raise entry.error(f"There is no file {name!r} in the model file's folder, or below.")
    try:
        return read_matrix(path, **stated)
    except (OSError, RecordError) as error:
        raise entry.error(
            f"Cannot read {name!r} as Matrix Market or another matrix: {error}"
        ) from None
