"""infer_many, and the executors under it. Every process here is one that the test started."""

import multiprocessing
import os
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
from cases import oscillator, shaking

import bayesdyn as bd
from bayesdyn.progress import SILENT
from bayesdyn.workflows.parallel.jobs import run_jobs
from bayesdyn.workflows.parallel.resuming import fingerprint

STIFFNESS = [8.0, 9.0, 10.0, 11.0]
MODEL = oscillator({"k": bd.LogNormal(9, 0.2), "c": 0.3})


@pytest.fixture(scope="module")
def records():
    loads = shaking(300, name="u")
    return [bd.simulate(MODEL, loads, {"k": k}, noise=True, seed=0) for k in STIFFNESS]


def stiffness(fits):
    return fits.parameters["mean"].xs("k", level="parameter").values


@dataclass(frozen=True)
class Logged(bd.Laplace):
    """Notes each run in a file."""

    log: str = ""

    def run(self, problem, progress):
        with open(self.log, "a") as file:
            print(os.getpid(), file=file)
        return super().run(problem, progress)


def test_a_bad_record_loses_no_other(records, tmp_path):
    records[3].to_dataframe().to_csv(tmp_path / "good.csv")
    given = {"a": records[0], "b": records[1].drop_vars("u"), "c": tmp_path / "absent.csv"}
    with pytest.warns(UserWarning, match="2 of 4 records failed"):
        fits = bd.infer_many(
            MODEL, given | {"d": str(tmp_path / "good.csv")}, folder=tmp_path / "k"
        )
    assert list(fits) == ["a", "b", "c", "d"] and list(fits.failures) == ["b", "c"]
    assert isinstance(fits["b"], bd.RecordError) and "'b' failed: Input 'u'" in repr(fits)
    assert fits["a"].parameters.equals(bd.infer(MODEL, records[0]).parameters)
    np.testing.assert_allclose(stiffness(fits), [8, 11], rtol=0.01)


def test_a_rerun_does_only_what_is_left(records, tmp_path):
    log, folder = tmp_path / "log", tmp_path / "fits"
    log.touch()

    def runs(given, model=MODEL, **options):
        before = len(log.read_text().split())
        fits = bd.infer_many(
            model, given, Logged(log=str(log), **options), executor=1, folder=folder
        )
        return len(log.read_text().split()) - before, fits

    assert runs(records[:1])[0] == 1
    (first,) = folder.iterdir()
    count, fits = runs(records[1::-1])
    assert count == 1
    np.testing.assert_allclose(stiffness(fits), [9, 8], rtol=0.01)
    assert runs(records[:1], starts=1)[0] == 1
    assert runs(records[:1], MODEL.replace(parameters={**MODEL.parameters, "c": 0.31}))[0] == 1
    first.write_bytes(first.read_bytes()[:500])
    with pytest.warns(UserWarning, match="damaged"):
        assert runs(records[:2])[0] == 1


def test_a_fingerprint_follows_the_users_code():
    def law(power):
        class Power(bd.Element):
            k: float

            def law(self, d, v):
                return self.k * d**power

        return Power(1.0)

    assert fingerprint(law(3)) == fingerprint(law(3)) != fingerprint(law(5))
    assert fingerprint(lambda x: x + 1) != fingerprint(lambda x: x - 1)


def square_or_die(model, number):
    if number == 2:
        os._exit(1)
    return number**2


def test_a_job_that_kills_its_worker_loses_no_other():
    results = dict(run_jobs(square_or_die, MODEL, {n: (n,) for n in range(5)}, 2, SILENT, ""))
    assert "worker died" in str(results.pop(2))
    assert results == {0: 0, 1: 1, 3: 9, 4: 16}


def test_the_users_pool_may_break():
    jobs = {n: (n,) for n in (2, 3, 4)}
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(UserWarning, match="local processes"),
    ):
        results = dict(run_jobs(square_or_die, MODEL, jobs, pool, SILENT, ""))
    assert isinstance(results.pop(2), bd.BayesdynError) and results == {3: 9, 4: 16}


