"""Model files: the round trip, files as people write them, and the shipped ones."""

import re
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import mmwrite

import bayesdyn as bd

MODELS = Path(__file__).parents[2] / "models"
FRAME = """# Tragwerk für Prüfstand
version = 1

[nodes]
f1 = { mass = 1.0 }
f2 = { mass = "m" }

[[edges]]
from = "f1"
to = "f2"
element = [{ type = "Spring", k = 9 }, { type = "Damper", c = 0.25 }]

[[edges]]
from = "ground"
to = "f1"
name = "isolator"
element = { type = "BoucWen", k = "k", beta = 2.0, gamma = 1.0 }

[inputs]
ag = { type = "GroundMotion", hold = "linear" }
wind = { type = "Force", node = "f2", unknown = { type = "Matern", sd = 2.0 } }

[sensors]
"größe" = { type = "Acceleration", node = "f2", noise = 0.02 }

[parameters]
k = { type = "LogNormal", median = 9, sigma = 0.3 }
m = 1.5
"""


def frame():
    graph = nx.MultiDiGraph()
    graph.add_nodes_from([("f1", {"mass": 1.0}), ("f2", {"mass": "m"})])
    graph.add_edge("f1", "f2", element=[bd.Spring(9), bd.Damper(0.25)])
    graph.add_edge("ground", "f1", element=bd.BoucWen("k", 2.0, 1.0), name="isolator")
    inputs = {"ag": bd.GroundMotion(hold="linear"), "wind": bd.Force("f2", unknown=bd.Matern(2.0))}
    sensors = {"größe": bd.Acceleration("f2", noise=0.02)}
    return bd.Model(graph, inputs, sensors, {"k": bd.LogNormal(9, 0.3), "m": 1.5})


def read(tmp_path, content):
    path = tmp_path / "model.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bd.read_model(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_however_saved_mirrors_the_python_declaration(tmp_path, encoding, newline):
    assert read(tmp_path, FRAME.replace("\n", newline).encode(encoding)) == frame()


HOSTILE = ["<script>", "=1+1", 'a"); import os', "a/b", "type", "x.y", "\0\n", "{}"]
texts = st.sampled_from(HOSTILE) | st.text(min_size=1, max_size=6)
names = texts.filter(lambda name: name not in ("time", "ground"))
nodes = names | st.integers(-9, 2**70) | st.tuples(st.integers(0, 3), names)
sizes = st.floats(1e-300, 1e300) | st.integers(1, 10**6)
priors = st.one_of(
    sizes, st.builds(bd.LogNormal, sizes, sizes), st.builds(bd.Uniform, st.just(0.0), sizes)
)
processes = st.one_of(
    st.builds(bd.WhiteNoise, st.none() | sizes),
    st.builds(bd.RandomWalk, st.none() | sizes, st.sampled_from([1, 2])),
    st.builds(bd.Matern, st.none() | sizes, st.none() | sizes, st.sampled_from([0.5, 2.5])),
)
LAWS = {bd.Spring: 1, bd.Damper: 1, bd.CubicSpring: 1, bd.BoucWen: 5, bd.Bilinear: 3}
LAWS |= {bd.Friction: 2, bd.Gap: 2, bd.Maxwell: 2}


@st.composite
def models(draw):
    parameters = {}

    def quantity():
        if draw(st.booleans()):
            return draw(sizes)
        parameters[name := draw(names)] = draw(priors)
        return name

    driven, *free = draw(st.lists(nodes, min_size=2, max_size=5, unique=True))
    graph = draw(st.sampled_from([nx.MultiDiGraph, nx.MultiGraph]))()
    graph.add_nodes_from((node, {"mass": quantity()}) for node in free)
    for name in [None, *draw(st.lists(names, max_size=4, unique=True))]:
        tail, head = draw(st.permutations(["ground", driven, *free]))[:2]
        kinds = draw(st.lists(st.sampled_from(list(LAWS)), min_size=1, max_size=2))
        laws = [kind(*(quantity() for _ in range(LAWS[kind]))) for kind in kinds]
        graph.add_edge(tail, head, element=laws, name=name)
    graph.add_node(driven)
    node, other = free[0], draw(st.sampled_from([None, "ground", free[-1]]))
    channels = iter(draw(st.lists(names, min_size=6, max_size=6, unique=True)))
    loads = [bd.Motion(driven, hold="linear"), bd.Force(node, unknown=draw(processes))]
    sensors = [
        bd.Acceleration(node, other, gain=quantity()),
        bd.Displacement(node, other, noise=quantity()),
        bd.Strain({n: draw(sizes) for n in free}, bias=quantity()),
        bd.ElementForce(name) if name else bd.Velocity(node),
    ]
    damping = bd.Rayleigh(quantity(), quantity()) if draw(st.booleans()) else None
    named = [{next(channels): part for part in parts} for parts in (loads, sensors)]
    return bd.Model(graph, *named, parameters, damping)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(models())
