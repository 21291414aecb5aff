"""A user's own sensor is one class, and is checked, fitted and stored like any other."""

import numpy as np
import pytest
from cases import oscillator, sds_off, shaking

import bayesdyn as bd


class Skewed(bd.Sensor):
    node: str
    skew: float | str

    def read(self, response):
        x = response.motion(self.node, 0, "ground")
        return x + response.value(self.skew) * x**2 - 1 / (2 + response.input("u") ** 2)


def skewed(parameters, node="f1", skew="skew"):
    return oscillator({"c": 0.3, **parameters}, sensors={"y": Skewed(node, skew, noise=0.01)})


def test_it_reads_as_written_and_its_quantity_is_estimated():
    model = skewed({"k": bd.LogNormal(8.5, 0.1), "skew": bd.Normal(0, 0.5)})
    truth, push = {"k": 9.0, "skew": 0.3}, shaking(300, name="u")
    both = model.replace(sensors={**model.sensors, "x": bd.Displacement("f1")})
    run = bd.simulate(both, push, truth)
    np.testing.assert_allclose(run.y, run.x + 0.3 * run.x**2 - 1 / (2 + run.u**2), atol=1e-12)
    fit = bd.infer(model, bd.simulate(model, push, truth, noise=True, seed=0))
    assert sds_off(fit, truth).max() < 3 and fit.parameters["sd"].max() < 0.02


def test_a_file_holds_it_without_its_class(tmp_path):
    model, push = skewed({"k": 9.0, "skew": 0.3}), shaking(50, name="u")
    bd.write_model(model, tmp_path / "model.toml")
    back = bd.read_model(tmp_path / "model.toml")
    assert back == model != skewed({"k": 9.0}, skew=0.3)
    assert not isinstance(back.sensors["y"], Skewed) and "Skewed(" in back._repr_html_()
    record = bd.simulate(model, push)
    assert bd.simulate(back, push).equals(record)
    bd.infer(back, record, bd.UKF()).save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").model == model


@pytest.mark.parametrize(
    "step", ['["__init__"]', '["state", 0]', '["add", 0, 1]', '["pow", 0, 0]', '["force", 0]']
)
def test_a_file_may_hold_no_other_step(tmp_path, step):
    (tmp_path / "model.toml").write_text(
        "shear_frame = { storeys = 1, mass = 1, stiffness = 9 }\n[sensors.y]\ntype = 'Sensor'\n"
        f"class = 'Own'\nformula = [['motion', 'f1', 0, 'ground'], {step}]"
    )
    with pytest.raises(bd.ModelError, match=r"sensors\.y\.formula\[2\]: This is no step"):
        bd.read_model(tmp_path / "model.toml")


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda r: r.motion("f9", 0, "ground"), "node 'f9', which does not exist"),
        (lambda r: r.motion("f1", 3, "ground"), "order is 0, 1 or 2"),
        (lambda r: r.force("brace"), "name='brace'"),
        (lambda r: r.input("wind"), "input 'wind'"),
        (lambda r: r.value("height"), "'height', which is not in parameters"),
        (lambda r: max(r.motion("f1", 0, "ground"), 0), "cannot be tested or compared"),
        (lambda r: np.sin(r.motion("f1", 0, "ground")), "could not be followed"),
        (lambda r: None, "None is not a number"),
    ],
)
def test_a_mistake_is_refused_at_the_declaration(read, message):
    own = type("Own", (bd.Sensor,), {"read": staticmethod(read)})
    with pytest.raises(bd.ModelError, match=message):
        oscillator({"k": 9, "c": 0.3}, sensors={"y": own()})


def test_a_nonlinear_virtual_sensor_is_never_read_by_its_tangent():
    model = oscillator({"k": 9.0, "c": 0.3})
    record, virtual = bd.simulate(model, shaking(100, name="u")), {"y": Skewed("f1", 0.3)}
    with pytest.raises(bd.MethodError, match=r"only linear sensors.*bd\.UKF"):
        bd.infer(model, record, bd.KF()).sense(virtual)
    exact = bd.simulate(model.replace(sensors=virtual), record)["y"]
    sensed = bd.infer(model, record, bd.UKF(), "rest").sense(virtual).mean["y"]
    np.testing.assert_allclose(sensed, exact, atol=1e-5)
