"""Every exported method on every kind of model: a whole, sensible fit, or a refusal that helps."""

import re
from functools import cache

import numpy as np
import pytest
import xarray as xr
from cases import codes, sds_off, shaking, with_gaps

import bayesdyn as bd
from bayesdyn import stacks
from bayesdyn.io.public import method_names

METHODS = method_names()
UNBIASED = {"MVUFilter", "MVUSmoother", "UniversalSmoother"}
FOR_LOADS = {"DualUKF", "InputUKF", "ResidualKF", *UNBIASED}
# The methods that must refuse each kind of model. Every other pair must give a fit.
REFUSED = {
    "linear": {"KF", *FOR_LOADS},
    "nonlinear": {"KF", *FOR_LOADS},
    "unknown input": {"KF", *UNBIASED},
    "nonlinear, unknown input": {"KF", "ResidualKF", *UNBIASED},
    "matrices": {"MultiStart"},
    "gaps": {"MultiStart", "ResidualKF", *UNBIASED},
}
TRUTH = {"k": 40.0, "x.noise": 0.002}
QUICK = {
    "NUTS": {"draws": 60, "tune": 60, "chains": 1},
    "SMC": {"draws": 40, "chains": 1},
    "MultiStart": {"method": bd.UKF(), "starts": 2, "executor": 1},
}
# The only fits that may miss the truth, each with the finding that must then say so. Under an
# unknown load, a few bare particles lose their way, and the dual filter drops a correlation.
LOADED = ("unknown input", "nonlinear, unknown input", "matrices", "gaps")
STRAYS = {
    **{("ParticleFilter", kind): "diversity_collapsed" for kind in LOADED},
    **{
        (name, k): "filter_not_converged" for name in ("MutationPF", "SigmaPointPF") for k in LOADED
    },
    ("DualUKF", "nonlinear, unknown input"): "filter_not_converged",
}
PLOTS = ("fit", "history", "states", "inputs", "innovations", "parameters")


def declare(kind):
    """Two storeys pushed at the top. Where the structure is known, a noise level is not."""
    known = kind in ("matrices", "gaps")
    top, bottom = (1, 0) if kind == "matrices" else ("f2", "f1")
    unknown = bd.Matern(2.0, 0.3) if known or "unknown input" in kind else None
    parts = {
        "inputs": {"u": bd.Force(top, unknown=unknown)},
        "sensors": {
            "a": bd.Acceleration(top, noise=0.1),
            "b": bd.Acceleration(bottom, noise=0.1),
            "x": bd.Displacement(top, noise=None if known else TRUTH["x.noise"]),
        },
        "parameters": {"k": TRUTH["k"] if known else bd.LogNormal(37, 0.1)},
    }
    if kind == "matrices":
        lower, upper = np.diag([1.0, 0.0]), np.array([[1.0, -1.0], [-1.0, 1.0]])
        return bd.Model.from_matrices(np.eye(2), lower + upper, {"k": lower, 50: upper}, **parts)
    spring = bd.BoucWen("k", 3.0, 1.0) if "nonlinear" in kind else "k"
    return bd.Model(bd.shear_frame(2, 1.0, [spring, 50.0], 1.0), **parts)


@cache
def case(kind):
    """Return the model, a record that also holds the load and a hidden motion, and the truth."""
    model = declare(kind)
    unknown = [*model.implicit_names(), *([] if model.parameters["k"] == TRUTH["k"] else ["k"])]
    truth, force = {name: TRUTH[name] for name in unknown}, shaking(150, name="u")
    force = force.drop_vars("u") if model.inputs["u"].unknown else force
    hidden = {"hidden": bd.Displacement(model.sensors["b"].node, noise=0)}
    watched = model.replace(sensors={**model.sensors, **hidden})
    record = bd.simulate(watched, force, truth, noise=True, seed=0)
    return model, with_gaps(record, "abx") if kind == "gaps" else record, truth


