"""``bayesdyn place``."""

from argparse import Namespace

import numpy as np

from bayesdyn.cli.images import check_image_path, write_image
from bayesdyn.cli.inputs import model_of, read_records, select_rows, step_of
from bayesdyn.cli.outcome import Outcome
from bayesdyn.errors import ModelError, RecordError, suggest
from bayesdyn.io.records import record
from bayesdyn.workflows.placement import place_sensors


def run(options: Namespace) -> Outcome:
    """Choose among a model file's sensors."""
    model, step = model_of(options), step_of(options)
    for name in (
        name for name in (*options.installed, *options.sense) if name not in model.sensors
    ):
        raise ModelError(f"The model has no sensor {name!r}. {suggest(name, model.sensors)}")
    if options.data:
        test = select_rows(read_records(options, model)[0], options.rows)
    elif options.duration and step:
        test = record(time=np.arange(0, options.duration, step))
    else:
        raise RecordError("Give the planned inputs as DATA, or else --duration and --dt.")
    if options.out:
        check_image_path(options.out)
    virtual = {name: model.sensors[name] for name in options.sense}
    real = {name: sensor for name, sensor in model.sensors.items() if name not in virtual}
    candidates = {name: sensor for name, sensor in real.items() if name not in options.installed}
    target = virtual or options.target or None
    chosen = place_sensors(model.replace(sensors=real), test, candidates, options.count, target)
    if options.out:
        write_image(chosen.plot(), options.out)
    data = {"sensors": list(chosen), "gain": chosen.gain.to_dict(), "sd": chosen.sd.to_dict()}
    return Outcome([repr(chosen)], data)
