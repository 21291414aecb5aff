"""The one verb that opens what was saved."""

import os
from typing import Any

from bayesdyn.errors import RecordError
from bayesdyn.io.archives import reading_archive
from bayesdyn.modal.data import ModalData
from bayesdyn.modal.files import KIND, modes_in_text, unpack_modes
from bayesdyn.reports.storage.fits import MODAL_FIT, unpack_fit
from bayesdyn.sequential.streaming.stream import resume


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved fit or measured modes, or resume a stream from its checkpoint.

    The file is data: nothing in it is unpickled, evaluated or imported. If its model has an
    `Element` subclass of your own, define or import that class first. Without it the fit still
    opens, and only what needs the law is refused.

    Parameters
    ----------
    path : str or path-like
        A file from ``fit.save``, ``stream.save`` or ``ModalData.save``; or modes from another
        program, as CSV or UFF 55.

    Returns
    -------
    Fit, Stream or ModalData
    """
    if (modes := modes_in_text(path)) is not None:
        return ModalData._of(modes)
    with reading_archive(path) as (kind, document):
        if kind == KIND:
            return ModalData._of(*unpack_modes(document))
        if kind in ("fit", MODAL_FIT):
            return unpack_fit(document)
        if kind == "stream":
            return resume(document)
        raise RecordError(f"It holds a {kind!r}, which this bayesdyn cannot open. Upgrade it.")