def test_any_model_survives_the_round_trip(tmp_path_factory, model):
    path = tmp_path_factory.getbasetemp() / "round-trip.toml"
    bd.write_model(model, path)
    back = bd.read_model(path)
    assert back == model

    def orders(item):
        unknown = [n for n, v in item.parameters.items() if not isinstance(v, int | float)]
        return [list(item.layout.masses), list(item.inputs), list(item.sensors), unknown]

    assert orders(back) == orders(model)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "In version: .*version 2.*Upgrade"),
        ("[sensors]", "[sensor]", "no key 'sensor'.*Did you mean 'sensors'"),
        ('"Damper"', '"Dampr"', r"In edges\[1\].element\[2\]: .*Did you mean 'Damper'"),
        ('"Damper"', '"os.system"', "no type 'os.system'"),
        ('"Damper"', '"LogNormal"', "no type 'LogNormal'"),
        ("noise = 0.02", "nois = 0.02", "In sensors.größe: .*Did you mean 'noise'"),
        (", gamma = 1.0", "", r"In edges\[2\].element: The key 'gamma' is missing"),
        ("sigma = 0.3", "sigma = -0.3", "In parameters.k: .*positive"),
        ('to = "f2"', 'to = "f22"', "'f22' has no mass.*under .nodes.*mean 'f2'"),
        ("k = 9 }", 'k = "3*3" }', r"'3\*3', which is not in \[parameters\]"),
        ("k = 9 }", 'k = "9" }', "without quotes"),
        ("k = 9 }", "k = 3*3 }", "line 11.*Nothing is evaluated"),
        ("k = 9 }", "k = nan }", "finite number"),
        ("m = 1.5", "m = 1,5", "line 28.*decimal point"),
        ("m = 1.5", "m = 1.5D0", "exponent with e"),
        ("m = 1.5", "m = .5", "digit on each side"),
        ('"f1"\nto', "“f1”\nto", "straight quotes"),
        ('"f1"\nto', "f1\nto", "name in quotes"),
        ("f1 = { mass = 1.0 }", "f1 = 1.0", "In nodes.f1: Expected a table"),
        ("sigma = 0.3 }\nm = 1.5\n", "sig", "not valid TOML.*end of document"),
        ("m = 1.5", "m = " + "[" * 5000, "nested too deeply"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_place(tmp_path, old, new, message):
    assert old in FRAME
    with pytest.raises(bd.ModelError, match=rf"model\.toml: .*{message}"):
        read(tmp_path, FRAME.replace(old, new))


def test_no_value_of_a_wrong_type_escapes_as_another_error(tmp_path):
    places = [found.span() for found in re.finditer(r'(?<== )("[^"]*"|[\d.]+)', FRAME)]
    for start, stop in places:
        for wrong in ("true", "[[1], {a = 1}]", "{ type = 1 }", "1979-05-27"):
            with pytest.raises(bd.ModelError, match=r"model\.toml: "):
                read(tmp_path, FRAME[:start] + wrong + FRAME[stop:])
    assert len(places) > 25


def test_a_users_element_is_found_among_those_defined(tmp_path):
    class Quintic(bd.Element):
        type: float | str

        def law(self, d, v):
            return self.type * d**5

    model = bd.Model(bd.shear_frame(1, 1.0, Quintic(3.0)))
    bd.write_model(model, tmp_path / "own.toml")
    assert bd.read_model(tmp_path / "own.toml") == model
    with pytest.raises(bd.ModelError, match=r"No Element subclass 'Sextic'.*define or import"):
        read(tmp_path, (tmp_path / "own.toml").read_text().replace("Quintic", "Sextic"))


def test_what_cannot_be_written_is_refused_and_leaves_no_file(tmp_path):
    graph = nx.relabel_nodes(bd.shear_frame(1, 1.0, 9.0), {"f1": frozenset([1])})
    with pytest.raises(bd.ModelError, match="cannot be stored"):
        bd.write_model(bd.Model(graph), tmp_path / "model.toml")
    with pytest.raises(bd.BayesdynError, match="no folder"):
        bd.write_model(frame(), tmp_path / "absent" / "model.toml")
    assert not list(tmp_path.iterdir())


def test_the_shear_frame_table_is_the_builder(tmp_path):
    table = "[shear_frame]\nstoreys = {}\nmass = [2, 1]\nstiffness = 9\ndamping = 0.1\n"
    assert read(tmp_path, table.format(2)) == bd.Model(bd.shear_frame(2, [2, 1], 9, 0.1))
    with pytest.raises(bd.ModelError, match="limit is 10,000"):
        read(tmp_path, table.format(10**9))


MATRICES = """
[matrices]
M = [[2, 0.5, 0], [0.5, 1, 0], [0, 0, 0]]
K = [
    { factor = "top", matrix = { file = "top.mtx" } },
    { factor = 4, matrix = { shape = [3, 3], rows = [0, 2], columns = [0, 2], values = [1, 2] } },
]
influence = [1, 1, 0]

[damping]
type = "ModalDamping"
ratio = [0.02, "ratio"]

[sensors]
strain = { type = "Strain", weights = [[0, -1.0], [2, 1.0]] }

[parameters]
top = { type = "LogNormal", median = 9, sigma = 0.3 }
ratio = 0.05
"""


def test_matrices_in_rows_sparse_or_in_a_file_mirror_from_matrices(tmp_path):
    top = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    mmwrite(tmp_path / "top.mtx", sparse.coo_array(top))
    model = bd.Model.from_matrices(
        [[2, 0.5, 0], [0.5, 1, 0], [0, 0, 0]],
        bd.ModalDamping([0.02, "ratio"]),
        [("top", top), (4, np.diag([1, 0, 2]))],
        sensors={"strain": bd.Strain({0: -1.0, 2: 1.0})},
        parameters={"top": bd.LogNormal(9, 0.3), "ratio": 0.05},
        influence=[1, 1, 0],
    )
    assert read(tmp_path, MATRICES) == model
    for written in (model, bd.reduce(model, 1), bd.reduce(frame(), 1)):
        bd.write_model(written, tmp_path / "copy.toml")
        back = bd.read_model(tmp_path / "copy.toml")
        assert back == written
        np.testing.assert_array_equal(bd.modes(back).shape, bd.modes(written).shape)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("top.mtx", "../top.mtx", r"K\[1\].matrix.file: There is no file"),
        ("top.mtx", "model.toml", "as Matrix Market"),
        ("[0.5, 1, 0]", "[0.5, 1]", "In matrices.M: .*equal length"),
        ("rows = [0, 2]", "rows = [0, 3]", r"In matrices.K\[2\].matrix: "),
        ("shape = [3, 3]", "shape = [3, 1e12]", "from 0 to 5,000,000"),
        ("[damping]", "[nodes]\n[damping]", r"cannot stand beside \[matrices\]"),
    ],
)
def test_a_bad_matrix_is_named(tmp_path, old, new, message):
    (inner := tmp_path / "inner").mkdir()
    for folder in (tmp_path, inner):
        mmwrite(folder / "top.mtx", np.eye(3))
    with pytest.raises(bd.ModelError, match=message):
        read(inner, MATRICES.replace(old, new))


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.toml")), ids=lambda path: path.stem)
def test_each_shipped_model_reads_and_writes(tmp_path, path):
    model = bd.read_model(path)
    bd.write_model(model, tmp_path / "copy.toml")
    assert bd.read_model(tmp_path / "copy.toml") == model
    assert model.sensors


def test_the_building_has_the_frequencies_that_its_paper_states():
    rates = 2 * np.pi * bd.modes(bd.read_model(MODELS / "liu-building.toml")).frequency
    np.testing.assert_allclose(rates[[0, -1]], [7.381, 78.637], atol=1e-3)
