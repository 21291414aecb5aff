"""A full disk, a damaged cache, an interrupt or a lack of memory loses no finished work."""

import importlib.util
import os
import re
import signal
import sys
import threading
from contextlib import contextmanager

import psutil
import pytest
from cases import oscillator, shaking

import bayesdyn as bd
from bayesdyn import cli, limits
from bayesdyn.cli import fit as fit_command
from bayesdyn.estimation.posterior import Sampled
from bayesdyn.kernels.memory import require_memory
from bayesdyn.likelihoods.base import Likelihood

resource = pytest.importorskip("resource")
MODEL = oscillator({"k": bd.LogNormal(8, 0.2), "c": 0.3}, noise=0.02)


@pytest.fixture(scope="module")
def record():
    return bd.simulate(MODEL, shaking(200, seed=0, name="u"), noise=True, seed=0)


@contextmanager
def limited(kind, size):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


def test_a_full_disk_leaves_the_old_file_and_the_fit(record, tmp_path):
    fit, path = bd.infer(MODEL, record, bd.UKF()), tmp_path / "fit.nc"
    fit.save(path)
    old = path.read_bytes()
    with limited(resource.RLIMIT_FSIZE, 4096), pytest.raises(bd.BayesdynError, match="unchanged"):
        fit.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (old, [path])
    fit.save(path)
    assert bd.load(path).parameters.equals(fit.parameters)


def test_a_damaged_or_full_kernel_cache_costs_one_compile(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESDYN_CACHE", str(tmp_path))
    monkeypatch.setattr("bayesdyn.kernels.jit._fingerprint", lambda module: "0" * 64)
    source = tmp_path / "doubling.py"
    source.write_text(
        "from bayesdyn.kernels.jit import kernel\n@kernel\ndef twice(x): return 2 * x"
    )

    def compiles():
        spec = importlib.util.spec_from_file_location("doubling", source)
        monkeypatch.setitem(
            sys.modules, "doubling", module := importlib.util.module_from_spec(spec)
        )
        spec.loader.exec_module(module)
        assert module.twice(1.5) == 3
        return len(module.twice.stats.cache_misses)

    with limited(resource.RLIMIT_FSIZE, 100):
        assert compiles() == 1
    assert (compiles(), compiles()) == (1, 0)
    for pattern, damage in [
        ("*.nbi", lambda data: b""),
        ("*.nbc", lambda data: data[:1000]),
        ("*.nbc", lambda data: data[:512] + bytes(1024) + data[1536:]),
    ]:
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(damage(file.read_bytes()))
        assert (compiles(), compiles()) == (1, 0)


def test_an_interrupt_stops_nuts_and_nothing_is_kept(record, tmp_path, monkeypatch):
    gradient, calls = Likelihood.log_posterior_gradient, iter(range(10**9))

    def interrupting(self, standard):
        is_sampling = threading.current_thread() is not threading.main_thread()
        if is_sampling and next(calls) == 300:
            os.kill(os.getpid(), signal.SIGINT)
        return gradient(self, standard)

    monkeypatch.setattr(Likelihood, "log_posterior_gradient", interrupting)
    method = bd.NUTS(draws=50_000, tune=10, chains=1, seed=0, starts=1)
    # A shell starts a background job with interrupts ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            bd.infer_many(MODEL, [record], method, executor=1, folder=tmp_path)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not list(tmp_path.iterdir())


def test_a_kept_fit_with_too_few_draws_is_made_anew(record, tmp_path):
    def run():
        method = bd.NUTS(20, 20, chains=1, seed=0, starts=1)
        return bd.infer_many(MODEL, [record], method, executor=1, folder=tmp_path)[0]

    short = run()
    short.posterior = Sampled(short.posterior.draws[:, :8], {})
    short.save(next(tmp_path.iterdir()))
    with pytest.warns(UserWarning, match="8 of 20 draws"):
        assert run().posterior.draws.shape[1] == 20


@pytest.fixture
def command(record, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bd.write_model(MODEL, "model.toml")
    record.to_dataframe().to_csv("test.csv")
    return ["fit", "model.toml", "test.csv", "--method", "ukf", "--out", "out", "--no-report"]


def test_the_command_line_tests_its_folder_first(command, capsys):
    os.makedirs("out/parameters.csv")
    assert cli.main(command) == 1
    said = capsys.readouterr().err
    assert "parameters.csv" in said and "Fitting" not in said


@pytest.mark.parametrize(("failure", "code"), [(MemoryError, 1), (KeyboardInterrupt, 130)])
def test_the_command_line_prints_what_finished(command, capsys, monkeypatch, failure, code):
    def infer(model, records, method, *arguments, **options):
        if isinstance(method, bd.EKF):
            raise failure
        return bd.infer(model, records, method, *arguments, **options)

    monkeypatch.setattr(fit_command, "infer", infer)
    assert cli.main([*command, "--method", "ekf"]) == code
    assert f"{bd.load('out/ukf.nc').parameters['mean']['k']:.5g}" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_the_memory_guard_heeds_ulimit_and_asks_for_more_than_is_free():
    room = psutil.Process().memory_info().vms + 10**9
    with limited(resource.RLIMIT_AS, room), pytest.raises(bd.MethodError) as refusal:
        require_memory(1e8, "This", "")
    needed, free = map(float, re.findall(r"([\d.]+) GB", str(refusal.value)))
    assert free <= 1 < needed


@pytest.mark.parametrize(
    ("line", "folder", "files", "cache"),
    [
        ("0::/jobs/7", "jobs", ("memory.max", "memory.current"), "inactive_file"),
        (
            "4:memory:/docker/a1",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes"),
            "total_inactive_file",
        ),
    ],
)
def test_the_memory_guard_heeds_a_container(tmp_path, monkeypatch, line, folder, files, cache):
    (group := tmp_path / folder).mkdir()
    for name, text in zip((*files, "memory.stat"), ("5000", "3000", f"{cache} 500"), strict=True):
        (group / name).write_text(f"{text}\n")
    (tmp_path / "cgroup").write_text(f"{line}\n")
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "cgroup")
    assert limits.free_memory() == 2500
