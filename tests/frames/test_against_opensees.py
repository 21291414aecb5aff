"""Frames and laws beside the same models in OpenSees."""

import numpy as np
import pytest
from frame_cases import gable, misfit, portal, readings, shaking

import bayesdyn as bd
from inference.laws import RANDOM, forces, growing, opensees_forces
from inference.opensees_twin import Twin

try:
    import openseespy.opensees  # noqa: F401
except (ImportError, RuntimeError):
    pytest.skip("OpenSees is not installed", allow_module_level=True)

SHAKEN = {"ag": bd.GroundMotion(hold="linear")}


@pytest.mark.parametrize("mass", [0.0, 150.0])
def test_the_modes_of_a_three_bay_frame(mass):
    column, beam, hinge = bd.Beam(5e9, 1.4e8, mass), bd.Beam(2e9, 1.5e8, mass), bd.Spring(9e8)
    model = bd.Model(bd.moment_frame(3, 3, 3.5, [6, 4, 7], column, beam, 4e4, beam_hinge=hinge))
    assert bd.modes(model).frequency[:9] == pytest.approx(Twin(model).frequencies({}, 9), rel=1e-8)


@pytest.mark.parametrize("hinges", [True, False])
def test_a_yielding_frame_with_sloping_members(hinges):
    sensors = {
        "a": bd.Acceleration("B"),
        "y": bd.Displacement("C", direction="y"),
        "turn": bd.Displacement("B", direction="rotation"),
        "M": bd.BendingMoment("BC", 0.25),
        "brace": bd.ElementForce("brace"),
        "N": bd.ElementForce("AB"),
    }
    model = bd.Model(gable(), SHAKEN, sensors, damping=bd.Rayleigh(0.3, 0.001, hinges=hinges))
    record = shaking(100)
    found = readings(model, record, substeps=8)
    assert np.abs(found[:, 4]).max() > 5e4  # the brace yields
    assert misfit(found, Twin(model, 20)({}, record)) < 2e-3


def test_steel_hinges():
    sensors = {"d": bd.Displacement("B"), "M": bd.BendingMoment("left", 0)}
    steel = bd.MenegottoPinto(1.5e9, 3e5, 0.02)
    model, record = bd.Model(portal(steel), SHAKEN, sensors, damping=bd.Rayleigh(0.5)), shaking(100)
    found = readings(model, record, substeps=8)
    assert np.abs(found[:, 1]).max() > 3e5
    assert misfit(found, Twin(model, 20)({}, record)) < 0.01


@pytest.mark.parametrize(
    ("law", "material", "bound"),
    [
        (bd.MenegottoPinto(2, 3, 0.02), ("Steel02", 3, 2, 0.02, 20, 0.925, 0.15), 1e-4),
        (bd.FlagShaped(2, 3, 0.1, 0.6), ("SelfCentering", 2, 0.2, 3, 0.6), 0.005),
    ],
)
def test_a_law_under_growing_cycles(law, material, bound):
    path = 1.5 * growing()
    expected = opensees_forces(material, path, 50)  # whose flag overshoots by a step
    assert np.abs(forces(law, path) - expected).max() < bound * np.abs(expected).max()


def test_bouc_wen_converts_as_documented():
    law, path = bd.BoucWen(2, 0.7, 0.2, 1.5, 0.1), RANDOM[:4000]
    expected = opensees_forces(("BoucWen", 0.1, 2, 1.5, 0.2, 0.7, 1, 0, 0, 0), path, 10)
    assert np.abs(forces(law, path) - expected).max() < 0.01 * np.abs(expected).max()
