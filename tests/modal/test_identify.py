"""Modes identified from records of known modes, which scipy made."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from ambient_records import ambient, five_modes, modal_accelerations
from scipy import signal

import bayesdyn as bd
from bayesdyn import stacks
from bayesdyn.modal.bayesian_fft import Band, BandFit
from bayesdyn.modal.lines import lines_of
from bayesdyn.modal.poles import Pole

RATE = 40
FREQUENCY, DAMPING = np.array([2.0, 5.5]), np.array([0.01, 0.02])
SHAPES = np.array([[0.4, 1.0], [0.8, 0.3], [1.0, -0.8]])


def record(readings, names=None, **others):
    names = names or [f"a{i}" for i in range(readings.shape[1])]
    return bd.record(dt=1 / RATE, **dict(zip(names, readings.T, strict=True)), **others)


def two_modes(seconds=300, seed=0, **options):
    return ambient(
        FREQUENCY, DAMPING, SHAPES, seconds, RATE, np.random.default_rng(seed), **options
    )


def codes(modes):
    return {finding.code for finding in modes.checks}


def assert_found(modes, frequency, damping, shapes):
    assert len(modes) == len(frequency)
    assert np.all(np.abs(modes.frequency - frequency) < 4 * modes.frequency_sd)
    assert np.all(np.abs(modes.damping - damping) < 4 * modes.damping_sd)
    assert np.all(modes.frequency_sd < 0.01 * frequency)
    truth = bd.ModalData(frequency, dict(zip(modes.shape, shapes, strict=True)))
    assert np.diag(modes.mac(truth)).min() > 0.9
    if modes.attrs["excitation"] == "ambient":
        ours, sds = (np.array(list(rows.values())) for rows in (modes.shape, modes.shape_sd))
        unit = shapes / np.linalg.norm(shapes, axis=0) * np.sign(np.sum(ours * shapes, axis=0))
        assert np.all(np.abs(ours - unit) < 5 * sds + 0.001)


def test_ambient_intervals_are_calibrated_with_close_modes():
    scores = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        frequency, damping, shapes = five_modes(rng)
        modes = bd.identify_modes(record(ambient(frequency, damping, shapes, 600, RATE, rng)))
        assert_found(modes, frequency, damping, shapes)
        assert modes.checks == [] and modes.attrs["excitation"] == "ambient"
        scores += [(modes.frequency - frequency) / modes.frequency_sd]
        scores += [(modes.damping - damping) / modes.damping_sd]
    assert 0.75 < np.std(scores) < 1.25


def test_one_mode_nears_the_uncertainty_laws():
    """Au's laws for a long record, a wide band and little noise: no estimator does better."""
    modes = bd.identify_modes(record(two_modes(1500, noise=0.01)))
    decays = 2 * np.pi * FREQUENCY * DAMPING * 1500
    for sd, law in (modes.frequency_sd, FREQUENCY * DAMPING), (modes.damping_sd, DAMPING):
        assert np.all((sd > 0.9 * law / np.sqrt(decays)) & (sd < 1.8 * law / np.sqrt(decays)))


def test_the_score_matches_finite_differences():
    lines = lines_of(two_modes(), 1 / RATE, (0, 16))
    poles = [Pole(f, 0.03, shape + 0.1j) for f, shape in zip((1.99, 2.1), SHAPES.T, strict=True)]
    band = Band.about(lines, lines.between(1.5, 3), poles, [Pole(3.2, 0.1, SHAPES[:, 1])])
    fit = BandFit.started(band, np.array([0.03 - 1.99j, 0.03 - 2.1j]), band.filters @ SHAPES)
    gradient, information = fit._score
    steps = np.diag(1e-4 / np.sqrt(np.diag(information)))
    ahead, behind = (
        [BandFit(band, fit.density.moved(s * e)).log_likelihood for e in steps] for s in (1, -1)
    )
    np.testing.assert_allclose(np.subtract(ahead, behind) / 2, steps @ gradient, atol=1e-8)


