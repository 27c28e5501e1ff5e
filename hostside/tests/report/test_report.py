"""The HTML report: what it draws, and that it stands alone."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from support.harness import DUFFING, LAG, Tampered, problem_of

import kktgen
from kktgen.report.chart import MAX_POINTS, Chart, Limit, Line, labels, thinned
from kktgen.report.figures import check_charts, phase_portrait, time_charts
from kktgen.report.lawmap import law_map


def titles(page):
    charts = re.findall(r"<figure>(<svg.*?</svg>)(?:<figcaption|</figure)", page)
    return [ElementTree.fromstring(chart).get("aria-label") for chart in charts]


@pytest.fixture(scope="module")
def late_run():
    problem = kktgen.load_problem(DUFFING)
    timed = {"timing": ("cycles",), "cycles_kind": "estimated"}
    target = Tampered(
        problem, lambda x, _: {"timing": {"cycles": np.where(x[:, 0] > 2.5, 900, 400)}}, **timed
    )
    return kktgen.simulate(problem, on=target, start=(2.5, 1), steps=60, max_cycles=800)


def test_the_page_has_every_figure_and_loads_nothing(late_run):
    page = late_run.html()
    assert titles(page) == [
        *("State x1", "State x2", "Input u", "Phase portrait", "Error against the reference"),
        *("Cycles of each solve (estimated)", "Optimal u", "Active sets"),
    ]
    assert '<b class="FAIL">' in page
    assert "x2(k+3)" in page
    assert not re.search(r'<script|src=|url\(|href="(?!data:)|nan', page)
    assert len(page) < 400_000


def test_the_figures_show_the_run(late_run):
    free = late_run.uncontrolled()
    [portrait] = phase_portrait(late_run, free)
    lowest = {line.label: line.y.min() for line in portrait.lines}
    assert lowest == pytest.approx({"no control": -5.05522, "with control": -3.67142, "start": 1}, abs=1e-4)
    assert [limit.value for limit in time_charts(late_run, free)[1].limits] == [-5, 5]
    cycles = check_charts(late_run)[1]
    assert (cycles.limits[0].value, set(cycles.lines[1].y)) == (800, {900})


def test_the_map_puts_each_active_set_where_it_wins():
    run = kktgen.simulate(problem_of(LAG), on="reference", start={"x": 1, "r": 0}, steps=2)
    patches = law_map(run).charts[1][0].patches
    assert len(patches) == 3
    for patch in patches:
        x, r = ((patch.boxes[:, :2] + patch.boxes[:, 2:]) / 2).T
        side = {"no constraint": 0, "u(k) <= 1": 1}.get(patch.tip, -1)
        assert set(np.trunc(np.clip(5 * (r - 0.9 * x), -1, 1))) == {side}


@pytest.mark.parametrize(
    ("text", "start", "last"),
    [
        ('minimize = "(v - p)^2"\n[parameters]\np = [-1, 1]', {"p": 0}, "Optimal v, by active set"),
        ('minimize = "(v - 1)^2"', {}, "Error against the reference"),
    ],
)
def test_small_problems_have_a_report_and_their_text_stays_text(text, start, last):
    problem = problem_of('# </pre><script>alert("&")</script>\nvariables = ["v"]\n' + text)
    run = kktgen.simulate(problem, on="reference", start=start, steps=1)
    assert titles(run.html())[-1] == last
    assert "<script" not in run.html()
    assert "<svg" in run._repr_html_()


def ticks(chart):
    return re.findall(r'text-anchor="end">([^<]*)', chart.svg())


def test_the_page_holds_the_scenario_the_notes_and_a_map_of_each_input(tmp_path):
    text = LAG.replace('["u"]', '["u", "w"]').replace("b*u", "b*u + sin(x)*b + w").replace("u^2", "u^2 + w^2")
    (path := tmp_path / "bench.toml").write_text("noise.x = 0.125\nplant.constants.a = 0.75")
    problem = problem_of(text + "[fit]\nx = { degree = 1 }")
    page = kktgen.simulate(problem, path, on="reference", start={"x": 1, "r": 0}, steps=2).html()
    assert titles(page)[-3:] == ["Optimal u", "Optimal w", "Active sets"]
    for words in (
        "bench.toml",
        "0.125",
        "0.75 (the controller assumes 0.9)",
        "sin(x) is replaced",
        "time (s)",
    ):
        assert words in page


def test_an_axis_holds_the_response_without_control_but_no_runaway():
    def state_chart(**keys):
        run = kktgen.simulate(problem_of(LAG), on="reference", start={"x": 1, "r": 0.9}, steps=30, **keys)
        return time_charts(run, run.uncontrolled())[0]

    assert float(ticks(state_chart())[0]) <= 0.2
    runaway = state_chart(plant={"next": {"x": "10*x"}})
    assert (runaway.title, ticks(runaway)[-1]) == ("State x (runs off the chart)", "10")


def test_the_numbers_of_a_scale_share_one_notation():
    assert labels([906.2, 1093], 3) == ["906", "1,090"]
    assert labels([0, 5e5, 1e6], 6) == ["0", "0.5e6", "1e6"]
    assert labels([300.1, 300.4], 3) == ["300.1", "300.4"]
    line = Line(np.arange(2.0), np.array([1e4, 1e7]))
    assert ticks(Chart("", "", lines=[line], log=True)) == ["1e4", "1e5", "1e6", "1e7"]


def test_a_long_line_keeps_its_spikes():
    x, y = np.arange(100_000.0), np.zeros(100_000)
    y[[31_337, 70_001]] = 5, -3
    kept_x, kept_y = thinned(x, y)
    assert len(kept_x) <= MAX_POINTS
    assert (kept_x[kept_y.argmax()], kept_x[kept_y.argmin()]) == (31_337, 70_001)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("values", [[], [0], [7, 7], [1e-320, 0], [-1e308, 1e308], [np.nan, np.inf, 1]])
def test_any_values_make_a_well_formed_chart(values, log):
    line = Line(np.arange(len(values), dtype=float), np.array(values, dtype=float), "a < b")
    for limits in ([], [Limit(1.0)]):
        svg = Chart('"x" & y', "step", lines=[line], limits=limits, log=log).svg()
        assert ElementTree.fromstring(svg).get("aria-label") == '"x" & y'
        assert not re.search("nan|inf", svg)
