import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import gridsolve as gs
from gridsolve.models import BrockMirman

matplotlib.use("Agg")

MARKUP = "<script>alert(1)</script>$\\x$"


class Labelled(BrockMirman):
    label = MARKUP


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", {}
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        found = dict(attributes)
        assert "href" not in found
        if "src" in found:
            kind, data = found["src"].split(",")
            assert kind == "data:image/svg+xml;base64"
            self.pictures[found["alt"]] = ElementTree.fromstring(base64.b64decode(data))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def solution(tmp_path_factory):
    backend = gs.Mock(2, seed=1, faults={"evict": 0.4})
    return gs.solve(Labelled(), tmp_path_factory.mktemp("runs") / "a&b 'c'", backend=backend, progress=False)


@pytest.fixture(scope="module")
def report(solution):
    return Page(solution.report().read_text("utf-8"))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_policy_plot_has_the_closed_form_for_each_discrete_state(solution):
    lines = solution.plot("c").axes[0].lines
    assert [line.get_label() for line in lines] == ["z=0.9", "z=1.1"]
    for z, line in zip((0.9, 1.1), lines, strict=True):
        assert line.get_ydata() == pytest.approx((1 - 0.36 * 0.95) * z * line.get_xdata() ** 0.36, 1e-5)


def test_a_plot_may_run_along_a_discrete_state(solution):
    [line] = solution.plot("value", along="z", k=0.1).axes[0].lines
    assert np.array_equal(line.get_ydata(), solution.value(k=0.1, z=[0.9, 1.1]))


def test_the_timeline_shows_every_eviction(solution):
    evictions = gs.status(solution.path)["jobs"]["evictions"]
    assert evictions > 1 and f"{evictions} evictions" in solution.plot("workers").axes[0].get_legend_handles_labels()[1]


def test_a_wrong_plot_is_refused_and_leaves_no_figure(solution):
    with pytest.raises(gs.InputError, match="Did you mean `policy`"):
        solution.plot("policies")
    with pytest.raises(gs.InputError, match="Did you mean `k`"):
        solution.plot(along="K")
    assert not pyplot.get_fignums()


def test_the_report_is_self_contained_and_keeps_text_as_text(report):
    assert len(report.pictures) == 8 and not report.tags & {"script", "link"}
    assert MARKUP in report.text and "a&b 'c'" in report.text


def test_a_notebook_shows_a_summary_and_a_picture(solution):
    page = Page(solution._repr_html_())
    assert len(page.pictures) == 1 and "25 points in each of 2 discrete states" in page.text
    assert repr(solution).startswith("Solution of Labelled in ")


def test_a_choice_probability_can_be_drawn():
    class Pick(gs.Bellman):
        beta = 0.5

        def states(self):
            return gs.Markov(x=[0, 1], transition=[[1, 0], [0, 1]])

        def choices(self):
            return {"take": gs.Logit([0, 1], scale=1)}

        def reward(self, s, u):
            return u.take * s.x

    [line] = gs.solve(Pick(), progress=False).plot("p_take_1").axes[0].lines
    assert line.get_ydata() == pytest.approx([0.5, np.e / (1 + np.e)])


def test_the_report_opens_with_the_verdict_and_the_policies(report, tmp_path):
    coarse = Page(gs.solve(BrockMirman(degree=3), progress=False).report(tmp_path / "report.html").read_text("utf-8"))
    for page, verdict in ((report, "Solved. The estimated error"), (coarse, "Solved, but not accurately enough.")):
        assert page.text.index(verdict) < page.text.index("Value and policies") < page.text.index("Residuals")
        assert next(iter(page.pictures)) == "The solution along k"


def test_an_even_grid_is_drawn_as_a_level_line_well_inside_its_panel():
    [panel] = gs.solve(BrockMirman(approximation="spline", level=4), progress=False).plot("grid").axes
    steps = panel.lines[0].get_ydata()
    assert steps == pytest.approx(np.full(17, steps[0])) and panel.get_ylim() == pytest.approx((0, 2 * steps[0]))


def test_impulse_responses_show_as_one_line(solution):
    assert repr(solution.impulse_response({"k": 0.01}, 5, paths=4)).startswith(
        "The responses of k, z, c over 5 periods"
    )
