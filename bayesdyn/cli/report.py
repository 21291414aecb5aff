"""``bayesdyn report``."""

from argparse import Namespace

from bayesdyn.cli.inputs import load_fit
from bayesdyn.cli.outcome import Outcome, show_progress
from bayesdyn.io.atomic import WriteError, check_writable


def run(options: Namespace) -> Outcome:
    """Write the first fit's report, with the others beside it."""
    first, *rest = options.fits
    path = options.out or first.with_suffix(".html")
    if path.resolve() in [given.resolve() for given in options.fits]:
        raise WriteError(f"{path}: The report would replace this fit. Give another --out.")
    check_writable(path)
    stems = [given.stem for given in rest]
    others = {p.stem if stems.count(p.stem) == 1 else str(p): load_fit(p) for p in rest}
    fit = load_fit(first)
    show_progress(options, "Writing the report")
    fit.report(path, others)
    return Outcome([f"Wrote {path}"], {"files": [path]})
