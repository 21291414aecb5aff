"""``bayesdyn modes``."""

from argparse import Namespace

import pandas as pd

from bayesdyn.cli.inputs import model_and_values
from bayesdyn.cli.outcome import Outcome
from bayesdyn.cli.tables import aligned
from bayesdyn.dynamics.modes import Modes, modes


def run(options: Namespace) -> Outcome:
    """Give the modes of small vibration about rest."""
    found = modes(*model_and_values(options))
    text = [modes_text(found)]
    if options.shapes and len(found.frequency):
        numbers = pd.RangeIndex(1, len(found.frequency) + 1, name="mode")
        text.append(aligned(pd.DataFrame(found.shape, list(map(str, found.nodes)), numbers)))
    return Outcome(text, vars(found))


def modes_text(found: Modes, most: int | None = None) -> str:
    """Return a table of the lowest frequencies and their damping."""
    if not len(found.frequency):
        return "The model has no masses, so it has no modes."
    table = pd.DataFrame({"frequency (Hz)": found.frequency, "damping (%)": 100 * found.damping})
    table.index += 1
    return aligned(table.rename_axis(columns="mode")[:most])
