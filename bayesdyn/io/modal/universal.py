"""Measured modes as data sets 55 of a universal file, through pyuff.

The format knows a sensor by a node's number and a direction, such as ``12+Z``. Any other name
is kept as the title of a trace line (data set 82) through a node of its own.
"""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.guards import optional_library, reporting_damage
from bayesdyn.io.modal.arrays import modal_dataset

AXES = ("X", "Y", "Z", "RX", "RY", "RZ")
NORMAL, COMPLEX = 2, (3, 7)  # analysis types
TITLE = "sensor "  # of a trace line that names one


def is_universal(text: str) -> bool:
    """Tell whether text holds data at nodes."""
    return bool(re.search(r"^ +-1 *\r?\n +55\b", text, re.MULTILINE))


def universal_text(data: xr.Dataset) -> str:
    """Return the file. It has six digits, and no place for the shapes' sds."""
    names = data["sensor"].values.tolist() if "shape" in data else []
    parsed = [re.fullmatch(r"([1-9]\d{0,8})\+(R?[XYZ])", name) for name in names]
    places = [(int(found[1]), AXES.index(found[2])) for found in parsed if found]
    sets: list[dict[str, Any]] = []
    if len(places) < len(names):
        places = [(row + 1, 0) for row in range(len(names))]
        for row, name in enumerate(names, start=1):
            if len(f"{TITLE}{name}".encode()) > 80 or name != name.strip():
                raise RecordError(
                    f"A universal file cannot hold the name {name!r}. Use .csv or .nc."
                )
            sets.append(
                {"type": 82, "trace_num": row, "id": TITLE + name, "nodes": np.array([row])}
            )
    nodes = sorted({node for node, _ in places}) or [1]
    width = 6 if any(axis > 2 for _, axis in places) else 3
    for mode in range(data.sizes["mode"]):
        own, values = data.isel(mode=mode), np.zeros((width, len(nodes)))
        for row, (node, axis) in enumerate(places):
            values[axis, nodes.index(node)] = own["shape"].values[row]
        sds = (f"{n}={float(own[n]):.6g}" for n in ("frequency_sd", "damping_sd") if n in own)
        sets.append(
            {"type": 55, "id1": f"mode {mode + 1}", "id2": " ".join(sds) or "NONE"}
            | {"analysis_type": NORMAL, "data_ch": 1 + width // 3, "spec_data_type": 8}
            | {"load_case": 1, "mode_n": mode + 1, "freq": float(own["frequency"])}
            | {"modal_damp_vis": float(np.nan_to_num(own.get("damping", 0.0)))}
            | {"node_nums": nodes, **{f"r{i + 1}": row for i, row in enumerate(values)}}
        )
    pyuff = optional_library("pyuff", "a universal file")
    with TemporaryDirectory() as folder:
        file = pyuff.UFF(str(Path(folder, "modes.uff")))
        (getattr(file, "write_datasets", None) or file.write_sets)(sets, "overwrite")
        return Path(folder, "modes.uff").read_text("utf-8")


def read_universal(text: str) -> xr.Dataset:
    """Read the normal or complex modes. A direction that is zero in every mode was not measured."""
    sets = _data_sets(text)
    modes = [s for s in sets if s["type"] == 55 and s["analysis_type"] in (NORMAL, *COMPLEX)]
    if not modes:
        raise RecordError("The universal file's data at nodes are not modes.")
    titles = {
        f"{int(s['nodes'][0])}+X": s["id"].strip()[len(TITLE) :]
        for s in sets
        if s["type"] == 82 and s["id"].startswith(TITLE)
    }
    shape: dict[str, np.ndarray] = {}
    for column, mode in enumerate(modes):
        for axis, label in enumerate(AXES[: mode["n_data_per_node"]]):
            for node, value in zip(mode["node_nums"], mode[f"r{axis + 1}"], strict=True):
                row = shape.setdefault(f"{node}+{label}", np.full(len(modes), np.nan + 0j))
                row[column] = value
    kept = {n: row for n, row in shape.items() if n in titles or np.any(np.abs(row) > 0)}
    order = sorted(kept, key=lambda name: int(name.partition("+")[0]))
    frequency, damping = np.array([_pole(mode) for mode in modes]).T
    sds = {name: _stated(modes, name) for name in ("frequency_sd", "damping_sd")}
    return modal_dataset(
        frequency,
        {titles.get(name, name): kept[name] for name in order} or None,
        np.where(damping > 0, damping, np.nan) if damping.any() else None,
        **sds,
    )


def _data_sets(text: str) -> list[dict[str, Any]]:
    lines = [line.rstrip() for line in text.rstrip(" \t\r\n\x1a").splitlines()]
    marks = [row for row, line in enumerate(lines) if line == "    -1"]
    if len(marks) % 2 or not marks or marks[-1] != len(lines) - 1:
        raise RecordError("The file is cut short: its last data set is not closed. Copy it again.")
    pyuff, sets = optional_library("pyuff", "a universal file"), []
    with TemporaryDirectory() as folder:
        for number, (start, stop) in enumerate(zip(marks[::2], marks[1::2], strict=True), start=1):
            if lines[start + 1].split()[:1] in (["55"], ["82"]):
                copy = Path(folder, f"{number}.uff")
                copy.write_text("\n".join(lines[start : stop + 1]) + "\n", "utf-8")
                with reporting_damage(f"data set {number}"):
                    file = pyuff.UFF(str(copy))
                    sets.append((getattr(file, "read_datasets", None) or file.read_sets)(0))
    return sets


def _pole(mode: dict[str, Any]) -> tuple[float, float]:
    if mode["analysis_type"] == NORMAL:
        return mode["freq"], mode["modal_damp_vis"]
    size = abs(mode["eig"])  # in rad/s
    return size / (2 * np.pi), abs(mode["eig"].real) / size if size else 0.0


def _stated(modes: list[dict[str, Any]], name: str) -> list[float] | None:
    found = [re.search(rf"\b{name}=([\d.]+(e[+-]\d+)?)", mode["id2"]) for mode in modes]
    return [float(f[1]) if f else np.nan for f in found] if any(found) else None
