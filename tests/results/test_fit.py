import pickle

import networkx as nx
import numpy as np
import pytest
from cases import codes, oscillator, shaking

import bayesdyn as bd
from bayesdyn import stacks
from bayesdyn.demo import TRUTH

VIRTUAL = {
    "drift": bd.Displacement("f2", relative_to="f1"),
    "speed": bd.Velocity("f3"),
    "shear": bd.ElementForce("storey1"),
    "strain": bd.Strain({"f1": 1, "f3": -0.5}),
}


def errors_in_sd(bands, truth):
    return np.array([((bands.mean[n] - truth[n]) / bands.sd[n])[50:] for n in bands.mean])


@pytest.mark.parametrize("label", ["UKF", "Laplace"])
def test_virtual_sensors_and_predictions_hold_the_truth(frame, frame_fits, label):
    fit, (model, record) = frame_fits[label], frame
    truth = bd.simulate(model.replace(sensors=VIRTUAL), record, TRUTH)
    assert 0.3 < np.sqrt(np.mean(errors_in_sd(fit.sense(VIRTUAL), truth) ** 2)) < 2
    other = shaking(800, 0.013, seed=5)
    predicted = errors_in_sd(fit.predict(other), bd.simulate(model, other, TRUTH))
    assert 0.3 < np.sqrt(np.mean(predicted**2)) < 2
    noisy = fit.predict(other, noise=True).sd.a1
    assert float(noisy.min()) == pytest.approx(model.sensors["a1"].noise)


def test_the_two_families_give_the_same_state_bands(frame_fits):
    online, batch = (frame_fits[label].states for label in ("UKF", "Laplace"))
    assert np.abs(errors_in_sd(online, batch.mean)).max() < 0.5
    ratios = (online.sd / batch.sd).to_dataarray()[:, 50:]
    assert 0.9 < ratios.min() < ratios.max() < 1.1


def test_history_runs_from_the_prior_to_the_posterior(frame, frame_fits):
    fit = bd.infer(*frame, bd.UKF(smooth=False))
    assert float(fit.history.mean.k2[0]) == pytest.approx(11 * np.exp(0.3**2 / 2))
    assert float(fit.history.sd.k2[-1]) == pytest.approx(fit.parameters.loc["k2", "sd"])
    assert np.ptp(frame_fits["Laplace"].history.mean.k2.values) == 0


@pytest.mark.parametrize("label", ["UKF", "Laplace"])
def test_arviz_takes_every_group(frame_fits, label):
    fit, arviz = frame_fits[label], stacks.load("arviz")
    summary = arviz.summary(fit.to_arviz(), round_to="none")
    np.testing.assert_allclose(
        summary["sd"][fit.parameters.index].astype(float), fit.parameters["sd"], 0.1
    )
    trace = fit.to_arviz(predictive=True, log_likelihood=True, draws=20)
    noise = fit.model.sensors["a1"].noise
    assert float(trace.posterior_predictive["a1"].std(("chain", "draw")).mean()) == pytest.approx(
        noise, rel=0.05
    )
    assert float(trace.prior_predictive["a1"].std("draw").mean()) > 3 * noise
    expected = -0.5 * np.log(2 * np.pi * np.e * noise**2)
    assert float(trace.log_likelihood["a1"].mean()) == pytest.approx(expected, abs=0.06)
    assert trace.observed_data["a1"].shape == (1500,)


def test_plots_draw_a_panel_for_each_quantity(frame_fits):
    fit = pickle.loads(pickle.dumps(frame_fits["UKF"]))
    panels = {
        "fit": 3,
        "history": 9,
        "states": 7,
        "inputs": 1,
        "hysteresis": 1,
        "innovations": 6,
        "parameters": 9,
    }
    for name, count in panels.items():
        figure = getattr(fit, f"plot_{name}")()
        assert len(figure.axes) == count
    figure = bd.compare(frame_fits).plot()
    figure.canvas.draw()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [
        "UKF",
        "Laplace",
        "prior",
    ]


@pytest.mark.parametrize("method", [bd.UKF(), bd.Laplace(starts=2)], ids=["UKF", "Laplace"])
def test_a_wrong_model_is_reported(frame, method):
    model, record = frame
    priors = {name: prior for name, prior in model.parameters.items() if name[0] in "kc"}
    linear = bd.Model(bd.shear_frame(3, 1.0, "k{}", "c{}"), model.inputs, model.sensors, priors)
    assert {"residuals_not_white", "noise_above_stated"} <= codes(bd.infer(linear, record, method))


def test_findings_about_priors_and_noise():
    record = bd.simulate(oscillator({"k": 9, "c": 0.3}), shaking(name="u"), noise=True, seed=0)

    def found(parameters, **options):
        return codes(bd.infer(oscillator({"k": 9, "c": 0.3} | parameters, **options), record))

    assert found({"c": bd.LogNormal(0.6, 0.1)}) == {"prior_conflict"}
    assert found({"c": bd.LogNormal(0.3, 1)}, noise=0.1) == {"noise_below_stated"}
    assert found({"c": bd.LogNormal(0.3, 1e-6)}) == {"prior_unchanged"}


def test_a_diverging_filter_keeps_its_partial_fit():
    model = oscillator({"k": bd.LogNormal(9, 0.1), "c": 0.3}, bd.CubicSpring("k"))
    record = bd.simulate(model, shaking(name="u", rms=1), noise=True, seed=0)
    record.u[300] = 1e30
    with pytest.raises(bd.DivergenceError, match=r"time step (29|30)\d") as caught:
        bd.infer(model, record, bd.UKF(), "rest")
    partial = caught.value.partial
    assert partial.history.mean.sizes["time"] == caught.value.step
    assert float(partial.history.mean.k[250]) == pytest.approx(9, rel=0.01)
    with pytest.raises(bd.DivergenceError, match=r"time step (29|30)\d"):
        bd.infer(model, record, bd.Laplace(starts=2), "rest")


def test_progress_goes_to_standard_error_on_request(frame, capsys, monkeypatch):
    monkeypatch.setattr("bayesdyn.progress.PATIENCE", 0)
    for wanted in (True, False):
        bd.infer(*frame, bd.UKF(smooth=False), progress=wanted)
        printed = capsys.readouterr()
        assert ("filtering" in printed.err, printed.out) == (wanted, "")


def test_a_device_with_no_state_is_fitted():
    graph = nx.DiGraph([("ground", "ram", {"element": bd.Friction("f", 0.1), "name": "device"})])
    sensors = {"force": bd.ElementForce("device", noise=0.1)}
    model = bd.Model(graph, {"d": bd.Motion("ram")}, sensors, {"f": bd.LogNormal(1.3, 0.4)})
    record = bd.simulate(model, shaking(name="d"), {"f": 1}, noise=True, seed=0)
    for method in (bd.UKF(), bd.Laplace()):
        fit = bd.infer(model, record, method)
        assert fit.parameters.loc["f", "mean"] == pytest.approx(1, abs=0.02)
        assert not fit.states.mean.data_vars
