"""Models updated from modes that scipy's dense eigensolver gave."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from scipy import linalg, sparse, stats

import bayesdyn as bd
from bayesdyn import stacks
from bayesdyn.likelihoods.modal.problem import make_modal_problem

TRUTH = np.array([1100.0, 900.0, 1000.0, 700.0])
NAMES = ["k1", "k2", "k3", "k4"]
SENSORS = {f"a{i}": bd.Acceleration(f"f{i}") for i in range(1, 5)}


def chain(k):
    """Return the stiffness of a chain that is fixed at its foot."""
    stretch = sparse.eye_array(len(k)) - sparse.eye_array(len(k), k=-1)
    return sparse.csr_array(stretch.T @ sparse.diags_array(np.asarray(k, float)) @ stretch)


def solved(stiffness, mass=None):
    squares, shapes = linalg.eigh(sparse.csr_array(stiffness).toarray(), mass)
    return np.sqrt(squares) / (2 * np.pi), shapes


def frame(prior=None, sensors=SENSORS):
    priors = dict.fromkeys(NAMES, prior or bd.LogNormal(1000, 0.3))
    return bd.Model(bd.shear_frame(4, 1.0, NAMES, 0.5), sensors=sensors, parameters=priors)


def measured(k=TRUTH, seed=0, sd=0.002, shape_sd=0.01):
    rng, (frequency, shapes) = np.random.default_rng(seed), solved(chain(k))
    shapes = shapes + shape_sd * rng.standard_normal(shapes.shape)
    noisy = frequency * (1 + sd * rng.standard_normal(len(k)))
    return bd.ModalData(
        noisy, dict(zip(SENSORS, shapes, strict=True)), None, sd * frequency, shape_sd
    )


def codes(fit):
    return {finding.code for finding in fit.checks}


def scores(fit, truth=TRUTH, names=NAMES):
    return (fit.parameters["mean"][names].values - truth) / fit.parameters["sd"][names].values


def test_one_frequency_against_the_closed_form():
    model = bd.Model(bd.shear_frame(1, 2.0, "k"), parameters={"k": bd.LogNormal(80, 0.5)})
    fit = bd.infer(model, bd.ModalData(1.1, frequency_sd=0.022), robust=False)
    observed, variance = np.log(2 * (2 * np.pi * 1.1) ** 2 / 80), 1 / (1 / 0.25 + 1 / 0.04**2)
    ends = 80 * np.exp(
        variance * observed / 0.04**2 + 1.959964 * np.sqrt(variance) * np.array([-1, 1])
    )
    np.testing.assert_allclose(fit.parameters.loc["k", ["lower", "upper"]], ends, rtol=1e-3)
    assert fit.log_evidence == pytest.approx(
        stats.norm.logpdf(observed / 2, 0, np.hypot(0.25, 0.02)), abs=1e-2
    )


def test_intervals_are_calibrated():
    found = [scores(bd.infer(frame(), measured(seed=seed), robust=False)) for seed in range(25)]
    assert 0.8 < np.sqrt(np.mean(np.square(found))) < 1.2


def test_analytic_sensitivities_match_exact_solutions():
    graph = bd.shear_frame(4, [1.0, "m", 1.0, 1.5], NAMES, ["c", 0.3, 0.3, 0.0])
    nx.set_edge_attributes(graph, {("f1", "f2", 0): "brace"}, "name")
    sensors = SENSORS | {
        "a2": bd.ElementForce("brace"),
        "a3": bd.Displacement("f3", "f2", gain="g"),
    }
    priors = dict.fromkeys(NAMES, bd.LogNormal(1000, 0.3)) | dict.fromkeys(
        "mcg", bd.LogNormal(1, 0.2)
    )
    model, data = bd.Model(graph, sensors=sensors, parameters=priors), measured()
    data = bd.ModalData(data.frequency, data.shape, [0.01, 0.02, np.nan, 0.01], 0.01, 0.02)
    likelihood = make_modal_problem(model, [data._data], False).likelihood
    point = 0.5 * np.random.default_rng(0).standard_normal(likelihood.size)

    def exact(at):
        residuals, sds = likelihood.many_innovations(at[:, None])
        return stats.norm.logpdf(residuals, 0, sds).sum() - at @ at / 2

    differences = [(exact(point + e) - exact(point - e)) / 2e-5 for e in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(
        likelihood.log_posterior_gradient(point)[1], differences, rtol=1e-3, atol=1e-2
    )


def test_order_scale_sign_and_unmeasured_modes_do_not_matter():
    data = measured()
    scales, picked = np.array([-3.0, 1e-6, 50.0]), [3, 0, 2]
    shape = {name: row[picked] * scales for name, row in reversed(data.shape.items())}
    other = bd.ModalData(
        data.frequency[picked], shape, None, data.frequency_sd[picked], 0.01 * abs(scales)
    )
    fit, same = bd.infer(frame(), data[[0, 2, 3]]), bd.infer(frame(), other)
    np.testing.assert_allclose(same.parameters, fit.parameters, rtol=1e-3)
    assert same.pairing["model_mode"].tolist() == [4, 1, 3] and np.abs(scores(fit)).max() < 3


@pytest.mark.parametrize("ratio", [0.8, 1.0])
def test_crossing_and_repeated_modes(ratio):
    """Two oscillators, of which the priors have the other one lower. Equal ones mix freely."""
    terms = {"kx": np.diag([1.0, 0]), "ky": np.diag([0, 1.0])}
    priors = {"kx": bd.LogNormal(90, 0.3), "ky": bd.LogNormal(110, 0.3)}
    sensors = {"x": bd.Acceleration(0), "y": bd.Acceleration(1)}
    model = bd.Model.from_matrices(np.eye(2), None, terms, sensors=sensors, parameters=priors)
    truth, turn = np.array([100.0, 100 * ratio]), 0.5 * (ratio == 1)
    shape = {"x": [1, -turn], "y": [turn, 1]}
    fit = bd.infer(model, bd.ModalData(np.sqrt(truth) / (2 * np.pi), shape, None, 0.002, 0.01))
    np.testing.assert_allclose(fit.median[["kx", "ky"]], truth, rtol=0.01)
    assert not [finding for finding in fit.checks if finding.severity != "note"]


@pytest.mark.parametrize(
    "method", [bd.Laplace(), bd.NUTS(150, 100, 1, seed=0), bd.SMC(300, seed=0)]
)
def test_both_ends_of_a_symmetric_chain_are_shown(method):
    graph = nx.MultiGraph()
    graph.add_nodes_from(["left", "middle", "right"], mass=1.0)
    for a, b, k in (
        ("ground", "left", "kl"),
        ("left", "middle", 100),
        ("middle", "right", 100),
        ("ground", "right", "kr"),
    ):
        graph.add_edge(a, b, element=bd.Spring(k))
    model = bd.Model(graph, parameters=dict.fromkeys(["kl", "kr"], bd.LogNormal(100, 0.3)))
    frequency = solved(chain([70, 100, 100]) + sparse.diags_array([0, 0, 130.0]))[0]
    fit = bd.infer(model, bd.ModalData(frequency, frequency_sd=0.001 * frequency), method)
    draws = stacks.group(fit.to_arviz(), "posterior")["kl"].values
    assert "several_modes" in codes(fit)
    assert (
        0.35 < np.mean(np.abs(draws - 70) < 5) < 0.65
        and 0.35 < np.mean(np.abs(draws - 130) < 8) < 0.65
    )


def test_the_methods_agree():
    laplace, *others = (
        bd.infer(frame(), measured(), m)
        for m in (bd.Laplace(), bd.NUTS(300, 100, 1, seed=0), bd.SMC(300, seed=0))
    )
    for fit in others:
        assert np.abs(scores(fit, laplace.parameters["mean"][NAMES].values)).max() < 0.3
        np.testing.assert_allclose(
            fit.parameters["sd"][NAMES], laplace.parameters["sd"][NAMES], rtol=0.25
        )
    assert others[1].log_evidence == pytest.approx(laplace.log_evidence, abs=0.5)
    assert len(bd.compare([laplace, *others]).summary) == 3


def test_the_models_error_is_learnt():
    tied = bd.Model(
        bd.shear_frame(4, 1.0, "k"), sensors=SENSORS, parameters={"k": bd.LogNormal(1000, 0.3)}
    )
    data = measured(sd=1e-4, shape_sd=1e-3)
    fit, trusting = bd.infer(tied, data), bd.infer(tied, data, robust=False)
    assert 0.5 < fit.median["frequency_error"] / fit.pairing["error"].std() < 1.5
    assert fit.parameters["sd"]["k"] > 50 * trusting.parameters["sd"]["k"]
    assert "model_error" in codes(fit) and "noise_above_stated" in codes(trusting)
    # The same error in eight tests is not eight errors.
    assert bd.infer(tied, [data] * 8).parameters["sd"]["k"] > 0.7 * fit.parameters["sd"]["k"]


def test_damping_is_updated_too():
    model = frame().replace(
        damping=bd.ModalDamping("z"), parameters={**frame().parameters, "z": bd.LogNormal(0.01, 1)}
    )
    data, truth = measured(), bd.modes(model, dict(zip(NAMES, TRUTH, strict=True)) | {"z": 0.03})
    fit = bd.infer(
        model, bd.ModalData(data.frequency, data.shape, truth.damping, 0.005, 0.01, 0.001)
    )
    assert fit.median["z"] == pytest.approx(0.03, rel=0.03)


def test_thousands_of_rows_with_massless_ones(tmp_path):
    size, truth = 3000, np.array([1.2, 0.7, 1.0])
    parts = {f"k{i}": chain(1e9 * (np.arange(size) // 1000 == i)) for i in range(3)}
    mass, rows = np.arange(size) % 10 == 9, np.arange(299, size, 300)
    # Each ten springs in series are one, which gives a small dense problem with the same modes.
    frequency, shapes = solved(chain(1e8 * np.repeat(truth, 100)))
    sensors = {f"a{row}": bd.Acceleration(int(row)) for row in rows}
    priors = dict.fromkeys(parts, bd.LogNormal(1, 0.3))
    model = bd.Model.from_matrices(
        sparse.diags_array(1.0 * mass), None, parts, None, sensors, priors
    )
    shape = dict(zip(sensors, shapes[rows // 10, :4], strict=True))
    fit = bd.infer(model, bd.ModalData(frequency[:4], shape, None, 1e-3 * frequency[:4], 1e-3))
    np.testing.assert_allclose(fit.median[list(parts)], truth, rtol=1e-3)
    fit.save(tmp_path / "fit.nc")
    means = bd.load(tmp_path / "fit.nc").modes(20)["frequency"].sel(statistic="mean")
    np.testing.assert_allclose(means[:4], frequency[:4], rtol=1e-3)
    fit.report(tmp_path / "report.html")


def test_varying_and_damage(tmp_path):
    temperatures = np.linspace(-5, 25, 8)
    warm = [TRUTH * [np.exp(-0.004 * t), 1, 1, 1] for t in temperatures]
    tests = [
        measured(k, seed, 5e-4, 2e-3).assign_attrs(temperature=t)
        for seed, (k, t) in enumerate(zip(warm, temperatures, strict=True))
    ]
    model = frame().replace(
        parameters={**frame().parameters, "k1": bd.Varying(bd.LogNormal(1000, 0.3), "temperature")}
    )
    before = bd.infer(model, tests)
    assert before.median["k1.temperature"] == pytest.approx(-0.004, rel=0.1)
    for loss, least, most in (0.0, 0.0, 0.05), (0.08, 0.95, 1.0):
        after = measured(warm[-1] * [1 - loss, 1, 1, 1], 20, 5e-4, 2e-3).assign_attrs(
            temperature=25
        )
        assert least <= bd.damage_probability(before, bd.infer(frame(), after), "k1", 0.04) <= most
    before.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").parameters.equals(before.parameters)
    before.report(tmp_path / "report.html")
    sampled = bd.infer(model, tests[::3], bd.NUTS(20, 30, 1, seed=0))
    assert sampled.median["k1.temperature"] == pytest.approx(-0.004, rel=0.2)


def test_the_fit_saves_reports_predicts_and_converts(tmp_path):
    model = frame().replace(inputs={"u": bd.Force("f4")})
    fit = bd.infer(model, measured())
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.parameters.equals(fit.parameters) and loaded.pairing.equals(fit.pairing)
    loaded.report(tmp_path / "report.html")
    assert "Measured and fitted modes" in (tmp_path / "report.html").read_text("utf-8")
    assert "4 modes" in repr(fit) and "k1" in fit._repr_html_()
    data = fit.to_arviz(predictive=True, log_likelihood=True, draws=200)
    replicas = stacks.group(data, "posterior_predictive")["frequency"].mean(("chain", "draw"))
    np.testing.assert_allclose(replicas, fit.pairing["fitted"], rtol=2e-3)
    assert stacks.group(data, "log_likelihood")["frequency"].shape == (2, 200, 4)
    push = bd.record(dt=0.01, u=np.ones(100))
    truth = bd.simulate(model, push, dict(zip(NAMES, TRUTH, strict=True)))
    assert np.abs(fit.predict(push).mean["a4"] - truth["a4"]).max() < 0.1 * truth["a4"].max()
    with pytest.raises(bd.MethodError, match="no record in time"):
        _ = fit.states
    plt.close("all")


@pytest.mark.parametrize("with_shapes", [True, False])
def test_radians_are_named(with_shapes):
    data = measured()[:3]
    fit = bd.infer(
        frame(), bd.ModalData(2 * np.pi * data.frequency, data.shape if with_shapes else None)
    )
    assert fit.checks[0].severity == "serious" and "frequency_units" in codes(fit)


def test_faults_in_the_wiring_are_named():
    data = measured()
    reversed_ = bd.ModalData(data.frequency, data.shape | {"a3": -data.shape["a3"]})
    for faulty, code, names in (
        (reversed_, "sensor_reversed", "'a3'"),
        (data.rename({"a1": "a3", "a3": "a1"}), "sensors_swapped", "'a1', 'a3'"),
    ):
        assert [f.code for f in bd.infer(frame(), faulty).checks if names in f.message] == [code]


def test_a_mode_that_the_model_cannot_have_is_serious():
    data = measured()[:3]
    torsion = {
        name: [*row, value]
        for (name, row), value in zip(data.shape.items(), [1, 1, 1, 1], strict=True)
    }
    assert "poor_fit" in codes(bd.infer(frame(), bd.ModalData([*data.frequency, 3.0], torsion)))


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: bd.infer(frame(), measured().rename({"a1": "a11"})), "'a11'.*Did you mean 'a1'"),
        (lambda: bd.infer(frame(), measured(), bd.UKF()), "needs a record in time"),
        (lambda: bd.infer(frame(), bd.ModalData([1, 2, 3, 4, 5])), "only 4"),
        (lambda: bd.infer(frame(), [measured(), bd.record(dt=1, a1=[1, 2])]), "mixes modes"),
        (lambda: bd.infer(frame(1000.0), measured()), "nothing to update"),
        (lambda: bd.ModalData([1, 0]), "positive number of Hz"),
        (lambda: bd.ModalData([1, 2], {"a": [1, 2, 3]}), "3 values for 2"),
        (lambda: bd.ModalData([1, 2], np.eye(2)), "sensor's name"),
        (lambda: bd.ModalData([1, 2], damping=[2, 3]), "2 % as 0.02"),
        (lambda: bd.ModalData([1, 2], frequency_sd=-1), "negative"),
        (lambda: bd.ModalData([1, 2], {"a": [1, 0], "b": [1, 0]}), "mode 2 is zero"),
    ],
)
def test_bad_input(make, said):
    with pytest.raises(bd.BayesdynError, match=said):
        make()


def test_a_frame_of_beams_is_updated_and_drawn_to_scale():
    graph = bd.moment_frame(2, 1, 3.5, 6, bd.Beam(3e9, "EI{}"), bd.Beam(3e9, 2e8), 4e4)
    sensors = {f"a{i}": bd.Acceleration(f"f{i}c1") for i in (1, 2)}
    truth = {"EI1": 1.2e8, "EI2": 0.8e8}
    model = bd.Model(graph, {}, sensors, dict.fromkeys(truth, bd.LogNormal(1e8, 0.3)))
    true = bd.modes(model, truth)
    shape = {f"a{i}": true.shape[list(true.nodes).index((f"f{i}c1", "x")), :2] for i in (1, 2)}
    modes = bd.ModalData(true.frequency[:2], shape)
    fit = bd.infer(model, modes)
    assert np.allclose(fit.median[list(truth)], list(truth.values()), rtol=0.01)
    for figure in (modes.plot(model), fit.plot_fit()):
        points = [line for line in figure.axes[-1].lines if line.get_label() == "measured"]
        assert [float(point.get_ydata()[0]) for point in points] == [3.5, 7.0]
