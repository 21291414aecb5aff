"""``bayesdyn repeatability``."""

from argparse import Namespace
from dataclasses import asdict

from bayesdyn.cli.flags import ROBUST, reword_as_flags
from bayesdyn.cli.images import check_image_path, write_image
from bayesdyn.cli.inputs import model_of, read_records, select_rows
from bayesdyn.cli.methods import parse_method
from bayesdyn.cli.outcome import Outcome
from bayesdyn.workflows.repeatability import repeatability


def run(options: Namespace) -> Outcome:
    """Fit the parts, and say how well they agree."""
    if path := options.out:
        check_image_path(path)
    model, method = model_of(options), parse_method(options.method, options.seed)
    records = [select_rows(record, options.rows) for record in read_records(options, model)]
    found = repeatability(
        model,
        records if records[1:] else records[0],
        method,
        options.parts,
        initial=options.initial,
        robust=ROBUST[options.robust],
        progress=False if options.quiet else None,
    )
    data = {"pooled": found.pooled, "parameters": found.table.to_dict("index")}
    outcome = Outcome([reword_as_flags(repr(found))], data, has_findings=bool(found.checks))
    outcome.data |= {"checks": [asdict(finding) for finding in found.checks], "files": []}
    if path:
        with outcome.attempting():
            write_image(found.plot(), path)
            outcome.text.append(f"Wrote {path}")
            outcome.data["files"].append(path)
    return outcome
