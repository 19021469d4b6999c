"""Runs and scenarios side by side."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from idroop_rt import InputError, open_run, run
from idroop_rt.figures.comparison import comparison_figure
from idroop_rt.figures.style import save_figure
from idroop_rt.studies.compare import compare, read_curves, read_entries
from support import cli, scenario, write_scenario


def recorded(path, *args, **tables):
    return run(scenario(*args, **tables), out=path, in_process=True)


def compared(*sources, labels=(), out="study", **options):
    return compare(sources, labels=labels, out=out, in_process=True, **options).folder


def figure_of(folder):
    return comparison_figure(folder.read()["rows"], read_curves(folder))


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_run_beside_a_scenario_with_an_agent_process():
    recorded("before", "constant", run={"duration_s": 40.0, "step_s": 0.05})
    write_scenario(scenario("droop", [30], run={"clock": "realtime"}), "after.toml")
    options = ("--set", "run.duration_s=30", "--set", "run.step_s=0.04", "--out", "study", "--json", "--no-figure")
    study = json.loads(cli("compare", "before", "after.toml", *options).stdout)
    assert [(row["name"], row["step_s"], row["duration_s"]) for row in study["rows"]] == [
        ("before", 0.05, 40),
        ("after", 0.04, 30),
    ]
    for row, droop in zip(study["rows"], (0, 1 / 15), strict=True):
        assert row["final_hz"] == pytest.approx(60 - 0.5 / (10 * (0.1 + 1 / 15) + droop) / (2 * np.pi), abs=1e-5)
    for words in ("steps differ", "durations differ", "after: it was run in lockstep"):
        assert any(words in note for note in study["notes"])


def test_troubled_runs_are_shown_as_such():
    recorded("good")
    recorded("wild", "virtual_inertia", params={"filter_s": 0.0}, run={"duration_s": 10.0})
    recorded("strict", check=[{"metric": "nadir_hz", "min": 59.999}])
    Path("law.py").write_text(
        "from idroop_controllers.droop import Droop\n\n"
        "class Broken(Droop):\n    def update(self, t_s, f_hz):\n        raise ValueError('broken')\n"
    )
    recorded("limping", "law.py:Broken", [30], agents={"on_failure": "continue"})
    write_scenario(scenario("law.py:Broken", [30]), "dead.toml")
    sources = ("good", "wild", "strict", "limping", "dead.toml")
    printed = cli("compare", *sources, "--in-process", "--out", "study", status=1).stdout
    lines = {line.split()[0]: line for line in printed.splitlines() if line.strip()}
    for name, word in {"wild": "DIVERGED", "strict": "CHECK FAILED", "limping": "DEGRADED", "dead": "FAILED"}.items():
        assert word in lines[name]
        assert re.search(f"^Problem +{name}: ", printed, re.MULTILINE)
    assert lines["good"].islower()
    assert Path("study/figure.png").read_bytes().startswith(b"\x89PNG")


def test_the_figure_outlives_its_runs_and_keeps_their_extremes():
    trace = recorded("long", run={"duration_s": 6.0, "step_s": 0.001}).trace()
    recorded("wild", "virtual_inertia", params={"filter_s": 0.0}, run={"duration_s": 10.0})
    folder = compared("long", "wild", labels=["_a $^$", "=b"])
    shutil.rmtree("long")
    figure = figure_of(folder)
    save_figure(figure, Path("figure.png"))
    mean, lowest, power = (panel.lines[0].get_ydata() for panel in figure.axes)
    assert mean.min() == pytest.approx(trace.filter(like="f_hz_").mean(axis=1).min(), abs=1e-12)
    assert lowest.min() == trace.filter(like="f_hz_").min().min()
    assert power.max() == trace["p_mw_30"].max()
    assert np.ptp(figure.axes[1].get_ylim()) < 0.05
    assert legend_of(figure) == [r"_a \$^\$", "=b"]
    assert figure.get_suptitle() == "=b: diverged, unstable, oscillating"
    assert "\n'=b," in Path("study/table.csv").read_text()


def test_networks_of_different_frequency_are_drawn_as_deviations():
    recorded("sixty")
    machines = [{"buses": "generators", "h_s": 5.0, "rating_mva": 200.0}]
    recorded("fifty", "constant", grid={"network": "example_simple"}, machine=machines, event=[])
    folder = compared("sixty", "fifty")
    assert [row["f_nominal_hz"] for row in folder.read()["rows"]] == [60, 50]
    assert "the networks differ" in folder.read()["notes"]
    assert [line.get_ydata()[0] for line in figure_of(folder).axes[0].lines] == [0, 0]


def test_equal_names_are_told_apart():
    for path in ("a/run", "b/run", "case"):
        recorded(path)
    write_scenario(scenario())

    def names(*sources, labels=()):
        return [name for name, _ in read_entries(sources, labels, {}, None)[0]]

    assert names("a/run", "b/run/", "case.toml") == ["a/run", "b/run", "case"]
    assert names("case", "case.toml") == ["case", "case.toml"]
    assert names("case", "./case") == ["case #1", "case #2"]
    assert len(set(names("case", "case", "case", labels=["x", "x", "x #1"]))) == 3


def test_bad_input_is_refused_before_anything_is_replaced():
    write_scenario(scenario())
    write_scenario(scenario(buses=[99]), "bad.toml")
    write_scenario(scenario(inverter=[{"buses": [30], "external": True}]), "outside.toml")
    compared("case.toml", "case.toml")
    for sources, words in [
        (["case.toml"], "from 2 to 28"),
        (["case.toml"] * 29, "from 2 to 28"),
        (["case.toml", "missing"], "no such file"),
        (["case.toml", "bad.toml"], "bad.toml: inverter"),
        (["case.toml", "outside.toml"], "external agent"),
        (["case.toml", "study"], "not a run folder"),
        (["case.toml", "study/cases/1"], "is to be compared"),
    ]:
        with pytest.raises(InputError, match=words):
            compared(*sources, overwrite=True)
    with pytest.raises(InputError, match="`labels`"):
        compared("case.toml", "case.toml", labels=["one"], overwrite=True)
    with pytest.raises(InputError, match="`overrides`"):
        read_entries(["study/cases/1", "study/cases/2"], [], {"run.seed": 1}, None)
    assert open_run("study/cases/1").ok