def test_units_change_only_the_shapes():
    readings, units = two_modes(), np.array([1e-9, 1.0, 1e6])
    plain, scaled = (bd.identify_modes(record(y)) for y in (readings, readings * units))
    np.testing.assert_allclose(scaled.table, plain.table, rtol=1e-6)
    ratios = np.array(list(scaled.shape.values())) / list(plain.shape.values()) / units[:, None]
    np.testing.assert_allclose(ratios / ratios[0], 1, rtol=1e-6)


def test_a_load_whose_level_changes_widens_the_intervals():
    level = np.where(np.arange(600 * RATE) < 100 * RATE, 10.0, 1.0)
    steady, gusty = (bd.identify_modes(record(two_modes(600, level=v))) for v in (None, level))
    assert_found(gusty, FREQUENCY, DAMPING, SHAPES)
    assert np.all(gusty.frequency_sd > 1.5 * steady.frequency_sd)


@pytest.mark.parametrize(("tone", "wander"), [(3.7013, 0), (2.03, 0), (3.7, 0.004)])
def test_a_harmonic_is_flagged_and_is_no_mode(tone, wander):
    readings = two_modes()
    time = np.arange(len(readings)) / RATE
    phase = 2 * np.pi * np.cumsum(tone * (1 + wander * np.sin(time / 20))) / RATE
    modes = bd.identify_modes(record(readings + np.outer(np.sin(phase), [2, -1, 1.5])))
    assert_found(modes, FREQUENCY, DAMPING, SHAPES)
    assert codes(modes) == {"harmonic"}
    np.testing.assert_allclose(modes.harmonics, tone, rtol=1e-4 + 1.5 * wander)


@pytest.mark.parametrize("kind", ["shaker", "hammer", "decay"])
def test_measured_excitation_and_free_decay(kind):
    rng = np.random.default_rng(1)
    frequency, damping, shapes = five_modes(rng, 3)
    force = (
        rng.standard_normal(3000)
        if kind == "shaker"
        else np.r_[np.zeros(50), 1, 2, 1, np.zeros(1500)]
    )
    readings = (
        modal_accelerations(frequency, damping, np.outer(force, np.ones(5)), 1 / RATE) @ shapes.T
    )
    readings += 0.03 * readings.std() * rng.standard_normal(readings.shape)
    rows = slice(500 if kind == "shaker" else 0, None)  # which then starts in motion
    inputs = {} if kind == "decay" else {"u": force[rows]}
    modes = bd.identify_modes(record(readings[rows], **inputs), list(inputs), band=(1, 6.5))
    assert_found(modes, frequency[:4], damping[:4], shapes[:, :4])
    assert modes.attrs["excitation"] == ("free decay" if kind == "decay" else "measured")
    assert np.all(modes.frequency_sd < 2e-4 * frequency[:4])


def test_base_motion_against_a_shear_frames_own_modes():
    model = bd.Model(
        bd.shear_frame(3, 1.0, 900.0, 0.4),
        {"ag": bd.GroundMotion()},
        {f"a{i}": bd.Acceleration(f"f{i}", noise=0.05) for i in (1, 2, 3)},
    )
    ground = bd.record(dt=0.01, ag=np.random.default_rng(0).standard_normal(6000))
    modes, truth = (
        bd.identify_modes(bd.simulate(model, ground, noise=True, seed=0), "ag"),
        bd.modes(model),
    )
    assert_found(modes, truth.frequency, truth.damping, truth.shape)


