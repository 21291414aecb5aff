"""What the spectra and the hysteresis loops of a fit draw."""

import networkx as nx
import numpy as np
import pytest
from cases import oscillator, shaking
from scipy import signal

import bayesdyn as bd


def curves(axes):
    return {line.get_label(): line.get_xydata().T for line in axes.lines}


def test_the_residual_spectrum_shows_what_the_model_lacks(tmp_path):
    model = oscillator({"k": bd.LogNormal(380, 0.1), "c": 4.0}, noise=0.1)
    force = bd.record(dt=0.01, u=np.random.default_rng(0).normal(size=2048))
    record = bd.prepare(bd.simulate(model, force, {"k": 400}, True, 1)[["u", "a"]], detrend=0)
    record["a"] += 0.3 * np.sin(2 * np.pi * 25 * record.time)
    bd.infer(model, [record.isel(time=slice(300)), record]).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    assert fit.problem.data.records[1].history == "detrended by a polynomial of order 0"
    density, magnitude, phase = fit.plot_spectra(1).axes
    frequency, measured = curves(density)["measured"]
    np.testing.assert_allclose(measured, signal.welch(record.a.values, 100, nperseg=512)[1][1:])
    assert frequency[curves(density)["residual"][1].argmax()] == pytest.approx(25)
    s, near = 2j * np.pi * frequency, (frequency > 2) & (frequency < 20)
    drawn = magnitude.lines[1].get_ydata() * np.exp(1j * np.radians(phase.lines[1].get_ydata()))
    np.testing.assert_allclose(drawn[near], (s**2 / (s**2 + 4 * s + 400))[near], rtol=0.25)
    with pytest.raises(bd.MethodError, match="out of range"):
        fit.plot_spectra(2)


def test_an_unknown_load_has_no_frequency_response():
    model = oscillator({"k": 9.0, "c": 0.3}, load=bd.Force("f1", unknown=bd.Matern(2.0, 0.3)))
    record = bd.simulate(model, shaking(200, name="u"), noise=True, seed=0)
    (axes,) = bd.infer(model, record, bd.KF()).plot_spectra().axes
    assert list(curves(axes)) == ["measured", "fitted", "residual"]
    with pytest.raises(bd.RecordError, match="too few for a spectrum"):
        bd.infer(model, record.isel(time=slice(30)), bd.KF()).plot_spectra()


def test_the_loop_of_a_driven_damper_is_drawn_less_its_bias():
    graph = nx.DiGraph()
    graph.add_edge("ground", "piston", name="damper", element=bd.BoucWen(20.0, 4.0, 1.0))
    sensors = {"f": bd.ElementForce("damper", bias="offset", gain=2.0, noise=0.1)}
    model = bd.Model(graph, {"x": bd.Motion("piston")}, sensors, {"offset": bd.Normal(0, 3)})
    stroke = bd.record(dt=0.01, x=np.sin(0.03 * np.arange(400)) ** 3)
    record = bd.simulate(model, stroke, {"offset": 1.5}, True, 0)
    (axes,) = bd.infer(model, record, initial="rest").plot_hysteresis().axes
    np.testing.assert_allclose(
        curves(axes)["measured"], [stroke.x, (record.f - 1.5) / 2], atol=0.01
    )


def test_a_deformation_may_be_the_difference_of_two_sensors():
    graph = bd.shear_frame(2, 1.0, "k", 0.3)
    graph.edges["f1", "f2", 0]["name"] = "upper"
    sensors = {f"x{i}": bd.Displacement(f"f{i}", noise=0.01) for i in (1, 2)}
    sensors["f"] = bd.ElementForce("upper", noise=0.01)
    model = bd.Model(graph, {"ag": bd.GroundMotion()}, sensors, {"k": bd.LogNormal(30, 0.1)})
    record = bd.simulate(model, shaking(200), noise=True, seed=0)
    fit = bd.infer(model, [record, record.drop_vars("x1")])
    drawn = {axes.get_title("left"): curves(axes) for axes in fit.plot_hysteresis().axes}
    upper, (lower,) = drawn.pop("upper"), drawn.values()
    np.testing.assert_allclose(upper["measured"], [record.x2 - record.x1, record.f])
    assert "measured" not in lower
    assert "measured" not in curves(fit.plot_hysteresis("upper", 1).axes[0])
