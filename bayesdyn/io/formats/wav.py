"""WAV, through SciPy."""

import warnings
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options
from bayesdyn.io.formats.guards import check_samples, reporting_damage


def read_wav(path: Path, options: Options) -> Contents:
    """Read each channel. Whole numbers become fractions of full scale, as floats already are."""
    check_samples(path.stat().st_size)
    with reporting_damage("the WAV file"), warnings.catch_warnings():
        warnings.simplefilter("error", wavfile.WavFileWarning)
        warnings.filterwarnings("ignore", r"Chunk \(non-data\)")  # a recorder's own notes
        try:
            rate, samples = wavfile.read(path)
        except ValueError as error:
            if "Unknown wave file format" in str(error):
                raise RecordError("This WAV file is compressed. Export it as PCM.") from None
            raise
        values, clock = samples.reshape(len(samples), -1).astype(float), Clock(1 / rate)
    if samples.dtype.kind in "iu":
        limits = np.iinfo(samples.dtype)
        values = (values - limits.min) / 2 ** (limits.bits - 1) - 1
    channels = [Channel(f"channel_{i}", v, clock=clock) for i, v in enumerate(values.T, 1)]
    return Contents("WAV", channels)
