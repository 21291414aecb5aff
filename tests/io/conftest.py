import os
from pathlib import Path

import pytest


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file whose name says nothing of its format."""

    def save(content, encoding="utf-8"):
        path = tmp_path / "sample.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.fixture
def public_data():
    checkout = Path(__file__).resolve().parents[2]
    folder = Path(os.environ.get("BAYESDYN_DATA", checkout.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the public data is not at {folder}; set BAYESDYN_DATA to its folder")
    return folder
