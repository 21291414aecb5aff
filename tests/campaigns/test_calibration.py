from dataclasses import dataclass, replace

import numpy as np
import pytest
from cases import oscillator, shaking, with_gaps
from scipy import stats

import bayesdyn as bd
from bayesdyn.estimation.posterior import Gaussian, Sampled

LOADS = shaking(40, name="u")
# An offset with a normal prior: the filter's posterior is exact, so it must be calibrated.
OFFSET = oscillator(
    {"k": 9.0, "c": 0.3, "b": bd.Normal(0, 1)},
    sensors={"a": bd.Acceleration("f1", noise=2.0, bias="b")},
)


@dataclass(frozen=True)
class Spoilt(bd.UKF):
    width: float = 1.0
    drawn: bool = False
    fails_above: float = 99.0

    def run(self, problem, progress):
        fit = super().run(problem, progress)
        if fit.posterior.mean[0] > self.fails_above:
            raise bd.DivergenceError("It blew up.")
        posterior = Gaussian(fit.posterior.mean, self.width**2 * fit.posterior.covariance)
        if self.drawn:
            posterior = Sampled(posterior.chains(4000, np.random.default_rng(0)))
        return replace(fit, posterior=posterior, findings=())


def calibrated(method, runs, model=OFFSET, record=LOADS, **options):
    return bd.calibrate(model, record, method, runs, initial="rest", **{"executor": 1, **options})


def test_an_exact_posterior_is_calibrated():
    result = calibrated(Spoilt(), 120)
    assert 0.89 <= result.pooled <= 0.995 and not result.checks
    np.testing.assert_allclose(result.runs["sd"], (1 + 40 / 4) ** -0.5, rtol=1e-6)
    runs = result.runs
    np.testing.assert_allclose(
        runs["rank"], stats.norm.cdf(runs["truth"], runs["mean"], runs["sd"])
    )
    assert stats.kstest(runs["truth"], "norm").pvalue > 0.001
    assert result.plot_ranks().axes[0].get_title("left") == "b"
    pooled = result.plot_coverage().axes[0].lines[-1].get_ydata()
    assert pooled[95] == pytest.approx(result.pooled)


@pytest.mark.parametrize(
    ("width", "code"), [(0.3, "intervals_too_narrow"), (8, "ranks_not_uniform")]
)
def test_a_wrong_width_is_caught(width, code):
    result = calibrated(Spoilt(width=width), 40)
    assert [finding.code for finding in result.checks] == [code] and code in repr(result)


def test_draws_rank_like_their_gaussian():
    np.testing.assert_allclose(
        calibrated(Spoilt(drawn=True), 5).ranks, calibrated(Spoilt(), 5).ranks, atol=0.02
    )


def test_failed_runs_are_counted_and_only_they_run_again(tmp_path):
    result = calibrated(Spoilt(fails_above=0.0), 8, folder=tmp_path)
    assert 0 < len(result.failures) == 8 - len(result.ranks) == 8 - len(list(tmp_path.iterdir()))
    assert "runs_failed" in repr(result)
    with pytest.raises(bd.DivergenceError, match="blew up"):
        calibrated(Spoilt(fails_above=-99.0), 2)


def test_more_runs_extend_the_same_ones_on_any_executor(tmp_path):
    first = calibrated(bd.UKF(), 2, folder=tmp_path, executor=None)
    stamps = {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()}
    more = calibrated(bd.UKF(), 4, folder=tmp_path)
    assert more.runs.equals(calibrated(bd.UKF(), 4).runs) and more.runs[:2].equals(first.runs)
    assert all(file.stat().st_mtime_ns == stamp for file, stamp in stamps.items())
    assert not calibrated(bd.UKF(), 2, seed=1, folder=tmp_path).runs.equals(first.runs)


def test_the_records_gaps_are_kept():
    record = with_gaps(bd.simulate(OFFSET, LOADS), ["a"], 0.5)
    expected = (1 + int(record["a"].count()) / 4) ** -0.5
    np.testing.assert_allclose(calibrated(bd.UKF(), 2, record=record).runs["sd"], expected, 1e-6)


def test_unstated_scales_are_given_or_learnt():
    force = bd.Force("f1", unknown=bd.WhiteNoise())
    sensors = {"x": bd.Displacement("f1")}
    model = oscillator({"k": bd.LogNormal(30, 0.2), "c": 0.5}, load=force, sensors=sensors)
    clock, scales = bd.record(time=np.arange(500) * 0.05), {"x.noise": 0.01, "u.intensity": 1.0}
    with pytest.raises(bd.ModelError, match="needs a true value"):
        calibrated(bd.Laplace(), 2, model, clock)
    given = calibrated(bd.Laplace(), 2, model, clock, parameters=scales)
    readings = bd.simulate(model, clock, scales, noise=True, seed=0)[["x"]]
    learnt = calibrated(bd.Laplace(), 2, model, readings)
    assert list(given.ranks) == ["k"]
    np.testing.assert_allclose(learnt.runs["mean"], given.runs["mean"], rtol=0.02)


def test_bad_arguments_are_refused():
    with pytest.raises(bd.MethodError, match="runs"):
        bd.calibrate(OFFSET, LOADS, runs=0)
    with pytest.raises(bd.ModelError, match="sets its truth"):
        bd.calibrate(OFFSET, LOADS, parameters={"b": 1.0})
    with pytest.raises(bd.ModelError, match="nothing to calibrate"):
        bd.calibrate(oscillator({"k": 9.0, "c": 0.3}), LOADS)
