"""Fits as netCDF files.

The keys below are the file format. They are spelled out, rather than taken from the classes'
fields, so that renaming something in the code cannot change what is written or read.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayesdyn.diagnostics.finding import Finding, worst_first
from bayesdyn.estimation.beliefs import JointBelief
from bayesdyn.estimation.paths import ConditionalPath, GaussianPath, LinearPath, Path, WindowedPath
from bayesdyn.estimation.posterior import Gaussian, Posterior, Sampled
from bayesdyn.io.archives import write_archive
from bayesdyn.io.atomic import reporting_failure
from bayesdyn.likelihoods.data import TimeRecords
from bayesdyn.likelihoods.modal.problem import ModalProblem, ModalRecords
from bayesdyn.likelihoods.problem import ModelProblem, Problem
from bayesdyn.likelihoods.record import Moments
from bayesdyn.likelihoods.simulator import SimulatorProblem
from bayesdyn.likelihoods.unknowns import Unknowns
from bayesdyn.likelihoods.varying import VaryingProblem, varying_priors
from bayesdyn.reports.storage.models import pack_model, unpack_model
from bayesdyn.reports.storage.values import pack, unpack
from bayesdyn.results.fit import Fit
from bayesdyn.results.inference_data import arviz_groups
from bayesdyn.results.modal_fit import ModalFit
from bayesdyn.structure.quantities import Frozen

ROOT_BITS = 28  # kept below each variable's sd, which then changes by about 1e-8 of itself
ROUNDED_FROM = 2**17  # numbers, or 1 MB; shorter roots are not worth rounding
MODAL_FIT = "fit to modes"  # a kind of its own, which an earlier release refuses by name


def save_fit(fit: Fit, path: str | os.PathLike) -> None:
    """Write a fit, with its model, records and method, beside the groups that ArviZ reads."""
    with reporting_failure(path):
        groups = arviz_groups(fit.problem, fit.posterior, fit.extras)
        kind = MODAL_FIT if isinstance(fit, ModalFit) else "fit"
        write_archive(path, kind, _pack_fit(fit), groups)


def _pack_fit(fit: Fit) -> dict[str, Any]:
    return {
        "problem": pack_problem(fit.problem),
        "method": pack(fit.method),
        "posterior": _pack_posterior(fit.posterior),
        "path": _pack_path(fit.path),
        "innovations": _pack_moments(fit.errors),
        "parameter_paths": _pack_moments(fit.parameter_paths),
        "method_findings": pack_findings(fit.method_findings()),
        "checks": pack_findings(fit.checks),
        "log_evidence": pack(fit.log_evidence),
        "seconds": float(fit.seconds),
        "extras": pack(fit.extras),
        "stats": pack(fit.stats),
        "widened": fit.widened,
    }


def unpack_fit(document: Mapping[str, Any]) -> Fit:
    """Make the fit that `save_fit` wrote."""
    problem = unpack_problem(document["problem"])
    fit = (ModalFit if isinstance(problem.data, ModalRecords) else Fit)(
        problem=problem,
        method=unpack(document["method"]),
        posterior=_unpack_posterior(document["posterior"]),
        path=_unpack_path(document["path"]),
        errors=_unpack_moments(document["innovations"]),
        parameter_paths=_unpack_moments(document["parameter_paths"]),
        findings=unpack_findings(document["method_findings"]),
        log_evidence=document["log_evidence"],
        seconds=document["seconds"],
        extras=unpack(document["extras"]),
        widened=document.get("widened"),
    )
    fit.stats |= unpack(document["stats"]) if "stats" in document else _format_1_stats(fit)
    # The verdict is part of the result, and must not need the model to run again.
    vars(fit)["checks"] = worst_first(unpack_findings(document["checks"]))
    return fit


def pack_problem(problem: Problem) -> dict[str, Any]:
    """Return a problem as plain data."""
    shared = {
        "model": pack_model(problem.model),
        "records": pack(list(problem.data.records)),
        "priors": pack(problem.unknowns.priors),
        "scales": list(problem.unknowns.scales),
    }
    if isinstance(problem.data, ModalRecords):
        anchors, smooth = list(problem.data.anchors), bool(problem.data.smooth)
        return shared | {"count": problem.data.count, "anchors": anchors, "smooth": smooth}
    return shared | {
        "initial": list(problem.data.initial),
        "initial_covariances": list(problem.data.initial_covariances),
        "substeps": int(getattr(problem, "substeps", 1)),
        "guessed_rest": [bool(guessed) for guessed in problem.data.guessed_rest],
        "band": problem.data.band and list(problem.data.band),
        "aligned": problem.data.aligned,
    }


def unpack_problem(packed: Mapping[str, Any]) -> Any:
    """Invert `pack_problem`."""
    model = unpack_model(packed["model"])
    unknowns = Unknowns(Frozen(unpack(packed["priors"])), tuple(packed["scales"]))
    if "anchors" in packed:
        own = (packed["count"], tuple(packed["anchors"]), packed["smooth"])
        modes: Any = ModalRecords(model, tuple(unpack(packed["records"])), *own)
        if varying_priors(model):
            return VaryingProblem(model, unknowns, modes, 1)
        return ModalProblem(model, unknowns, modes)
    starts: Any = (tuple(packed[key]) for key in ("initial", "initial_covariances", "guessed_rest"))
    data = TimeRecords(model, tuple(unpack(packed["records"])), *starts)
    band: Any = tuple(packed.get("band") or ()) or None
    data = data.changed(band=band, aligned=packed.get("aligned", False))
    if varying_priors(model):
        return VaryingProblem(model, unknowns, data, packed["substeps"])
    if "simulator" in packed["model"]:
        return SimulatorProblem(model, unknowns, data)
    return ModelProblem(model, unknowns, data, packed["substeps"])


def _format_1_stats(fit: Fit) -> dict[str, Any]:
    """Work out what ran from the rules of the release that wrote format 1, which kept no log."""
    method: Any = getattr(fit.method, "method", fit.method)
    name, passes = type(method).__name__, getattr(method, "passes", 1) or 1
    source = {"Laplace": "optimiser", "NUTS": "sampler", "SMC": "sampler"}.get(name, "filter")
    passes, loaded = passes if source == "filter" else 0, fit.problem.has_unknown_loads
    if name == "EM" and fit.problem.unknowns.structural:
        summary, passes = fit.extras["em"], fit.extras["em"].sizes["iteration"]
        if (loaded or "Q" in summary) and "Q_parameters" not in summary:
            source = "optimiser"
    if name in ("UKF", "EKF") and fit.problem.unknowns.structural and loaded and not method.drift:
        passes = max(passes, 3) if method.smooth else passes
        source = "optimiser" if passes > 1 else source
    log = ["This fit was saved in format 1, which kept no log."]
    return {"posterior_from": source, "passes": passes, "log": log}


def pack_findings(findings: Iterable[Finding]) -> list[dict[str, str]]:
    """Return findings as plain data."""
    return [{"code": f.code, "message": f.message, "severity": f.severity} for f in findings]


def unpack_findings(packed: Iterable[Mapping[str, str]]) -> list[Finding]:
    """Invert `pack_findings`."""
    return [Finding(item["code"], item["message"], item.get("severity", "")) for item in packed]


def _pack_posterior(posterior: Posterior) -> dict[str, Any]:
    if isinstance(posterior, Sampled):
        return {"draws": posterior.draws, "statistics": pack(posterior.statistics)}
    return {"mean": posterior.mean, "covariance": posterior.covariance}


def _unpack_posterior(packed: Mapping[str, Any]) -> Posterior:
    if "draws" in packed:
        return Sampled(packed["draws"], unpack(packed["statistics"]))
    return Gaussian(packed["mean"], packed["covariance"])


def _pack_path(path: Path) -> dict[str, Any]:
    if isinstance(path, GaussianPath):
        return {"means": list(path.means), "roots": [_pack_roots(r) for r in path.roots]}
    if isinstance(path, WindowedPath):
        return {"places": path.places, "beliefs": list(path.beliefs)}
    if isinstance(path, LinearPath):
        shared = {"covariances": list(path.covariances), "entries": list(path.entries)}
        return {"means": list(path.means), **shared}
    return {"smooth": bool(path.smooth)}


def _unpack_path(packed: Mapping[str, Any]) -> Path:
    if "roots" in packed:
        return GaussianPath(tuple(packed["means"]), tuple(map(_unpack_roots, packed["roots"])))
    if "places" in packed:
        return WindowedPath(packed["places"], JointBelief(*packed["beliefs"]))
    if "entries" in packed:
        return LinearPath(*(tuple(packed[key]) for key in ("means", "covariances", "entries")))
    return ConditionalPath(packed["smooth"])


def _pack_roots(roots: np.ndarray) -> Any:
    """Round long covariance roots, which are most of a filter's file, so that they compress."""
    if roots.size < ROUNDED_FROM or not np.isfinite(roots).all():
        return roots
    sds = np.sqrt(np.einsum("tij,tij->tj", roots, roots))
    exponents = np.frexp(sds)[1].astype(np.int64) - ROOT_BITS
    mantissas = np.rint(np.ldexp(roots, -exponents[:, None])).astype(np.int64)
    return {"mantissas": mantissas, "exponents": exponents}


def _unpack_roots(packed: Any) -> np.ndarray:
    if isinstance(packed, np.ndarray):
        return packed
    return np.ldexp(packed["mantissas"], packed["exponents"][:, None])


def _pack_moments(moments: Moments | None) -> list[list[np.ndarray]] | None:
    return None if moments is None else [list(pair) for pair in moments]


def _unpack_moments(packed: list[list[np.ndarray]] | None) -> Moments | None:
    return None if packed is None else [(first, second) for first, second in packed]
