"""Models as TOML files."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from bayesdyn.errors import ModelError
from bayesdyn.io.atomic import replacing
from bayesdyn.io.formats.decoding import decode_text
from bayesdyn.io.models.declaring import declare
from bayesdyn.io.models.describing import describe
from bayesdyn.structure.model import Model

MAX_BYTES = 100 * 10**6  # TOML is parsed whole and in pure Python, so larger files are too slow

# What people type that TOML forbids, as seen on the line that failed to parse.
_TYPOS = (
    (r"[“”„‘’]", 'Use straight quotes ("), not those of a word processor.'),
    (r"[\xa0\u2000-\u200b\u202f\u3000\ufeff]", "Replace the no-break or invisible space."),
    (r"[−–]\s*\d", "Write a minus sign as a hyphen (-)."),
    (r"=\s*[-+]?\d+,\d", "Write numbers with a decimal point, and no comma between thousands."),
    (r"\d[dD][-+]?\d", "Write an exponent with e, as in 1.5e3."),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "Put a digit on each side of a decimal point, as in 0.5."),
    (r"=\s*[-+]?[\d.]+\s*[*/^]", "Nothing is evaluated here: write the resulting number."),
    (r"=\s*(?!true|false|inf|nan)[A-Za-z]", 'Put a name in quotes, as in k = "k1".'),
    (r"^[^=\[\]{}#]+$", "Start a title or a remark with #."),
)

# Advice that was written for Python, as it applies to a file.
_REWORDED = (
    (r"with graph\.add_node\(.*, mass=\.\.\.\)", "under [nodes]"),
    (r"The graph is empty\.", "The file declares no structure."),
    (r", or name its code page, as in encoding='cp1251'", ""),
    (r"(is '[-+]?\.?\d[\d.,eE+-]*'), which is not in.*", r"\1. Write a number without quotes."),
    (r"Model\(parameters=\{name: prior\}\)|\bparameters=", "[parameters]"),
)


def read_model(path: str | os.PathLike[str]) -> Model:
    """Read a model from a TOML file.

    The file is data: nothing in it is evaluated. If it names an `Element` subclass of your own,
    define or import that class first.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    Model

    Raises
    ------
    ModelError
        The message starts with the path, and names the line or the key at fault.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"read_model takes a file's path, not {type(path).__name__}.")
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        return declare(_parse(data), folder=Path(path).expanduser().parent)
    except ModelError as error:
        raise ModelError(f"{path}: {_in_file_terms(str(error))}") from None
    except OSError as error:
        raise ModelError(f"{path}: Cannot read the file: {error.strerror or error}.") from error
    except RecursionError:
        raise ModelError(f"{path}: Lists or tables are nested too deeply to be a model.") from None


def write_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model as a TOML file, from which `read_model` makes the same model.

    Parameters
    ----------
    model : Model
    path : str or path-like
        The file. One that exists is replaced only once the new one is whole.
    """
    if not isinstance(model, Model):
        raise ModelError(
            f"write_model takes a bd.Model and then a path, not {type(model).__name__}. "
            "A bd.Simulator is code, which a model file cannot hold."
        )
    try:
        data = tomli_w.dumps(_arrays_to_lists(describe(model))).encode()
    except UnicodeEncodeError:
        raise ModelError("A name in the model is not valid Unicode text. Rename it.") from None
    _check_size(data)
    with replacing(path) as temporary:
        temporary.write_bytes(data)


def _in_file_terms(message: str) -> str:
    for pattern, replacement in _REWORDED:
        message = re.sub(pattern, replacement, message)
    return message


def _check_size(data: bytes) -> None:
    if len(data) > MAX_BYTES:
        raise ModelError(
            f"A model file may take {MAX_BYTES // 10**6} MB at most. Reduce the model first."
        )


def _parse(data: bytes) -> dict[str, Any]:
    _check_size(data)
    # A saved fit, a workbook or a MATLAB file, given in the model's place.
    if data.startswith((b"\x89HDF", b"PK\x03", b"MATLAB")):
        raise ModelError("This is a binary file, not a model file in TOML.")
    text = decode_text(data, error=ModelError).rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n") if found else text.rstrip().split("\n")
        line = lines[int(found[1]) - 1 if found else -1][:400]
        unquoted = re.sub(r'"[^"]*"|#.*', '""', line)
        hint = next((hint for pattern, hint in _TYPOS if re.search(pattern, unquoted)), "")
        raise ModelError(
            f"This is not valid TOML: {error}: {line[:100]!r}. {hint}".strip()
        ) from None


def _arrays_to_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _arrays_to_lists(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_arrays_to_lists(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value
