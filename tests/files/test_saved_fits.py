"""A saved fit opens whole, and a bad file is named."""

import dataclasses
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import xarray as xr
from cases import oscillator, shaking

import bayesdyn as bd
from bayesdyn import stacks
from bayesdyn.likelihoods.data import TimeRecords
from bayesdyn.likelihoods.modal.problem import ModalRecords
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.unknowns import Unknowns

PRIORS = {"k": bd.LogNormal(8, 0.2), "c": bd.Uniform(0.1, 0.6)}
MODEL = oscillator(PRIORS, noise=None)


def forced(model=MODEL, seed=0, samples=200):
    noise = {name: 0.02 for name in model.implicit_names()}
    return bd.simulate(model, shaking(samples, seed=seed, name="u"), noise, True, seed)


def reloaded(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return bd.load(tmp_path / "fit.nc")


def assert_whole(loaded, fit):
    assert (loaded.checks, loaded.initial) == (fit.checks, fit.initial)
    assert (loaded.log_evidence, loaded.seconds) == (fit.log_evidence, fit.seconds)
    assert repr(loaded.method) == repr(fit.method)
    assert loaded.parameters.equals(fit.parameters)
    assert loaded.extras.keys() == fit.extras.keys()
    pairs = [(loaded.extras[name], data) for name, data in fit.extras.items()]
    pairs += zip(loaded.problem.data.records, fit.problem.data.records, strict=True)
    pairs += [(loaded.innovations, fit.innovations)] * (fit.errors is not None)
    for ours, theirs in [*pairs, (loaded.history.sd, fit.history.sd)]:
        xr.testing.assert_identical(ours, theirs)


def assert_same_answers(loaded, fit):
    assert loaded.model == fit.model
    for ask in (
        lambda f: f.sense({"v": bd.Velocity("f1")}),
        lambda f: f.predict(shaking(50, seed=9, name="u")),
    ):
        xr.testing.assert_allclose(ask(loaded).mean, ask(fit).mean, rtol=1e-12, atol=0)
        xr.testing.assert_allclose(ask(loaded).sd, ask(fit).sd, rtol=1e-9, atol=0)


@pytest.fixture(scope="module")
def fit():
    return bd.infer(MODEL, forced(), bd.UKF())


@pytest.mark.parametrize(
    "make",
    [
        lambda: bd.UKF(drift={"k": 0.1}, points="cubature"),
        lambda: bd.Laplace(starts=1),
        lambda: bd.NUTS(30, 30, seed=0, starts=1),
    ],
)
def test_a_loaded_fit_of_several_records_answers_as_the_original(tmp_path, make):
    records = [forced(), forced(seed=1).isel(time=slice(40, None))]
    records[0].attrs.update(source="test.csv", gains=[1.0, 2])
    fit = bd.infer(MODEL, records, make())
    loaded = reloaded(fit, tmp_path)
    assert loaded.method == fit.method
    assert_whole(loaded, fit)
    assert_same_answers(loaded, fit)


def test_storage_knows_every_field():
    def names(kind):
        return " ".join(field.name for field in dataclasses.fields(kind))

    assert names(bd.Fit) == (
        "problem method posterior path errors parameter_paths findings log_evidence seconds extras "
        "stats widened"
    )
    assert names(ModelProblem) == "model unknowns data substeps record_modes"  # the last is a cache
    assert names(ModalRecords) == "model records count anchors smooth"
    assert names(Unknowns) == "priors scales"
    assert (
        names(TimeRecords) == "model records initial initial_covariances guessed_rest band aligned"
    )


def test_arviz_opens_the_file(tmp_path, fit):
    fit.save(tmp_path / "fit.nc")
    arviz = stacks.load("arviz")
    data = arviz.from_netcdf(tmp_path / "fit.nc")
    for group in ("posterior", "prior", "observed_data"):
        xr.testing.assert_equal(stacks.group(data, group), stacks.group(fit.to_arviz(), group))
    assert list(arviz.summary(data).index) == ["k", "c", "a.noise"]


def test_hostile_names_and_any_extras_survive(tmp_path):
    stiffness, damping, sensors = "k/1", "draw", ["<script>", "a/b", "a%2Fb", "=1+1\0", "."]
    model = bd.Model(
        bd.shear_frame(1, 1.0, stiffness, damping),
        {"u": bd.Force("f1")},
        {name: bd.Displacement("f1", noise=0.02) for name in sensors},
        {stiffness: PRIORS["k"], damping: PRIORS["c"]},
    )
    fit = bd.infer(model, forced(model), bd.UKF())
    extra = {
        "x/y": ("name", [True, False]),
        "why": ((), "done"),
        "n": ("name", [1, 2], {"a": (1,)}),
    }
    fit.extras["odd/one"] = xr.Dataset(extra, {"name": ["table", "a/b"]}, {"array": None})
    loaded = reloaded(fit, tmp_path)
    assert_whole(loaded, fit)
    assert_same_answers(loaded, fit)
    with xr.open_dataset(tmp_path / "fit.nc", group="observed_data", engine="h5netcdf") as seen:
        np.testing.assert_array_equal(seen["a%2Fb"], fit.problem.data.records[0]["a/b"])


def softening(power):
    class Softening(bd.Element):
        k: float | str
        states = ("z",)

        def law(self, d, v, z):
            return self.k * z

        def rates(self, d, v, z):
            return [v - abs(v) * z * abs(z) ** power]

    return oscillator(PRIORS, Softening("k"))


def test_a_users_element_is_matched_by_its_law_and_not_only_its_name(tmp_path):
    model = softening(1)
    fit = bd.infer(model, forced(model), bd.UKF())
    edited = softening(2)
    assert edited != model
    assert_same_answers(reloaded(fit, tmp_path), fit)


def test_without_the_users_law_the_fit_opens_and_only_running_it_is_refused(tmp_path):
    model = softening(3)
    fit = bd.infer(model, forced(model), bd.UKF())
    fit.save(tmp_path / "fit.nc")
    kind = type(model.layout.edges[0].elements[0])
    kind.__name__ = "Elsewhere"
    orphan = bd.load(tmp_path / "fit.nc")
    assert_whole(orphan, fit)
    assert "k" in stacks.group(orphan.to_arviz(), "posterior")
    with pytest.raises(bd.BayesdynError, match=r"'Softening', which .*Define or import"):
        orphan.predict(shaking(name="u"))
    orphan.report(tmp_path / "report.html")
    assert "Left out of this report" in (tmp_path / "report.html").read_text("utf-8")
    orphan.save(tmp_path / "again.nc")
    kind.__name__ = "Softening"
    assert_same_answers(bd.load(tmp_path / "again.nc"), fit)


def test_a_method_that_is_not_ours_keeps_its_name_and_options(tmp_path, fit):
    @dataclasses.dataclass(frozen=True)
    class NUTS(bd.UKF):
        pass

    loaded = reloaded(dataclasses.replace(fit, method=NUTS(passes=4)), tmp_path)
    assert repr(loaded.method).startswith("NUTS(smooth=True, passes=4")
    with pytest.raises(bd.MethodError, match="cannot run again"):
        bd.infer(MODEL, forced(), loaded.method)


def newer(path):
    with h5py.File(path, "r+") as file:
        file["bayesdyn"].attrs["format_version"] = 4


def flipped(path):
    with h5py.File(path, "r+") as file:
        file["bayesdyn/float64"][300] += 1e-3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (newer, "format_version is 4.*Upgrade"),
        (flipped, "checksum of problem.records"),
        (lambda path: path.write_bytes(path.read_bytes()[:-2000]), "cut short"),
        (lambda path: path.write_bytes(b""), "not a saved fit"),
        (lambda path: forced().to_netcdf(path, engine="h5netcdf"), "not a saved fit"),
        (lambda path: path.unlink(), "no such file"),
    ],
)
def test_a_bad_file_is_named(tmp_path, fit, spoil, message):
    fit.save(tmp_path / "fit.nc")
    spoil(tmp_path / "fit.nc")
    with pytest.raises(bd.RecordError, match=rf"fit\.nc: .*{message}"):
        bd.load(tmp_path / "fit.nc")


