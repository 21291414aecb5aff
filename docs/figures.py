"""Run the gallery's examples, and save each one's ``figure`` beside it."""

import contextlib
import runpy
import sys
import tempfile
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parent / "examples"

if __name__ == "__main__":
    for script in sorted(EXAMPLES.glob("*.py")):
        if script.stem in sys.argv[1:] or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                figure = runpy.run_path(str(script))["figure"]
            figure.savefig(script.with_suffix(".png"), dpi=90)
