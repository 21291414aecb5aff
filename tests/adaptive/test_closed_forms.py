"""AdaptiveVB against the conjugate update, a dense Gaussian and a plain loop."""

import numpy as np
import pytest
from cases import oscillator, shaking
from scipy import special, stats

import bayesdyn as bd

NAMES, LEVELS = ["a", "b", "c"], np.array([0.5, 1.0, 2.0])


def as_record(readings, **channels):
    return bd.record(dt=0.02, **dict(zip(NAMES, readings.T, strict=False)), **channels)


def correlated(rows, seed=0):
    mixing = np.array([[1.0, 0.5, 0.0], [0.0, 1.0, -0.8], [0.0, 0.0, 0.4]])
    return np.random.default_rng(seed).standard_normal((rows, 3)) @ mixing + [0.7, -0.2, 1.5]


def known_model_and_errors(kind):
    errors, force = correlated(80), shaking(80, name="u")
    kinds = [bd.Acceleration, bd.Velocity, bd.Displacement]
    sensors = {n: k("f1", noise=s) for n, k, s in zip(NAMES, kinds, LEVELS, strict=True)}
    model = oscillator({"k": 2.0, "c": 0.3}, sensors=sensors)
    clean = bd.simulate(model, force)[NAMES].to_dataarray().values.T
    if kind == "simulator":
        model = bd.Simulator(lambda p, r: clean, dict(zip(NAMES, LEVELS, strict=True)))
    return model, as_record(clean + errors, u=force["u"]), errors


@pytest.mark.parametrize("kind", ["model", "simulator"])
def test_known_parameters_give_the_normal_inverse_wishart_posterior(kind):
    model, record, errors = known_model_and_errors(kind)
    fit = bd.infer(model, record, bd.AdaptiveVB(forgetting=1, mean_forgetting=1), initial="rest")
    rows, average, last = len(errors), errors.mean(0), fit.noise.isel(time=-1)
    freedom, scale = 3 + 4, 3 * np.diag(LEVELS**2)
    scatter = (errors - average).T @ (errors - average)
    updated = scale + scatter + rows / (1 + rows) * np.outer(average, average)
    expected = stats.invwishart(freedom + rows, updated).mean()
    np.testing.assert_allclose(last["bias"], rows * average / (1 + rows), rtol=1e-6)
    np.testing.assert_allclose(last["covariance"], expected, rtol=1e-6)
    reach = stats.norm.ppf(0.975) * np.sqrt(np.diag(expected) / (1 + rows))
    np.testing.assert_allclose(last["bias_upper"] - last["bias"], reach, rtol=1e-6)
    variances = stats.invgamma((freedom + rows - 2) / 2, scale=np.diag(updated) / 2)
    np.testing.assert_allclose(last["sd_lower"] ** 2, variances.ppf(0.025), rtol=1e-6)
    np.testing.assert_allclose(last["sd_upper"] ** 2, variances.ppf(0.975), rtol=1e-6)

    def normaliser(nu, matrix):
        return special.multigammaln(nu / 2, 3) - nu / 2 * np.linalg.slogdet(matrix)[1]

    evidence = normaliser(freedom + rows, updated) - normaliser(freedom, scale)
    evidence -= 1.5 * (rows * np.log(np.pi) + np.log(1 + rows))
    assert fit.log_evidence == pytest.approx(evidence, rel=1e-7)


def regression(rows=120):
    slopes = np.random.default_rng(1).standard_normal((rows, 3, 2)) + 1.0
    simulator = bd.Simulator(
        lambda p, r: slopes @ [p["p"], p["q"]],
        dict(zip(NAMES, LEVELS, strict=True)),
        {"p": bd.Normal(0, 1), "q": bd.Normal(0, 1)},
    )
    return simulator, slopes, slopes @ [0.8, -1.1] + correlated(rows)


