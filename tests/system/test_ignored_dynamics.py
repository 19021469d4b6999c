"""A simpler model says, beside every result, that it ignores the user's governors and exciters."""

import json
from pathlib import Path

import pytest

from idroop_rt import run
from support import cli, scenario, write_scenario
from support.detailed_runs import andes_grid

WARNING = "the linear model ignores the controls in its data (4 EXDC2, 4 TGOV1)"


@pytest.fixture
def kundur():
    step = {"kind": "power_step", "at_s": 0.1, "bus": 7, "p_mw": -50.0}
    return scenario(buses=[1, 3], grid=andes_grid(), event=[step], run={"duration_s": 0.5})


def says_it_once(*args):
    done = cli(*args)
    assert (done.stdout.count(WARNING), done.stderr.count(WARNING)) == (1, 0), done.stdout + done.stderr
    return done.stdout


def holds_it(found):
    return WARNING in found["ignored_dynamics"] and found["notes"].count(found["ignored_dynamics"]) == 1


@pytest.mark.parametrize(
    "words", ["run --in-process", "rollout --in-process", "rollout --screen", "sweep --seeds 2", "compare case.toml"]
)
def test_a_command_its_folder_and_its_report_say_it_once(kundur, words):
    says_it_once(*words.split(), write_scenario(kundur), "--out", "out", "--no-figure")
    assert holds_it(json.loads(Path("out", "summary.json" if "run" in words else "study.json").read_text()))
    if words.startswith(("run", "sweep")):
        cli("report", "out")
        page = Path("out/report.html").read_text(encoding="utf-8")
        assert page.count(WARNING) == 1 and page.index(WARNING) < page.index("<nav>")


@pytest.mark.parametrize("words", ["inspect", "tune --for nadir"])
def test_a_command_with_no_folder_says_it_once(kundur, words):
    says_it_once(*words.split(), write_scenario(kundur))
    assert holds_it(json.loads(cli(*words.split(), "case.toml", "--json").stdout))


def test_python_logs_it_and_a_replay_and_a_comparison_keep_it(kundur, caplog):
    assert holds_it(run(kundur, out="simple", in_process=True).summary)
    assert caplog.text.count(WARNING) == 1
    says_it_once("replay", "simple")
    kundur["grid"] |= {"model": "detailed", "backend": "numpy"}
    assert run(kundur, out="full", in_process=True).summary["ignored_dynamics"] is None
    printed = says_it_once("compare", "full", "simple", "--no-figure")
    assert f"  simple: {WARNING}" in printed and "the grid models differ" in printed


def test_the_paper_s_case_has_nothing_to_ignore(caplog):
    summary = run(scenario(run={"duration_s": 1.1}), in_process=True).summary
    assert (summary["ignored_dynamics"], summary["notes"], caplog.text) == (None, [], "")
