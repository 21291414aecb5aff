"""Figures as the files that ``--out`` names."""

from pathlib import Path
from typing import TYPE_CHECKING

from bayesdyn.io.atomic import WriteError, check_writable, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 130  # as in the report


def check_image_path(path: Path) -> None:
    """Refuse, before any long work, a path that no figure can be written to."""
    from matplotlib.backend_bases import FigureCanvasBase

    formats = FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats or not path.parent.is_dir():
        raise WriteError(f"{path}: Give --out a .png, .pdf or .svg file in a folder that exists.")
    check_writable(path)


def write_image(figure: "Figure", path: Path) -> None:
    """Write a figure in the format of the path's suffix, and close it."""
    import matplotlib.pyplot as plt

    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=DPI)
    plt.close(figure)