def plain_loop(slopes, readings, rho, rho_mean, at_mode):
    """The recursion in covariance form, with the error's mean a line in the parameters."""
    theta, cov, offset, tilt = np.zeros(2), np.eye(2), np.zeros(3), np.zeros((3, 2))
    scale, weight, confidence = 3 * np.diag(LEVELS**2), 3.0, 1.0
    for slope, reading in zip(slopes, readings, strict=True):
        scale, weight, confidence = rho * scale, rho * weight + 1, rho_mean * confidence
        design, widening, updated = slope + tilt, 1 + 1 / confidence, scale
        for _ in range(100):
            noise = updated / (weight + 8 * at_mode)
            gain = cov @ design.T @ np.linalg.inv(design @ cov @ design.T + widening * noise)
            new = theta + gain @ (reading - offset - design @ theta)
            new_cov = cov - gain @ design @ cov
            error = reading - offset - design @ new
            spread = 0 if at_mode else design @ new_cov @ design.T
            updated = scale + (np.outer(error, error) + spread) / widening
        theta, cov, scale, confidence = new, new_cov, updated, confidence + 1
        offset, tilt = offset + (reading - offset) / confidence, tilt - design / confidence
    return theta, cov, offset + tilt @ theta, noise


@pytest.mark.parametrize("variant", ["variational", "map"])
def test_unknown_parameters_follow_the_plain_recursion(variant):
    simulator, slopes, readings = regression()
    method = bd.AdaptiveVB(variant, forgetting=0.97, mean_forgetting=0.9, passes=1)
    fit = bd.infer(simulator, as_record(readings), method)
    theta, cov, bias, noise = plain_loop(slopes, readings, 0.97, 0.9, variant == "map")
    np.testing.assert_allclose(fit.parameters["mean"], theta, rtol=1e-3)
    np.testing.assert_allclose(fit.posterior.covariance, cov, rtol=2e-3)
    np.testing.assert_allclose(fit.noise["bias"][-1], bias, rtol=2e-3)
    np.testing.assert_allclose(fit.noise["covariance"][-1], noise, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("method", [bd.AdaptiveVB("non-adaptive"), bd.Laplace()])
def test_a_linear_simulator_with_gaps_gives_the_dense_gaussian(method):
    simulator, slopes, readings = regression()
    readings[np.random.default_rng(2).random(readings.shape) < 0.3] = np.nan
    fit = bd.infer(simulator, as_record(readings), method, robust=False)
    seen = np.isfinite(readings)
    design, sds = slopes[seen], np.broadcast_to(LEVELS, seen.shape)[seen]
    cov = np.linalg.inv(np.eye(2) + design.T / sds**2 @ design)
    mean = cov @ design.T @ (readings[seen] / sds**2)
    np.testing.assert_allclose(fit.parameters["mean"], mean, rtol=2e-3)
    np.testing.assert_allclose(fit.posterior.covariance, cov, rtol=1e-6)
    marginal = stats.multivariate_normal(cov=design @ design.T + np.diag(sds**2))
    assert fit.log_evidence == pytest.approx(marginal.logpdf(readings[seen]), abs=2e-3)


def test_a_model_and_a_simulator_agree_where_both_are_linear_in_the_unknown():
    sensors = {
        "a": bd.Acceleration("f1", noise=0.1, gain="g"),
        "b": bd.Displacement("f1", noise=0.1),
    }
    model = oscillator({"k": 2.0, "c": 0.3, "g": bd.Normal(1, 0.5)}, sensors=sensors)
    force = shaking(200, name="u")
    record = bd.simulate(model, force, {"g": 1.3}, noise=True, seed=0) + 0.2
    record["u"], unit = force["u"], bd.simulate(model, force)
    simulator = bd.Simulator(
        lambda p, r: {"a": p["g"] * unit["a"], "b": unit["b"]},
        {"a": 0.1, "b": 0.1},
        {"g": bd.Normal(1, 0.5)},
    )
    method = bd.AdaptiveVB(passes=2)
    a, b = (bd.infer(item, record, method, initial="rest") for item in (model, simulator))
    np.testing.assert_allclose(a.parameters, b.parameters, rtol=1e-4)
    np.testing.assert_allclose(a.noise["bias"], b.noise["bias"], atol=1e-4)
    # Only the smoother can carry the final gain back to the first samples.
    smoothed = a.sense({"a": sensors["a"]}).mean["a"]
    np.testing.assert_allclose(smoothed, a.parameters["mean"]["g"] * unit["a"], atol=1e-3)
