import pickle
import tracemalloc

import numpy as np
import pytest
from cases import codes, sds_off, shaking
from scipy import linalg, signal, sparse

import bayesdyn as bd


def chain(size, first=0, last=None):
    """The stiffness of unit storeys first..last of a chain on the ground."""
    stretch = (sparse.eye_array(size) - sparse.eye_array(size, k=-1)).tocsr()[first:last]
    return stretch.T @ stretch


def beam(elements=4):
    """A cantilever's consistent mass and the stiffness of each element, of unit length."""
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    pads = [(2 * i, 2 * (elements - 1 - i)) for i in range(elements)]
    return sum(np.pad(m / 420, p)[2:, 2:] for p in pads), [np.pad(300 * k, p)[2:, 2:] for p in pads]


def hertz(stiffness, mass):
    squares = linalg.eigvals(stiffness, mass).real
    return np.sqrt(np.sort(squares[np.abs(squares) < 1e12])) / (2 * np.pi)


def test_consistent_mass_matches_scipy():
    mass, parts = beam()
    stiffness, size = sum(parts), len(mass)
    damping, influence = 0.3 * np.diag(np.arange(size) == 6), np.arange(size) % 2 == 0
    inputs = {"ag": bd.GroundMotion(hold="linear"), "u": bd.Force(3, hold="linear")}
    sensors = {"d": bd.Displacement(6), "a": bd.Acceleration(4), "turn": bd.Acceleration(5)}
    model = bd.Model.from_matrices(mass, damping, stiffness, inputs, sensors, influence=influence)
    record = shaking(200).merge(shaking(200, seed=1, name="u"))
    inverse, eye = np.linalg.inv(mass), np.eye(size)
    a = np.block([[0 * eye, eye], [-inverse @ stiffness, -inverse @ damping]])
    b = np.vstack([np.zeros((size, 2)), np.c_[-1.0 * influence, inverse[:, 3]]])
    c, d = np.vstack([np.eye(2 * size)[6], a[[12, 13]]]), [[0, 0], [0, b[12, 1]], b[13]]
    expected = signal.lsim((a, b, c, d), np.c_[record.ag, record.u], record.time.values)[1]
    for variant in (model, bd.reduce(model, size)):
        found = bd.simulate(variant, record)[list(sensors)].to_dataarray().T
        np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


def test_massless_rotations_follow_unknown_factors_exactly():
    parts, mass = beam()[1], np.diag([1.0, 0] * 4)
    terms, priors = [("k", parts[0]), (1, sum(parts[1:]))], {"k": bd.LogNormal(1, 0.5)}
    sensors = {"tip": bd.Displacement(7, noise=1e-5)}
    model = bd.Model.from_matrices(
        mass, None, terms, {"u": bd.Force(7)}, sensors, priors, bd.Rayleigh(4.0, 0)
    )
    stiffness = 0.5 * parts[0] + sum(parts[1:])
    undamped = bd.modes(model.replace(damping=None), {"k": 0.5})
    np.testing.assert_allclose(undamped.frequency, hertz(stiffness, mass), rtol=1e-9)
    held = bd.simulate(model, bd.record(dt=0.1, u=np.ones(200)), {"k": 0.5})
    assert held.tip[-1] == pytest.approx(np.linalg.inv(stiffness)[7, 7])
    record = bd.simulate(model, shaking(300, name="u"), {"k": 0.5}, noise=True, seed=0)
    fit = bd.infer(model, record)
    assert sds_off(fit, {"k": 0.5}).max() < 4 and fit.parameters["sd"]["k"] < 1e-3


def test_a_mass_matrix_may_be_singular_without_zero_rows():
    mass, stiffness = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 2]]), chain(3).toarray()
    model = bd.Model.from_matrices(mass, None, stiffness)
    for variant in (model, bd.reduce(model, 2)):
        np.testing.assert_allclose(bd.modes(variant).frequency, hertz(stiffness, mass))