DIES_WHILE_WRITING = """
import os, sys
import numpy as np
from bayesdyn.io import archives
archives._write_group = lambda *arguments: os._exit(9)
archives.write_archive(sys.argv[1], "fit", {"x": np.zeros(10**5)}, {"posterior": None})
"""


def test_a_process_that_dies_while_saving_leaves_the_previous_file_whole(tmp_path, fit):
    fit.save(tmp_path / "fit.nc")
    ended = subprocess.run([sys.executable, "-c", DIES_WHILE_WRITING, tmp_path / "fit.nc"])
    assert ended.returncode == 9
    assert_whole(bd.load(tmp_path / "fit.nc"), fit)


def test_a_simulators_fit_keeps_all_but_its_function(tmp_path):
    def decay(parameters, record):
        return {"y": np.exp(-parameters["rate"] * record["time"].values)}

    simulator = bd.Simulator(decay, ["y"], {"rate": bd.LogNormal(1, 0.5)}, workers=1)
    time = np.linspace(0, 3, 80)
    readings = np.exp(-1.2 * time) + 0.01 * np.random.default_rng(0).standard_normal(80)
    fit = bd.infer(simulator, bd.record(time=time, y=readings))
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.parameters.equals(fit.parameters)
    assert (loaded.checks, repr(loaded.model)) == (fit.checks, repr(simulator))
    with pytest.raises(bd.BayesdynError, match="function 'decay'"):
        loaded.predict(bd.record(time=time))
    loaded.report(tmp_path / "report.html")
    assert "Left out of this report: response" in (tmp_path / "report.html").read_text("utf-8")


def test_array_options_and_an_executor_survive_or_stay_behind(tmp_path):
    model = oscillator({"k": bd.LogNormal(9, 0.05), "c": 0.3})
    record = bd.simulate(model, shaking(100, name="u"), noise=True, seed=0)
    with ThreadPoolExecutor(1) as executor:
        method = bd.MultiStart(bd.EM(R=np.diag([1e-3])), [{"k": 8.5}], executor=executor)
        bd.infer(model, record, method).save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc").method
    assert (repr(loaded), loaded.executor) == (repr(method), None)
