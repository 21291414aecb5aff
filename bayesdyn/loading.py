"""The one verb that opens what `Fit.save` and `Stream.save` wrote."""

import os
from typing import Any

from bayesdyn.errors import RecordError
from bayesdyn.io.archives import reading_archive
from bayesdyn.reports.storage.fits import unpack_fit
from bayesdyn.sequential.streaming.stream import resume


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved fit, or resume a stream from its checkpoint.

    The file is data: nothing in it is unpickled, evaluated or imported. If its model has an
    `Element` subclass of your own, define or import that class first. Without it the fit still
    opens, and only what needs the law is refused.

    Parameters
    ----------
    path : str or path-like
        A file from ``fit.save`` or ``stream.save``.

    Returns
    -------
    Fit or Stream
    """
    with reading_archive(path) as (kind, document):
        if kind == "fit":
            return unpack_fit(document)
        if kind == "stream":
            return resume(document)
        raise RecordError(f"It holds a {kind!r}, which this bayesdyn cannot open. Upgrade it.")
