"""Fits as netCDF files.

The keys below are the file format. They are spelled out, rather than taken from the classes'
fields, so that renaming something in the code cannot change what is written or read.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.estimation.paths import ConditionalPath, GaussianPath, LinearPath, Moments, Path
from bayesdyn.estimation.posterior import Gaussian, Posterior, Sampled
from bayesdyn.io.archives import write_archive
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.simulator import SimulatorProblem
from bayesdyn.reports.storage.models import pack_model, unpack_model
from bayesdyn.reports.storage.values import pack, unpack
from bayesdyn.results.fit import Fit
from bayesdyn.results.inference_data import arviz_groups
from bayesdyn.structure.quantities import Frozen


def save_fit(fit: Fit, path: str | os.PathLike) -> None:
    """Write a fit, with its model, records and method, beside the groups that ArviZ reads."""
    document = {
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
    }
    write_archive(path, "fit", document, arviz_groups(fit, False, False, None, 0))


def unpack_fit(document: Mapping[str, Any]) -> Fit:
    """Make the fit that `save_fit` wrote."""
    fit = Fit(
        problem=unpack_problem(document["problem"]),
        method=unpack(document["method"]),
        posterior=_unpack_posterior(document["posterior"]),
        path=_unpack_path(document["path"]),
        errors=_unpack_moments(document["innovations"]),
        parameter_paths=_unpack_moments(document["parameter_paths"]),
        findings=unpack_findings(document["method_findings"]),
        log_evidence=document["log_evidence"],
        seconds=document["seconds"],
        extras=unpack(document["extras"]),
    )
    # The verdict is part of the result, and must not need the model to run again.
    vars(fit)["checks"] = unpack_findings(document["checks"])
    return fit


def pack_problem(problem: Problem) -> dict[str, Any]:
    """Return a problem as plain data."""
    return {
        "model": pack_model(problem.model),
        "records": pack(list(problem.records)),
        "priors": pack(problem.priors),
        "scales": list(problem.scales),
        "initial": list(problem.initial),
        "initial_covariances": list(problem.initial_covariances),
        "substeps": int(problem.substeps),
        "guessed_rest": [bool(guessed) for guessed in problem.guessed_rest],
    }


def unpack_problem(packed: Mapping[str, Any]) -> Problem:
    """Invert `pack_problem`."""
    kind = SimulatorProblem if "simulator" in packed["model"] else Problem
    return kind(
        model=unpack_model(packed["model"]),
        records=tuple(unpack(packed["records"])),
        priors=Frozen(unpack(packed["priors"])),
        scales=tuple(packed["scales"]),
        initial=tuple(packed["initial"]),
        initial_covariances=tuple(packed["initial_covariances"]),
        substeps=packed["substeps"],
        guessed_rest=tuple(packed["guessed_rest"]),
    )


def pack_findings(findings: Iterable[Finding]) -> list[dict[str, str]]:
    """Return findings as plain data."""
    return [{"code": finding.code, "message": finding.message} for finding in findings]


def unpack_findings(packed: Iterable[Mapping[str, str]]) -> list[Finding]:
    """Invert `pack_findings`."""
    return [Finding(item["code"], item["message"]) for item in packed]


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
        return {"means": list(path.means), "roots": list(path.roots)}
    if isinstance(path, LinearPath):
        shared = {"covariances": list(path.covariances), "entries": list(path.entries)}
        return {"means": list(path.means), **shared}
    return {"smooth": bool(path.smooth)}


def _unpack_path(packed: Mapping[str, Any]) -> Path:
    if "roots" in packed:
        return GaussianPath(tuple(packed["means"]), tuple(packed["roots"]))
    if "entries" in packed:
        return LinearPath(*(tuple(packed[key]) for key in ("means", "covariances", "entries")))
    return ConditionalPath(packed["smooth"])


def _pack_moments(moments: Moments | None) -> list[list[np.ndarray]] | None:
    return None if moments is None else [list(pair) for pair in moments]


def _unpack_moments(packed: list[list[np.ndarray]] | None) -> Moments | None:
    return None if packed is None else [(first, second) for first, second in packed]