def test_setups_give_one_set_of_shapes():
    shapes = np.array([[1.0, 0.5], [0.6, -1.0], [0.2, 0.7], [-0.5, 0.3], [0.9, 0.9]])
    rngs, rows = np.random.default_rng(0).spawn(2), ([0, 1, 2], [4, 0, 3, 1])
    setups = [
        record(
            gain * ambient(FREQUENCY, DAMPING, shapes[own], 300, RATE, rng), [f"a{i}" for i in own]
        )
        for rng, own, gain in zip(rngs, rows, (1, 30), strict=True)
    ]
    modes = bd.identify_modes(setups)
    assert_found(modes, FREQUENCY, DAMPING, shapes[[0, 1, 2, 4, 3]])
    assert (
        modes.checks == [] and modes.frequency_sd[0] < bd.identify_modes(setups[0]).frequency_sd[0]
    )
    with pytest.raises(bd.RecordError, match="shares no channel"):
        bd.identify_modes([setups[0], setups[1].rename(a0="b0", a1="b1")])
    assert "setups_disagree" in codes(
        bd.identify_modes([setups[0], setups[1].rename(a0="a1", a1="a0")])
    )


def test_near_picks_modes_and_reports_a_miss():
    modes = bd.identify_modes(record(two_modes()), near=[5.2, 9.0])
    assert_found(modes, FREQUENCY[1:], DAMPING[1:], SHAPES[:, 1:])
    assert "near 9 Hz" in modes.checks[0].message
    with pytest.raises(bd.RecordError, match="rad/s"):
        bd.identify_modes(record(two_modes()), near=2 * np.pi * FREQUENCY)


@pytest.mark.parametrize("colour", [[1.0], [1.0, -0.95]])
def test_noise_has_no_modes(colour):
    noise = signal.lfilter(
        [1.0], colour, np.random.default_rng(0).standard_normal((12000, 4)), axis=0
    )
    with pytest.raises(bd.RecordError, match="stands out from the noise"):
        bd.identify_modes(record(noise))
    with pytest.raises(bd.RecordError, match="stands out from the noise"):
        bd.identify_modes(record(noise[:3000]), "a0")


@pytest.mark.parametrize("seconds", [1, 4, 15])
def test_a_short_record_says_so(seconds):
    try:
        said = " ".join(
            finding.message for finding in bd.identify_modes(record(two_modes(seconds))).checks
        )
    except bd.RecordError as error:
        said = str(error)
    assert "too short" in said


@pytest.mark.parametrize("fault", ["zero", "nan", "noise", "dies"])
def test_a_dead_channel_is_named(fault):
    readings, rng = two_modes(), np.random.default_rng(1)
    dead = {"zero": 0 * readings[:, 0], "nan": np.nan * readings[:, 0]}
    dead |= {"noise": rng.standard_normal(len(readings))}
    dead |= {"dies": np.where(np.arange(len(readings)) < 4000, readings[:, 0], 0.0)}
    modes = bd.identify_modes(record(readings, spare=dead[fault]))
    assert [(f.code, "'spare'" in f.message) for f in modes.checks] == [("dead_channel", True)]
    np.testing.assert_allclose(modes.frequency, FREQUENCY, rtol=0.01)


def test_gaps_and_lost_rows_are_left_out():
    readings = two_modes(600)
    readings[3000:4000, 0] = readings[9000:9002, 1] = np.nan
    modes = bd.identify_modes(record(readings).drop_isel(time=range(15000, 15500)))
    assert_found(modes, FREQUENCY, DAMPING, SHAPES)


def test_arviz_and_plots():
    modes = bd.identify_modes(record(two_modes()))
    posterior = stacks.group(modes.to_arviz(), "posterior")
    sds = posterior.std(("chain", "draw"))
    np.testing.assert_allclose(sds["frequency"], modes.frequency_sd, rtol=0.08)
    np.testing.assert_allclose(sds["damping"], modes.damping_sd, rtol=0.08)
    np.testing.assert_allclose(sds["shape"].T, list(modes.shape_sd.values()), rtol=0.08)
    model = bd.Model(
        bd.shear_frame(3, 1, 9), sensors={f"a{i}": bd.Acceleration(f"f{i + 1}") for i in range(3)}
    )
    marks = modes.plot(model).axes[0].collections[0].get_segments()
    np.testing.assert_allclose([mark[0, 0] for mark in marks], modes.frequency)
    assert len(modes.plot_shapes().axes) == 2
    np.testing.assert_allclose(modes.plot_mac().axes[0].images[0].get_array(), modes.mac())
    plt.close("all")
