"""``bayesdyn fatigue``."""

from argparse import Namespace

from bayesdyn.cli.inputs import load_fit
from bayesdyn.cli.outcome import Outcome
from bayesdyn.cli.tables import aligned
from bayesdyn.io.models.files import read_model


def run(options: Namespace) -> Outcome:
    """Give the damage-equivalent ranges of a saved fit's sensors, or of another model file's."""
    fit = load_fit(options.fit)
    sensors = (read_model(options.model) if options.model else fit.model).sensors
    table = fit.fatigue(sensors, options.slope, cycles=options.cycles)
    return Outcome([aligned(table)], {"ranges": table.to_dict("index")})
