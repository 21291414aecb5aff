"""A fit as one self-contained HTML page, and as a notebook's display."""

import os
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from functools import cache
from typing import Any

import jinja2

from bayesdyn import __version__
from bayesdyn.errors import BayesdynError, MethodError
from bayesdyn.estimation.hierarchy import at_centre
from bayesdyn.io.atomic import replacing
from bayesdyn.reports import tables
from bayesdyn.results.comparison import caveats
from bayesdyn.results.fit import Fit
from bayesdyn.results.modal_fit import ModalFit
from bayesdyn.structure.display import counted, declaration, model_summary
from bayesdyn.structure.drawing import draw
from bayesdyn.structure.model import Model


def write_report(
    fit: Fit, path: str | os.PathLike, others: Mapping[str, Fit] | Sequence[Fit] | None = None
) -> None:
    """Write the report of a fit, with other fits set beside it."""
    fits = _labelled(fit, others)
    with replacing(path) as temporary:
        page = templates().get_template("report.html").render(_contents(fits))
        temporary.write_bytes(page.encode(errors="xmlcharrefreplace"))


def fit_html(fit: Fit) -> str:
    """Return a fit's findings and parameters, for a notebook."""
    template = templates().get_template("fit.html")
    rows = tables.parameter_rows(fit, fit.problem.unknowns.names)
    return template.render(fit=fit, method=type(fit.method).__name__, parameters=rows)


@cache
def templates() -> jinja2.Environment:
    """Return the pages' templates."""
    return jinja2.Environment(
        loader=jinja2.PackageLoader("bayesdyn.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _labelled(fit: Fit, others: Any) -> dict[str, Fit]:
    """Return every fit by label, the reported one first."""
    if isinstance(others, Mapping):
        pairs = [(str(label), other) for label, other in others.items()]
    else:
        listed = others if isinstance(others, list | tuple) else [others] * (others is not None)
        pairs = [(type(getattr(other, "method", None)).__name__, other) for other in listed]
    if not all(isinstance(other, Fit) for _, other in pairs):
        raise MethodError("others= takes results of bd.infer by label, such as {'UKF': fit}.")
    own = next((label for label, other in pairs if other is fit), type(fit.method).__name__)
    fits = {own: fit}
    for label, other in pairs:
        if other is not fit:
            name = type(other.method).__name__
            label = name if label == name.lower() else label
            fits[f"{label} ({len(fits) + 1})" if label in fits else label] = other
    return fits


def _contents(fits: dict[str, Fit]) -> dict[str, Any]:
    from bayesdyn.reports.figures import figures
    from bayesdyn.reports.loops import cycle_rows

    label, fit = next(iter(fits.items()))
    problem = fit.problem
    omitted: dict[str, list[str]] = {}

    def attempt(section: str, make: Callable[[], Any]) -> Any:
        """Leave out, with the reason, what this fit cannot give; the rest is still a report."""
        try:
            return make()
        except BayesdynError as error:
            omitted.setdefault(str(error), []).append(section)
            return None

    declared, shared = isinstance(fit.model, Model), at_centre(problem, fit.posterior)[0].unknowns
    is_modal = isinstance(fit, ModalFit)
    row = tables.test_row if is_modal else tables.record_row
    records = [row(fit, index) for index in range(len(problem.data.records))]
    return {
        "label": label,
        "fits": fits,
        "sources": ", ".join(dict.fromkeys(r["source"] for r in records if r["source"])),
        "today": date.today().isoformat(),
        "version": __version__,
        "summary": model_summary(fit.model) if declared else "an outside simulator",
        "samples": counted(sum(r["samples"] for r in records), "mode" if is_modal else "sample"),
        "pairing": tables.pairing_rows(fit) if is_modal else [],
        "records": records,
        "drawing": draw(fit.model) if declared else "",
        "declaration": declaration(fit.model) if declared else [],
        "parameters": tables.parameter_rows(
            fit, problem.unknowns.names[: problem.unknowns.structural]
        ),
        "scales": tables.parameter_rows(fit, shared.scales),
        "varying": tables.parameter_rows(fit, problem.unknowns.names[len(shared) :]),
        "changes": tables.change_rows(fit),
        "correlated": tables.correlated_pairs(fit),
        "cycles": attempt("cycles", lambda: cycle_rows(fit)) if declared and not is_modal else [],
        "modes": attempt("modes", lambda: tables.mode_rows(fit))
        if declared and not is_modal
        else [],
        "comparison": tables.comparison_rows(fits) if len(fits) > 1 else [],
        "caveats": caveats(fits),
        "improvements": _improvements(fit),
        "sensors": [] if is_modal else tables.sensor_rows(fit),
        "samplers": {name: rows for name, f in fits.items() if (rows := tables.sampler_table(f))},
        "runs": tables.run_rows(fits),
        "figures": figures(fits, attempt),
        "omitted": omitted,
    }


def _improvements(fit: Fit) -> list[dict]:
    steps = fit.extras.get("improvements")
    return [] if steps is None else steps.to_dataframe().to_dict("records")