def test_starts_within_a_job_stay_in_its_process(records, tmp_path):
    method = bd.MultiStart(Logged(log=str(tmp_path / "log")), 2)
    with ThreadPoolExecutor(2) as pool:
        fits = bd.infer_many(MODEL, records[:2], method, executor=pool)
    np.testing.assert_allclose(stiffness(fits), STIFFNESS[:2], rtol=0.01)
    assert (tmp_path / "log").read_text().split() == [str(os.getpid())] * 4


SCRIPT = """
    import numpy as np
    import bayesdyn as bd

    class Soft(bd.Element):
        k: float | str

        def law(self, d, v):
            return self.k * d / (1 + abs(d)) + 0.3 * v

    law = Soft.law
    model = bd.Model(
        bd.shear_frame(1, 1.0, Soft("k")),
        {"u": bd.Force("f1")},
        {"a": bd.Acceleration("f1", noise=0.02)},
        {"k": bd.LogNormal(9, 0.2)},
    )
    loads = bd.record(dt=0.02, u=np.sin(0.05 * np.arange(300)))
    records = [bd.simulate(model, loads, {"k": k}, noise=True, seed=0) for k in (8, 10)]
    fits = bd.infer_many(model, records, bd.UKF(), executor=2, folder="fits")
    assert Soft.law is law and fits[0].states.mean.sizes["time"] == 300
    print(*(round(fit.parameters["mean"]["k"]) for fit in fits))
"""


def test_a_script_with_its_own_element_and_no_main_guard_runs_and_resumes(tmp_path):
    (tmp_path / "script.py").write_text(textwrap.dedent(SCRIPT))
    stamps = []
    # The second has no file for a worker to import, like a notebook.
    for command in (["script.py"], ["-c", textwrap.dedent(SCRIPT)]):
        done = subprocess.run(
            [sys.executable, *command], cwd=tmp_path, capture_output=True, text=True
        )
        assert (done.stdout, done.stderr) == ("8 10\n", "")
        stamps.append({file: file.stat().st_mtime_ns for file in (tmp_path / "fits").iterdir()})
    assert len(stamps[0]) == 2 and stamps[0] == stamps[1]


def test_dask_survives_a_killed_worker_while_a_cold_cache_fills(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    # A nonlinear model from one start needs the fewest kernels, so the cache fills soonest.
    model = oscillator({"k": bd.LogNormal(9, 0.2), "c": 0.3}, bd.CubicSpring("k"))
    loads = shaking(100, name="u")
    records = [bd.simulate(model, loads, {"k": k}, noise=True, seed=0) for k in STIFFNESS]
    monkeypatch.setenv("BAYESDYN_CACHE", str(tmp_path / "cache"))
    log = tmp_path / "log"
    log.touch()
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path),
        ) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as background,
    ):
        method = Logged(1, log=str(log))
        campaign = background.submit(bd.infer_many, model, records, method, executor=client)
        while len(set(log.read_text().split())) < 2 and not campaign.done():
            time.sleep(0.05)
        victim = cluster.workers[0].process.process
        assert str(victim.pid) in log.read_text().split()
        victim.kill()
        fits = campaign.result(timeout=600)
    np.testing.assert_allclose(stiffness(fits), STIFFNESS, rtol=0.01)
    assert len(log.read_text().split()) > len(records)
    assert any((tmp_path / "cache").rglob("*.nbc")) and any((tmp_path / "cache").rglob("*.o"))


def test_bad_arguments_are_refused(records, tmp_path):
    (tmp_path / "file").touch()
    refused = {
        "For one, use bd.infer": (MODEL, records[0], {}),
        "no records": (MODEL, [], {}),
        "Expected a bd.Model": (MODEL.graph, records, {}),
        "method object": (MODEL, records, {"method": bd.UKF}),
        "executor=": (MODEL, records, {"executor": 0}),
        "cannot hold": (MODEL, records, {"folder": tmp_path / "file"}),
    }
    for message, (model, given, options) in refused.items():
        with pytest.raises(bd.BayesdynError, match=message):
            bd.infer_many(model, given, **options)
