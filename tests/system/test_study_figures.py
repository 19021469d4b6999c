"""What every figure and report of a study must get right."""

import colorsys
from itertools import combinations
from pathlib import Path

import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import idroop_rt
from idroop_rt.figures.style import COLOURS
from support import cli
from support.low_inertia import SOUND_GAINS, low_inertia

LIMIT_HZ = 59.3
CASE = low_inertia(
    "idroop", [30, 37, 39], SOUND_GAINS, run={"duration_s": 4.0}, check=[{"metric": "nadir_hz", "min": LIMIT_HZ}]
)
LAWS = {"droop": {"r": 18.85}, "idroop": SOUND_GAINS}
STUDIES = {
    "run": lambda out: idroop_rt.run(CASE, in_process=True, out=out),
    "rollout": lambda out: idroop_rt.rollout(CASE, True, greedy="nadir_hz", contingencies="generators", out=out),
    "sweep": lambda out: idroop_rt.sweep(CASE, {"inverter.delay_s": [0.0, 0.2]}, controllers=LAWS, out=out),
    "compare": lambda out: idroop_rt.compare(CASE, controllers=LAWS, in_process=True, out=out),
    "siting": lambda out: idroop_rt.siting(CASE, 2, models=["linear", "linear_xd"], out=out),
    "contingencies": lambda out: idroop_rt.contingencies(CASE, "generators", out=out),
}


@pytest.fixture(scope="module", params=STUDIES)
def study(request, tmp_path_factory):
    out = tmp_path_factory.mktemp(request.param) / "out"
    return request.param, STUDIES[request.param](out), out


def test_no_panel_is_empty_the_limit_is_drawn_and_no_legend_holds_a_verdict(study):
    figure = study[1].plot()
    for panel in figure.axes:
        assert any(len(line.get_xdata()) for line in panel.lines)
    lines = [line for panel in figure.axes for line in panel.lines]
    assert any(list(line.get_ydata()) == [LIMIT_HZ] * 2 or list(line.get_xdata()) == [LIMIT_HZ] * 2 for line in lines)
    legends = [*figure.legends, *filter(None, (panel.get_legend() for panel in figure.axes))]
    assert not [text for legend in legends for text in legend.get_texts() if "FAILED" in text.get_text()]


def test_a_plot_takes_the_users_axes_and_a_result_displays_itself(study):
    name, result, _ = study
    figure = Figure()
    axes = figure.subplots(1, 2 if name == "siting" else 1)
    assert result.plot("f_hz" if name == "run" else "nadir_hz", ax=axes) is figure
    assert all(panel.lines for panel in figure.axes) and len(figure.axes) == (2 if name == "siting" else 1)
    assert "<table" in result._repr_html_()
    with pytest.raises(idroop_rt.InputError, match="no values of 'nadir'"):
        result.plot("nadir")


def test_no_table_of_a_report_is_cut_off_at_1200_pixels(study, page):
    name, _, out = study
    cli("report", str(out))
    page.set_viewport_size({"width": 1200, "height": 900})
    page.goto(Path(out, "report.html").as_uri())
    widths = page.evaluate(
        "[...document.querySelectorAll('table')].map(t => t.scrollWidth - t.parentElement.clientWidth)"
    )
    assert widths and max(widths) <= 0
    if name == "rollout":
        assert "first pass: no stage passes" in page.content()


def test_no_two_colours_share_a_name():
    shades = [colorsys.rgb_to_hsv(*to_rgb(colour)) for colour in COLOURS]
    for (hue, _, value), (other_hue, _, other_value) in combinations(shades, 2):
        assert abs(hue - other_hue) > 0.06 or abs(value - other_value) > 0.3
