"""SMC, the evidence of each method, and the choice between models."""

import numpy as np
import pytest
from cases import codes, oscillator, shaking
from scipy import special, stats

import bayesdyn as bd
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.likelihoods.simulator import make_simulator_problem
from bayesdyn.progress import SILENT

LAWS = {
    "linear": ([bd.Spring("k")], {}),
    "cubic": ([bd.Spring("k"), bd.CubicSpring("kc")], {"kc": bd.Normal(0, 1)}),
    "Bouc-Wen": ([bd.BoucWen("k", "beta", 0.0)], {"beta": bd.LogNormal(1, 1)}),
}


def candidate(law):
    elements, priors = LAWS[law]
    graph = bd.shear_frame(1, 1.0, elements[0], "c")
    for element in elements[1:]:
        graph.add_edge("ground", "f1", element=element)
    priors = {"k": bd.LogNormal(8, 0.3), "c": bd.LogNormal(0.4, 0.5), **priors}
    return bd.Model(graph, {"u": bd.Force("f1")}, {"a": bd.Acceleration("f1", noise=0.1)}, priors)


def measured(law):
    forces = shaking(200, 0.05, name="u")
    return bd.simulate(candidate(law), forces, {"k": 9, "c": 0.3}, noise=True, seed=0)


@pytest.mark.parametrize("truth", ["linear", "Bouc-Wen"])
@pytest.mark.parametrize(
    "method", [bd.Laplace(), bd.UKF(passes=3), bd.RaoBlackwellPF(seed=0), bd.SMC(100, 1, 0)]
)
def test_evidence_picks_the_true_law(method, truth):
    fits = {law: bd.infer(candidate(law), measured(truth), method) for law in LAWS}
    probability = bd.compare(fits).summary["probability"]
    assert probability.sum() == pytest.approx(1)
    assert probability.idxmax() == truth
    laplace = bd.compare([bd.infer(candidate(law), measured(truth)) for law in LAWS])
    assert np.allclose(probability, laplace.summary["probability"], atol=0.05)


def test_probabilities_need_one_record():
    fits = [bd.infer(candidate(law), measured(law)) for law in ("linear", "Bouc-Wen")]
    assert bd.compare(fits).summary["probability"].isna().all()


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (bd.Laplace(), 1e-3),
        (bd.UKF(), 0.05),
        (bd.EKF(), 0.05),
        (bd.SMC(200, 1, 0), 0.05),
        (bd.MutationPF(4000, 0), 0.3),
        (bd.MixturePF(seed=0), 0.05),
    ],
)
def test_evidence_of_a_gain_and_a_bias_is_the_closed_form(method, tolerance):
    known, record = oscillator({"k": 9, "c": 0.3}), measured("linear")
    basis = np.column_stack([bd.simulate(known, record)["a"], np.ones(200)])
    covariance = basis * [0.2**2, 0.5**2] @ basis.T + 0.1**2 * np.eye(200)
    exact = stats.multivariate_normal(basis[:, 0], covariance).logpdf(record["a"])
    model = oscillator(
        {"k": 9, "c": 0.3, "g": bd.Normal(1, 0.2), "b": bd.Normal(0, 0.5)},
        sensors={"a": bd.Acceleration("f1", noise=0.1, gain="g", bias="b")},
    )
    assert bd.infer(model, record, method, "rest").log_evidence == pytest.approx(
        exact, abs=tolerance
    )


def swapped_springs():
    """Two masses whose natural frequencies, all that is seen, come from two pairs of springs."""
    graph = bd.shear_frame(2, 1.0, ["k1", "k2"], 0.0)
    sensors = {"a": bd.Acceleration("f2", noise=0.05)}
    priors = {"k1": bd.LogNormal(14, 0.4), "k2": bd.LogNormal(8, 0.4)}
    # The roof's response to the ground depends only on k1 k2 and k1 + 2 k2.
    model = bd.Model(graph, {"ag": bd.GroundMotion()}, sensors, priors)
    return model, bd.simulate(model, shaking(80, 0.05), {"k1": 10, "k2": 10}, noise=True, seed=0)


