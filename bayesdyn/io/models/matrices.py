"""The tables of a model file that give its mechanics as matrices."""

import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.guards import check_samples
from bayesdyn.io.models.entries import Entry
from bayesdyn.structure.layout import Basis, Edge, Layout
from bayesdyn.structure.matrices import read_matrices
from bayesdyn.structure.quantities import Frozen

MAX_ROWS = 5_000_000  # even an empty sparse matrix takes memory for each row


def layout_of_matrices(entry: Entry, folder: Path | None) -> Layout:
    """Read the arguments of `Model.from_matrices`; `folder` holds any files that they name."""

    def matrix_or_sum(item: Entry) -> Any:
        parts = item.value if isinstance(item.value, list) else [item.value]
        if parts and isinstance(parts[0], dict) and parts[0].keys() & {"factor", "matrix"}:
            return list(_terms(item, folder))
        return _matrix(item, folder)

    table = entry.table(["M", "C", "K", "influence"])
    matrices = (_matrix(entry["M"], folder), matrix_or_sum(table["C"]) if "C" in table else None)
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


def _terms(entry: Entry, folder: Path | None, size: int | None = None) -> tuple:
    terms = []
    for term in entry.items():
        term.table(["factor", "matrix"])
        terms.append((term["factor"].value, _matrix(term["matrix"], folder, size, size)))
    return tuple(terms)


def _matrix(entry: Entry, folder: Path | None, *shape: int | None) -> Any:
    shape = (*shape, None, None)[:2]
    if not isinstance(entry.value, dict):
        return entry.array(*shape)
    if "file" in entry.value and folder is not None:
        return _from_file(entry.table(["file"])["file"], folder)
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


def _from_file(entry: Entry, folder: Path) -> Any:
    from scipy.io import mminfo, mmread

    with entry.locating_errors():
        path = (folder / entry.text()).resolve()
    # A model file from someone else must not be able to read this machine's other files.
    if not path.is_relative_to(folder.resolve()) or not path.is_file():
        raise entry.error(f"There is no file {entry.value!r} in the model file's folder, or below.")
    try:
        rows, columns, entries, *_ = mminfo(path)
        if max(rows, columns) > MAX_ROWS:
            raise ValueError(f"it has more than {MAX_ROWS:,} rows")
        check_samples(entries)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*spmatrix")  # either kind of sparse result serves
            return mmread(path)
    except (ValueError, OverflowError, OSError, RecordError) as error:
        raise entry.error(f"Cannot read {entry.value!r} as Matrix Market: {error}") from None
