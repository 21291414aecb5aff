"""The laws that laboratories test, and the cyclic test that fits them."""

import json

import numpy as np
import pytest
from frame_cases import shaking

import bayesdyn as bd
from bayesdyn import cli
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.reports.cycles import cycle_table
from inference.laws import RANDOM, forces, growing

FULL = {"rounding": 0.3, "friction": 0.1, "softening": 0.4, "strength_ratio": 0.7, "decay": 0.05}


@pytest.mark.parametrize(
    "law", [bd.MenegottoPinto(1, 1, 0.02), bd.FlagShaped(1, 1), bd.Pinching(1, 1, 0.02, **FULL)]
)
def test_a_law_is_passive_and_needs_no_small_steps(law):
    coarse, fine = forces(law, growing(4)), forces(law, growing(40))
    assert coarse == pytest.approx(fine[::10], abs=0.03)
    force = forces(law, RANDOM)
    assert np.cumsum((force[1:] + force[:-1]) * np.diff(RANDOM)).min() > -1e-9
    assert bd.modes(bd.Model(bd.shear_frame(1, 1.0, law))).frequency == pytest.approx(0.5 / np.pi)


def test_pinching_reloads_through_its_pinch():
    law = bd.Pinching(1, 1, n=400, pinch=0.6, pinch_at=0.25, strength_ratio=0.5)
    # Unloading from -4 ends at -3.5, and a quarter of the way from there to 4.5 is -1.5.
    found = forces(law, np.array([0, 4.5, -4, -3.5, -1.5, 4.5]))
    assert found == pytest.approx([0, 1, -0.5, 0, 0.4 * 0.25, 1], abs=1e-6)


def test_pinching_degrades():
    path = np.array([0, 5, 4.9, -5, 5])
    found = forces(bd.Pinching(1, 1, n=400, softening=0.5, negative_decay=0.25), path)
    assert (found[1] - found[2], found[3]) == pytest.approx((0.1 / np.sqrt(5), -0.5))
    assert forces(bd.Pinching(1, 1, n=400, weakening=0.1), path)[-1] < 0.7


@pytest.mark.parametrize(
    "law",
    [
        bd.MenegottoPinto("k", "f", 0.05, "a"),
        bd.FlagShaped("k", "f", 0.05),
        bd.Pinching("k", "f", n="a", weakening=0.01, **FULL),
        bd.PowerDamper("f", "a"),
    ],
    ids=lambda law: type(law).__name__,
)
def test_gradients_match_differences(law):
    medians = {"k": 40, "f": 1.0, "a": 0.6 if isinstance(law, bd.PowerDamper) else 5}
    priors = {n: bd.LogNormal(medians[n], 0.2) for n in medians if n in law.quantities().values()}
    sensors = {"a": bd.Acceleration("f1", noise=0.1)}
    model = bd.Model(bd.shear_frame(1, 1.0, 9.0, law), {"ag": bd.GroundMotion()}, sensors, priors)
    record = bd.simulate(model, shaking(100), noise=True, seed=0, substeps=2)
    likelihood = make_problem(model, record, "rest").likelihood
    point = np.full(likelihood.size, 0.3)
    steps = 1e-7 * np.eye(len(point))
    slopes = [
        likelihood.log_posterior(point + s) - likelihood.log_posterior(point - s) for s in steps
    ]
    found = likelihood.log_posterior_gradient(point)[1]
    assert found == pytest.approx(np.array(slopes) / 2e-7, rel=1e-4)


@pytest.fixture(scope="module")
def loop():
    d = growing(12)
    return d, forces(bd.FlagShaped(30, 45, 0.05, 0.7), d) + np.random.default_rng(0).normal(
        0, 1, len(d)
    )


def test_a_cyclic_test_needs_no_priors_and_no_units(loop):
    d, f = loop
    fit, other = (
        bd.infer(*bd.cyclic_test(a * d, b * f, bd.FlagShaped)) for a, b in ((1, 1), (1e-3, 1e3))
    )
    for name, value, factor in (("k", 30, 1e6), ("yield_force", 45, 1e3), ("beta", 0.7, 1)):
        mean, sd = fit.parameters.loc[name, ["mean", "sd"]]
        assert abs(mean - value) < 3 * sd < 0.1 * value
        assert other.parameters.loc[name, "mean"] == pytest.approx(factor * mean, rel=1e-5)


def test_the_energy_of_an_ellipse():
    phase = np.linspace(0, 6 * np.pi, 1201)
    table = cycle_table(-2 * np.sin(phase), {"f": -3 * np.cos(phase)})
    assert table.values == pytest.approx(np.tile([2, 6 * np.pi], (3, 1)), rel=1e-4)


def test_the_command_ranks_the_laws(loop, tmp_path, capsys):
    d, f = loop
    np.savetxt(tmp_path / "wall.csv", np.c_[f, d], delimiter=",", header="Load,Drift", comments="")
    laws = ["--law", "bilinear", "--law", "flagshaped", "--out", str(tmp_path / "out")]
    assert cli.main(["cyclic", str(tmp_path / "wall.csv"), "--json", *laws]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [law["law"] for law in found["laws"]] == ["FlagShaped", "Bilinear"]
    energy = found["energy_per_cycle"]
    assert len(energy["measured"]) == 16
    assert energy["FlagShaped"][-1] == pytest.approx(energy["measured"][-1], rel=0.05)
    assert (tmp_path / "out" / "loops.png").exists()


class Dahl(bd.Element):
    k: float | str
    slip: float | str


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, f: (d, f, bd.Bilinear(1, 1)), "element's class"),
        (lambda d, f: (d, f, Dahl), "units of 'k', 'slip' in Dahl are not known"),
        (lambda d, f: (d, f[1:], bd.Bilinear), "same length"),
        (lambda d, f: (0 * d, f, bd.Bilinear), "displacement never changes"),
        (lambda d, f: (d, -f, bd.Bilinear), "Change the sign"),
        (lambda d, f: (np.where(d > 5, np.nan, d), f, bd.Bilinear), "NaN or infinite at row"),
    ],
)
def test_a_mistake_is_named(loop, change, message):
    with pytest.raises(bd.BayesdynError, match=message):
        bd.cyclic_test(*change(*loop))


def test_a_moving_start_across_a_corner_leaves_honest_intervals():
    priors = {
        "k1": bd.LogNormal(100, 0.3),
        "k2": bd.LogNormal(100, 0.3),
        "fy": bd.LogNormal(5, 0.3),
    }
    graph = bd.shear_frame(2, 1.0, [bd.Bilinear("k1", "fy", 0.1), "k2"], 0.5)
    sensors = {f"a{i}": bd.Acceleration(f"f{i}", noise=0.1) for i in (1, 2)}
    model = bd.Model(graph, {"w": bd.Force("f2", unknown=bd.WhiteNoise(0.5))}, sensors, priors)
    for seed in range(6):
        rng, clock = np.random.default_rng(seed), bd.record(time=0.02 * np.arange(900))
        truth = {name: float(prior.value(rng.normal())) for name, prior in priors.items()}
        record = bd.simulate(model, clock, truth, noise=True, seed=seed, substeps=16)
        fit = bd.infer(
            model, record.isel(time=slice(300, None)), bd.Laplace(2), "unknown", robust=False
        )
        table = fit.parameters.loc[list(truth)]
        assert (abs(table["mean"] - list(truth.values())) < 4 * table["sd"]).all()
        assert "only settled the states" in fit.stats["log"][-1]
