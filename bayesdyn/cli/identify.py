"""``bayesdyn identify``."""

from argparse import Namespace
from dataclasses import asdict

import pandas as pd

from bayesdyn.cli.flags import reword_as_flags
from bayesdyn.cli.images import check_image_path, write_image
from bayesdyn.cli.inputs import read_records, select_rows
from bayesdyn.cli.outcome import Outcome, show_progress
from bayesdyn.cli.tables import aligned
from bayesdyn.errors import BayesdynError
from bayesdyn.io.atomic import check_writable
from bayesdyn.modal.identify import identify_modes


def run(options: Namespace) -> Outcome:
    """Identify the modes of one recording, or of several setups."""
    if options.plot:
        check_image_path(options.plot)
    for path in options.out:
        check_writable(path)
    records = [select_rows(record, options.rows) for record in read_records(options)]
    show_progress(options, "Identifying the modes")
    modes = identify_modes(
        records, options.input, options.band, options.near, free_decay=options.free_decay
    )
    table = modes.table.assign(damping=100 * modes.damping, damping_sd=100 * modes.damping_sd)
    table.columns = ["frequency (Hz)", "sd", "damping (%)", "sd", "signal to noise"]
    text = [f"Excitation: {modes.attrs['excitation']}\n{aligned(table)}"]
    if options.shapes:
        text.append(aligned(pd.DataFrame(modes.shape, table.index).T))
    text += [reword_as_flags(str(finding)) for finding in modes.checks]
    names = (*modes.table, "shape", "shape_sd", "harmonics")
    data = {name: getattr(modes, name) for name in names}
    data |= {"excitation": modes.attrs["excitation"], "checks": [*map(asdict, modes.checks)]}
    outcome = Outcome(text, data | {"files": []}, has_findings=bool(modes.checks))
    writers = [(path, modes.save) for path in options.out]
    writers += [(options.plot, lambda path: write_image(modes.plot(), path))] * bool(options.plot)
    for path, write in writers:
        try:
            write(path)
        except BayesdynError as error:  # the modes are still printed
            outcome.errors.append(str(error))
        else:
            outcome.data["files"].append(path)
            outcome.text.append(f"Wrote {path}")
    return outcome