@pytest.mark.parametrize("light", [1.0, 0.0])
def test_a_large_model_stays_sparse_and_reduces_to_the_closed_form(light):
    size = 6000
    mass = sparse.diags_array(np.tile([light, 1.0], size // 2))
    tracemalloc.start()
    model = bd.Model.from_matrices(mass, None, 1e6 * chain(size))
    reduced = bd.reduce(model, modes=6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    count, k = (size, 1e6) if light else (size // 2, 5e5)
    rates = 2 * np.sqrt(k) * np.sin(np.arange(1, 12, 2) * np.pi / (4 * count + 2))
    np.testing.assert_allclose(2 * np.pi * bd.modes(reduced).frequency, rates, rtol=1e-7)
    assert peak < 0.1 * 8 * size**2
    with pytest.raises(bd.ModelError, match=r"bd\.reduce"):
        bd.modes(model)


@pytest.mark.parametrize("size", [6, 400])
def test_a_free_body_keeps_its_rigid_mode(size):
    model = bd.Model.from_matrices(sparse.eye_array(size), None, chain(size, 1))
    rates = 2 * np.pi * bd.modes(bd.reduce(model, 3)).frequency
    np.testing.assert_allclose(rates, 2 * np.sin(np.arange(3) * np.pi / (2 * size)), atol=1e-7)


def test_damping_gives_the_stated_ratios():
    mass, parts = beam()
    modal = bd.Model.from_matrices(mass, None, sum(parts), damping=bd.ModalDamping([0.01, 0.03]))
    np.testing.assert_allclose(bd.modes(modal).damping, [0.01] + [0.03] * 7)
    found = bd.modes(bd.reduce(modal.replace(damping=bd.Rayleigh(0.1, 1e-3)), 3))
    rates = 2 * np.pi * found.frequency
    np.testing.assert_allclose(found.damping, 0.05 / rates + 5e-4 * rates)


def test_a_modal_ratio_is_estimated_beside_the_stiffness():
    priors = {"k": bd.LogNormal(100, 0.3), "zeta": bd.LogNormal(0.02, 0.5)}
    graph, truth = bd.shear_frame(3, 2.0, ["k", 100, 80]), {"k": 125, "zeta": 0.04}
    sensors = {"a": bd.Acceleration("f3", noise=0.05)}
    model = bd.Model(graph, {"ag": bd.GroundMotion()}, sensors, priors, bd.ModalDamping("zeta"))
    np.testing.assert_allclose(bd.modes(model, truth).damping, 0.04, rtol=5e-3)
    fit = bd.infer(model, bd.simulate(model, shaking(), truth, noise=True, seed=0))
    assert sds_off(fit, truth).max() < 4


def test_a_graph_with_all_its_modes_is_unchanged():
    graph = bd.shear_frame(3, ["m", 2, 1], [bd.BoucWen(9, 2, 1, 2), 9, "k"], 0.25)
    sensors = {"a": bd.Acceleration("f3"), "s1": bd.ElementForce("storey1")}
    sensors["s3"] = bd.ElementForce("storey3")
    model = bd.Model(
        graph, {"ag": bd.GroundMotion()}, sensors, {"m": 1.5, "k": 7}, bd.Rayleigh(0.1, 0.01)
    )
    full, reduced = (bd.simulate(m, shaking(200)) for m in (model, bd.reduce(model, 3)))
    np.testing.assert_allclose(reduced.to_dataarray(), full.to_dataarray(), atol=1e-7)


def substructured():
    terms = {"low": 400 * chain(8, 0, 3), "high": 400 * chain(8, 3)}
    sensors = {f"d{i}": bd.Displacement(i, noise=2e-3) for i in (2, 7)}
    priors = dict.fromkeys(terms, bd.LogNormal(1, 0.1))
    return bd.Model.from_matrices(
        np.eye(8), None, terms, {"ag": bd.GroundMotion()}, sensors, priors, bd.Rayleigh(0.2, 0.01)
    )


def test_reduced_modes_follow_the_unknown_factors():
    model, values = substructured(), {"low": 0.7, "high": 1.2}
    exact = bd.modes(model, values).frequency[:2]
    np.testing.assert_allclose(
        bd.modes(bd.reduce(model, 3), values).frequency[:2], exact, rtol=1e-3
    )
    np.testing.assert_allclose(bd.modes(bd.reduce(model, 2, values), values).frequency, exact)


def test_a_fit_far_from_the_reduction_says_so_until_it_is_reduced_again(tmp_path):
    model, truth = substructured(), {"low": 0.75, "high": 1.2}
    record = bd.simulate(bd.reduce(model, 3, truth), shaking(400), truth, noise=True, seed=0)
    bd.write_model(bd.reduce(model, 3), tmp_path / "reduced.toml")
    first = bd.infer(bd.read_model(tmp_path / "reduced.toml"), record)
    second = bd.infer(bd.reduce(model, 3, first.parameters["mean"].to_dict()), record)
    assert "reduced_elsewhere" in codes(first) - codes(second)
    assert sds_off(second, truth).max() < 4


def test_scaling_every_stiffness_alike_needs_no_new_reduction():
    model, truth = bd.reduce(substructured(), 3), {"low": 0.8, "high": 0.8}
    record = bd.simulate(model, shaking(400), truth, noise=True, seed=0)
    assert not bd.infer(model, record).checks


@pytest.mark.parametrize("modes", [None, 3])
@pytest.mark.parametrize("method", ["Laplace", "UKF", "EKF"])
def test_methods_find_substructure_factors(method, modes):
    model, truth = substructured(), {"low": 0.9, "high": 1.1}
    model = bd.reduce(model, modes) if modes else model
    record = bd.simulate(model, shaking(400), truth, noise=True, seed=0)
    options = {} if method == "Laplace" else {"passes": 3}
    fit = bd.infer(model, record, getattr(bd, method)(**options))
    assert sds_off(fit, truth).max() < 4 and fit.parameters["sd"].max() < 0.02


@pytest.mark.parametrize("modes", [None, 3])
def test_a_particle_method_finds_substructure_factors(modes):
    model, truth = substructured(), {"low": 0.9, "high": 1.1}
    model = bd.reduce(model, modes) if modes else model
    record = bd.simulate(model, shaking(100), truth, noise=True, seed=0)
    fit = bd.infer(model, record, bd.MutationPF(particles=2000, seed=0), initial="rest")
    assert sds_off(fit, truth).max() < 4 and fit.parameters["sd"].max() < 0.05


def test_models_compare_hash_and_pickle():
    model = substructured()
    for variant in (model, bd.reduce(model, 3)):
        copy = pickle.loads(pickle.dumps(variant))
        assert copy == variant and hash(copy) == hash(variant)
    assert bd.reduce(model, 3) != bd.reduce(model, 3, {"low": 0.8}) != model
    assert len({bd.Model.from_matrices([[1.0]], None, [[k]]) for k in (1, 1, 2)}) == 2


@pytest.mark.parametrize(
    ("mass", "damping", "stiffness", "words"),
    [
        (np.eye(2), None, [[2, -1], [0, 1]], "K is not symmetric"),
        (np.eye(2), np.eye(3), np.eye(2), "differ in size"),
        (np.eye(2), None, [(2, np.eye(3))], "factor 2 is 3 by 3"),
        (np.ones(2), None, np.eye(2), "square"),
        (np.eye(2), None, np.full((2, 2), np.nan), "NaN"),
        (np.eye(2), None, 1j * np.eye(2), "real numbers"),
        ([[1, 2], [2, 1]], None, np.eye(2), "positive semidefinite"),
        (np.diag([1, -1]), None, np.eye(2), "positive semidefinite"),
        (np.eye(2), None, {"k": np.eye(2)}, "not in parameters"),
        (np.diag([1, 0]), None, np.diag([1, 0]), "neither mass nor stiffness"),
        (np.diag([1, 0]), np.diag([0, 1]), chain(2), "damper on a degree of freedom"),
    ],
)
def test_bad_matrices_are_named(mass, damping, stiffness, words):
    with pytest.raises(bd.ModelError, match=words):
        bd.modes(bd.Model.from_matrices(mass, damping, stiffness))


def test_bad_reductions_are_named():
    with pytest.raises(bd.ModelError, match="from 1 to 8"):
        bd.reduce(substructured(), 9)
    with pytest.raises(bd.ModelError, match="mass 'm' is unknown"):
        bd.reduce(bd.Model(bd.shear_frame(2, "m", 1), parameters={"m": bd.LogNormal(1, 1)}), 1)
    with pytest.raises(bd.ModelError, match="not positive semidefinite"):
        bd.reduce(bd.Model.from_matrices(np.eye(2), None, np.diag([1, -1])), 1)