def quick(name):
    kind = getattr(bd, name)
    small = {"seed": 0, "particles": 200}
    return kind(**{k: v for k, v in small.items() if hasattr(kind, k)} | QUICK.get(name, {}))


def pairs(refused):
    return [(m, kind) for kind in REFUSED for m in METHODS if (m in REFUSED[kind]) == refused]


def relative_error(estimate, truth):
    return float((estimate - truth).std() / truth.std())


@pytest.mark.parametrize(("name", "kind"), pairs(refused=True))
def test_a_refusal_names_only_methods_that_serve(name, kind):
    with pytest.raises(bd.MethodError) as refusal:
        bd.infer(*case(kind)[:2], quick(name))
    named = set(re.findall(r"bd\.(\w+)\(", str(refusal.value))) & set(METHODS)
    assert named
    assert not named & REFUSED[kind]


@pytest.mark.parametrize(("name", "kind"), pairs(refused=False))
def test_a_fit_is_sensible_and_whole(name, kind, tmp_path):
    model, record, truth = case(kind)
    fit = bd.infer(model, record, quick(name))

    assert set(fit.parameters.index) == set(truth)
    bands = [fit.states, fit.inputs, fit.history]
    assert np.isfinite(fit.parameters).all(axis=None)
    assert all(np.isfinite(d.to_dataarray()).all() for b in bands for d in (b.mean, b.sd))
    state_error = relative_error(next(iter(fit.states.mean.values())), record["hidden"])
    load, band = fit.inputs.mean["u"], fit.inputs.sd["u"]
    if (name, kind) in STRAYS:
        assert sds_off(fit, truth).max() < 4 or STRAYS[name, kind] in codes(fit)
        # All but the bootstrap filter, which is left with one particle, still follow the motion.
        assert state_error < 0.4 or name == "ParticleFilter"
    else:
        assert sds_off(fit, truth).max() < 4
        assert (fit.parameters["sd"] < 0.15 * fit.parameters["mean"]).all()
        assert state_error < 0.15
        assert (abs(load - record["u"]) <= 3 * band + 1e-9).mean() > 0.9
        if (name, kind) == ("InputUKF", "gaps"):  # it assumes nothing that could bridge a gap
            assert "load_noisy" in codes(fit)
        else:  # a filter, unlike a smoother, cannot tell the load's slow part from a plastic drift
            assert relative_error(load, record["u"]) < (0.3 if "nonlinear" in kind else 0.15)
    source = {"NUTS": "sampler", "SMC": "sampler", "Laplace": "optimiser"}.get(name, "filter")
    polished = name in ("UKF", "EKF", "EM", "MultiStart") and "unknown input" in kind
    assert fit.stats["posterior_from"] == ("optimiser" if polished else source)
    assert (fit.stats["passes"] > 0) == (source == "filter") and fit.stats["substeps"] >= 1

    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert (loaded.method, loaded.model, loaded.checks) == (fit.method, model, fit.checks)
    assert (loaded.log_evidence, loaded._repr_html_()) == (fit.log_evidence, fit._repr_html_())
    assert loaded.stats == fit.stats
    assert list(loaded.extras) == list(fit.extras)
    for key, data in fit.extras.items():
        xr.testing.assert_identical(loaded.extras[key], data)
    for ours, theirs in zip(bands, [loaded.states, loaded.inputs, loaded.history], strict=True):
        xr.testing.assert_allclose(theirs.mean, ours.mean, 1e-9, 1e-12)
        xr.testing.assert_allclose(theirs.sd, ours.sd, 1e-9, 1e-12)

    first = next(other for other in REFUSED if name not in REFUSED[other])
    for plot in PLOTS if kind == first else PLOTS[:1]:
        assert all(axes.has_data() for axes in getattr(loaded, f"plot_{plot}")().axes)
    draws = stacks.group(loaded.to_arviz(), "posterior")
    for parameter, (mean, sd, *_) in fit.parameters.iterrows():
        assert float(draws[parameter].mean()) == pytest.approx(mean, abs=0.1 * sd + 1e-9 * mean)