def test_smc_finds_both_modes_with_the_right_weights():
    model, record = swapped_springs()
    problem, masses = make_problem(model, record, "rest"), []
    for pair in [(10, 10), (20, 5)]:  # quadrature about each mode, on axes that suit it
        start = np.array(
            [prior.standard(k) for prior, k in zip(model.parameters.values(), pair, strict=True)]
        )
        errors, sds = problem.likelihood.many_innovations(start[:, None] + 1e-6 * np.eye(2, 3, 1))
        slopes = (errors[1:] - errors[0]) / sds[0] / 1e-6
        axes = np.linalg.cholesky(np.linalg.inv(slopes @ slopes.T))
        grid = start[:, None] + axes @ np.mgrid[-7:8, -7:8].reshape(2, -1)
        logs = [problem.likelihood.value(z) + stats.norm.logpdf(z).sum() for z in grid.T]
        masses.append(special.logsumexp(logs, b=np.linalg.det(axes)))
    fit = bd.infer(model, record, bd.SMC(300, seed=0), "rest")
    k1 = fit.to_arviz()["posterior"]["k1"].values
    shares = [np.mean(np.abs(k1 - k) < 1) for k in (10, 20)]
    assert np.allclose(shares, special.softmax(masses), atol=0.06) and min(shares) > 0.2
    assert fit.log_evidence == pytest.approx(special.logsumexp(masses), abs=0.05)
    assert not fit.method_findings()
    assert codes(fit) == {"several_modes"} and f"{max(shares):.0%}" in fit.checks[0].message


def sample(errors, **options):
    """Sample a standard normal prior times a unit Gaussian on some functions of two variables."""
    priors = {"x": bd.Normal(0, 1), "y": bd.Normal(0, 1)}
    simulator = bd.Simulator(lambda p, record: np.zeros(2), {"e": 1.0}, priors, workers=1)
    problem = make_simulator_problem(simulator, bd.record(dt=1.0, e=np.zeros(2)))
    # A whole population in one call, since a call for each particle would take minutes.
    problem.runners[0].responses = lambda p, rows: np.transpose(errors(*p))[..., None]
    return bd.SMC(**{"seed": 0} | options).run(problem, SILENT)


def test_smc_weighs_needles_of_unequal_width_and_avoids_divergence():
    def errors(x, y):
        needles = np.where(x > 0, (x - 1) / 1e-4, (x + 0.5) / 3e-4)
        return [np.where(y < -1, np.inf, needles), y]

    masses = np.array([1e-4, 3e-4]) * stats.norm.pdf([1, -0.5])
    exact = np.log(masses.sum() * stats.norm.pdf(0, 0, 2**0.5) * stats.norm.cdf(2**0.5))
    fit = sample(errors, draws=1000)
    x, y = fit.posterior.pooled
    assert np.mean(x > 0) == pytest.approx(masses[0] / masses.sum(), abs=0.03) and y.min() > -1
    assert fit.log_evidence == pytest.approx(exact, abs=0.04)
    assert not fit.method_findings()


def test_smc_reports_more_modes_than_it_can_hold():
    fit = sample(lambda x, y: [np.sin(20 * x) / 1e-3, np.sin(20 * y) / 1e-3], draws=40)
    assert {"chains_disagree", "evidence_uncertain"} & {f.code for f in fit.method_findings()}


def test_smc_repeats_and_its_options_count():
    def evidence(**options):
        return sample(lambda x, y: [(x - y * y) / 0.1], **{"draws": 60} | options).log_evidence

    others = [
        evidence(**o) for o in ({"seed": 1}, {"threshold": 0.8}, {"chains": 1}, {"draws": 70})
    ]
    assert evidence() == evidence() and evidence() not in others


def test_smc_fit_has_states_and_saves(tmp_path):
    fit = bd.infer(candidate("Bouc-Wen"), measured("Bouc-Wen"), bd.SMC(100, seed=0))
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.states.mean.equals(fit.states.mean) and not codes(loaded)
    assert loaded.to_arviz()["tempering"]["beta"].max() == 1


def test_smc_refuses_what_it_cannot_do():
    record = measured("linear")
    with pytest.raises(bd.MethodError, match="Nothing is unknown"):
        bd.infer(oscillator({"k": 9, "c": 0.3}), record, bd.SMC())
    with pytest.raises(bd.MethodError, match="noise=0"):
        bd.infer(oscillator({"k": bd.LogNormal(9, 1), "c": 0.3}, noise=0), record, bd.SMC())
    with pytest.raises(bd.MethodError, match="draws=30"):
        bd.infer(candidate("cubic"), record, bd.SMC(20), "rest")
    with pytest.raises(bd.DivergenceError, match="all 500 draws"):
        sample(lambda x, y: [x + np.inf, y])
