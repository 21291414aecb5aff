"""The report and the notebook displays."""

from html.parser import HTMLParser

import matplotlib.pyplot as plt
import networkx as nx
import pytest
from cases import oscillator, shaking

import bayesdyn as bd
from bayesdyn.reports.tables import rounded
from bayesdyn.structure.display import model_html

NODE, EDGE, LOAD = "<script>", '"><img src=x>', "{{ 7*7 }}"
SENSOR, STIFFNESS = 'a"); import os', "$\\frac{</table>"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.parts, self.headings = [], [], [], []
        self.feed(html)
        self.text = "\n".join(self.parts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if data.strip():
            (self.headings if self.tags[-1] == "h2" else self.parts).append(data)


@pytest.fixture(scope="module")
def fits():
    graph = nx.DiGraph()
    graph.add_node(NODE, mass=1.0)
    laws = [bd.BoucWen(STIFFNESS, 1.0, 0.5), bd.Damper(0.3)]
    graph.add_edge("ground", NODE, element=laws, name=EDGE)
    parts = ({LOAD: bd.Force(NODE)}, {SENSOR: bd.Acceleration(NODE)})
    model = bd.Model(graph, *parts, {STIFFNESS: bd.LogNormal(9, 0.01)})
    truth = {STIFFNESS: 8.4, f"{SENSOR}.noise": 0.02}
    record = bd.simulate(model, shaking(300, name=LOAD), truth, True, 0)
    record.attrs["source"] = "</title><script>.csv"
    methods = (bd.NUTS(50, 50, seed=0, starts=1), bd.UKF())
    return [bd.infer(model, record, method) for method in methods]


def test_the_report_is_whole_and_self_contained_and_names_stay_text(tmp_path, fits):
    fits[0].report(tmp_path / "report.html", {"<b>filter</b>": fits[1]})
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert page.headings == [
        *("Findings", "Structure", "Parameters", "The fits side by side", "Fit and residuals"),
        *("Noise", "Hysteresis", "Sampler diagnostics", "Data, settings and model"),
    ]
    assert len(page.links) == 7
    assert all(link.startswith("data:image/png;base64,") for link in page.links)
    assert not {"script", "b", "link"} & set(page.tags)
    mean, sd = fits[0].parameters.loc[STIFFNESS, ["mean", "sd"]]
    (finding,) = (finding for finding in fits[0].checks if finding.code == "prior_conflict")
    for text in (NODE, EDGE, LOAD, SENSOR, STIFFNESS, "<b>filter</b>", rounded(mean, sd)):
        assert text in page.text
    assert page.text.index(finding.message) < page.text.index(rounded(mean, sd))
    assert not plt.get_fignums()


def test_a_fit_of_loads_alone_has_its_own_sections(tmp_path):
    model = oscillator({"k": 9.0, "c": 0.3}, load=bd.Force("f1", unknown=bd.Matern(2.0, 0.3)))
    fit = bd.infer(model, bd.simulate(model, shaking(200, name="u"), noise=True, seed=0), bd.KF())
    fit.report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert "Reconstructed loads" in page.headings
    assert not {"Parameters", "Hysteresis", "Sampler diagnostics"} & set(page.headings)
    assert "0.477" in page.parts  # sqrt(9) / 2 pi
    with pytest.raises(bd.MethodError, match="others= takes"):
        fit.report(tmp_path / "report.html", {"model": model})


def test_notebook_displays_keep_names_as_text(fits):
    for html in (fits[1]._repr_html_(), model_html(fits[1].model)):
        page = Page(html)
        assert STIFFNESS in page.text
        assert not page.links
        assert "script" not in page.tags


@pytest.mark.parametrize(("storeys", "shape", "count"), [(3, "rect", 3), (40, "circle", 41)])
def test_every_node_is_drawn(storeys, shape, count):
    graph = bd.shear_frame(storeys, 1.0, 9.0)
    graph.add_edge("ground", "f3", element=bd.Damper(1.0))
    assert Page(model_html(bd.Model(graph))).tags.count(shape) == count


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (8.96913, 0.018, "8.969"),
        (50039.2, 199.0, "50040"),
        (5.37141e-6, 1.7e-10, "5.37141×10⁻⁶"),
        (-0.0412, 0.25, "−0.04"),
        (1234.5, 0.0, "1230"),
        (9.9996e-5, 0.0, "1.00×10⁻⁴"),
        (0.0, 0.0, "0"),
    ],
)
def test_a_number_keeps_the_digits_that_its_sd_supports(value, sd, text):
    assert rounded(value, sd) == text
