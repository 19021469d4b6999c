"""Every command gives the verdict on stability, and acts on it."""

import json
import signal
from pathlib import Path
from xml.etree import ElementTree

import pytest
from pytest import approx

import idroop_rt
from idroop_rt import InputError
from idroop_rt.figures.comparison import comparison_figure
from idroop_rt.figures.sweep import sweep_figure
from idroop_rt.studies.compare import read_curves
from idroop_rt.studies.folder import StudyFolder
from support import PAPER_STEP, cli, endpoint_of, logged, scenario, wait_until, write_scenario
from support.low_inertia import (
    SOUND_GAINS,
    STABLE,
    TRIP,
    growth_in_a_run,
    low_inertia,
    opaque,
    summary_of,
)


def test_every_command_gives_the_same_verdict():
    file = write_scenario(low_inertia(check=[{"metric": "nadir_hz", "min": 59.0}]))
    for options in (["--in-process"], ["--screen"]):
        study = json.loads(cli("rollout", file, *options, "--json", "--no-figure", status=1).stdout)
        row = next(row for row in study["rows"] if row["stage"] == 1)
        assert (row["stable"], row["delay_margin_s" if "orders" in study else "worst_at_s"] or None) == (False, None)
        assert not row["ok"] and "before the generator_trip" in row["failure"]
        assert "557.7 MW at bus 38, where rating_mw allows 100" in row["caveat"]
    done = cli("run", file, "--in-process", "--out", "run", "--no-figure")
    assert "predicted to be unstable" in done.stderr and "completed, UNSTABLE, SATURATED" in done.stdout
    assert "UNSTABLE" in cli("report", "run").stdout
    assert 'id="verdict" class="failed"' in Path("run/report.html").read_text()


@pytest.mark.slow
def test_tune_respects_the_rating_and_every_grid_and_the_run_keeps_its_promise():
    data = low_inertia(run={"duration_s": 5.0})
    question = ("tune", write_scenario(data), "--for", "nadir", "--min-delay-margin-s", 0.1, "--json")
    found = json.loads(cli(*question).stdout)
    assert found["before"]["stable"] is False and "rating_mw" in found["before"]["caveats"]["response"][0]
    tuned = data | {"inverter": found["inverter"]}
    summary = summary_of(tuned)
    assert summary["saturated_steps"] == 0 and 90 < summary["peak_p_mw"] <= 100
    assert summary["nadir_hz"] == approx(found["after"]["nadir_hz"], abs=1e-9)
    slower = idroop_rt.load_scenario(tuned, {"inverter.delay_s": 0.16})
    assert growth_in_a_run(slower, []) < 1 and found["after"]["delay_margin_s"] >= 0.1


def test_tune_says_when_no_gains_fit_the_headroom():
    file = write_scenario(scenario(buses=[30], link={"headroom_mw": 1.0}))
    # The steady share of the 50 MW step is 50·(1/15)/(10/6 + 1/15) MW.
    assert (
        "needs 1.923 MW at bus 30, where headroom_mw allows 1" in cli("tune", file, "--for", "nadir", status=1).stderr
    )
    assert "DOES NOT APPLY" in cli("tune", file, "--for", "nadir", "--allow-saturation").stdout


def test_a_screen_does_not_pass_a_check_on_a_prediction_that_does_not_apply():
    gains, check = {"r": 18.85, "nu": 0.6, "delta": 0.167}, [{"metric": "nadir_hz", "min": 59.3}]
    data = low_inertia(params=gains, check=check)
    study = json.loads(cli("rollout", write_scenario(data), "--screen", "--json", "--no-figure", status=1).stdout)
    row = next(row for row in study["rows"] if row["stage"] == 1)
    assert summary_of(data)["nadir_hz"] < 59.3 < row["predicted_nadir_hz"]
    assert not row["ok"] and "not judged" in row["failure"]


def test_compare_shows_an_unstable_fleet_and_its_swinging_inverters():
    fleet = (37, 30, 39)
    swinging = write_scenario(low_inertia("virtual_inertia", fleet, {"r": 18.85}), "vi.toml")
    calm = write_scenario(low_inertia("idroop", fleet, SOUND_GAINS), "idroop.toml")
    done = cli("compare", swinging, calm, "--in-process", "--out", "out", "--no-figure")
    assert "completed, UNSTABLE, OSCILLATING, SATURATED" in done.stdout
    rows = StudyFolder(Path("out")).read()["rows"]
    assert [(row["ok"], row["stable"], row["oscillating"]) for row in rows] == [
        (True, False, True),
        (True, True, False),
    ]
    power = comparison_figure(rows, read_curves(StudyFolder(Path("out")))).axes[2]
    band = power.collections[0].get_paths()[0].vertices
    assert band[band[:, 0] > 9, 1].min() < -95 and band[band[:, 0] > 9, 1].max() > 95
    assert all(f"(bus {row['peak_p_bus']})" in power.get_title("left") for row in rows)
    assert "1 of 2 runs UNSTABLE" in cli("report", "out").stdout


def test_a_sweep_flags_the_unstable_case_and_a_check_fails_it():
    file = write_scenario(low_inertia("idroop", (37, 30, 39), SOUND_GAINS, run={"duration_s": 20.0}))
    command = ("sweep", file, "--vary", "inverter.delay_s=0.06,0.12", "--no-figure")
    assert "2 pass, but 1 of those NOT STABLE" in cli(*command, "--out", "out").stdout
    study = StudyFolder(Path("out")).read()
    assert [(row["ok"], row["stable"]) for row in study["rows"]] == [(True, True), (True, False)]
    marks = {line.get_label(): line.get_xdata().tolist() for line in sweep_figure(study).axes[0].lines}
    assert marks["not stable"] == marks["an inverter saturates"] == [0.12]
    checked = json.loads(cli(*command, "--set", 'check=[{metric="stable"}]', "--json", status=1).stdout)
    assert [row["ok"] for row in checked["rows"]] == [True, False]


def test_a_playback_has_no_network_and_no_stability():
    data = {"run": {"duration_s": 1.0}, "playback": {"signal": "sine", "deviation_hz": 0.1, "period_s": 0.1}}
    data["inverter"] = [{"buses": [1], "controller": "droop"}]
    file = write_scenario(data)
    rows = json.loads(cli("compare", file, file, "--in-process", "--no-figure", "--json").stdout)["rows"]
    assert [(row["network"], row["stable"], row["oscillating"]) for row in rows] == [("playback", None, None)] * 2
    with pytest.raises(InputError, match="a playback has no loop"):
        idroop_rt.run(data | {"check": STABLE})


def test_a_trace_that_rests_before_the_trip_cannot_pass_the_check():
    summary = summary_of(opaque(SOUND_GAINS, check=STABLE))
    assert (summary["oscillating"], summary["checks"][0]["passed"], summary["ok"]) == (None, None, False)
    assert "from t = 0 to 1 s" in summary["oscillating_reason"]
    events = [PAPER_STEP | {"p_mw": -5.0}, TRIP | {"at_s": 15.0}]
    assert summary_of(opaque(SOUND_GAINS, check=STABLE, event=events, run={"duration_s": 40.0}))["ok"]


def test_a_rollout_fails_a_stage_that_oscillates():
    file = write_scenario(opaque(SOUND_GAINS, {"delay_s": 0.12, "buses": [30]}, run={"duration_s": 20.0}))
    study = json.loads(cli("rollout", file, "--in-process", "--json", "--no-figure", status=1).stdout)
    assert study["first_failure"]["stage"] == 1 and "oscillation" in study["first_failure"]["failure"]


def test_a_check_on_a_run_that_ended_early_is_not_judged():
    checks = [{"metric": "nadir_hz", "min": 59.0}, {"metric": "nadir_hz", "min": 59.999}, *STABLE]
    file = write_scenario(scenario(buses=[30], check=checks, run={"max_deviation_hz": 0.01}))
    done = cli("run", file, "--in-process", "--no-figure", "--out", "out", "--junit", "checks.xml", status=1)
    assert [check["passed"] for check in idroop_rt.open_run("out").summary["checks"]] == [None, False, None]
    assert "not judged: nadir_hz" in done.stdout and "passed" not in done.stdout
    cases = ElementTree.parse("checks.xml").iter("testcase")
    assert [case[0].tag for case in cases] == ["failure", "skipped", "failure", "skipped"]
    assert "2 of 3 checks not judged" in cli("report", "out").stdout


def test_what_ctl_deploys_is_in_the_verdict_of_the_run(spawn):
    file = write_scenario(scenario(buses=[30], event=[], run={"duration_s": 600.0, "clock": "realtime"}))
    server = spawn("run", file, "--out", "out", "--no-figure")
    endpoint_of("out")
    cli("ctl", "deploy", "--connect", "out", "--bus", 34, "--controller", "idroop", "--param", "nu=-1")
    at_s = wait_until(lambda: logged("out", "deploy"))[0]["t_s"]
    server.send_signal(signal.SIGINT)
    server.wait(60)
    summary = idroop_rt.open_run("out").summary
    assert summary["stable"] is False and f"t = {at_s:g} s, after the deploy at bus 34" in summary["stable_reason"]


BLOCKING = """
import pathlib, threading
from idroop_controllers.droop import Droop

class Blocking(Droop):
    def linear_form(self):
        return None

    def start(self):
        if self.site.bus == 32:
            pathlib.Path("reached").touch()
            threading.Event().wait()
"""


def test_ctrl_c_in_a_rollout_keeps_the_finished_stages_and_says_where(spawn):
    Path("law.py").write_text(BLOCKING)
    file = write_scenario(scenario("law.py:Blocking", [30, 31, 32, 33]))
    command = spawn("rollout", file, "--in-process", "--jobs", 1, "--out", "out")
    wait_until(Path("reached").exists)
    command.send_signal(signal.SIGINT)
    assert command.wait(60) == 130 and str(Path("out", "table.csv")) in command.stderr.read()
    study = StudyFolder(Path("out")).read()
    assert (study["finished"], study["ok"], [row["stage"] for row in study["rows"]]) == (False, False, [0, 1, 2])
    assert len(Path("out/table.csv").read_text().splitlines()) == 4
    assert "UNFINISHED" in cli("report", "out").stdout


def test_a_screen_fails_a_fleet_whose_run_would_diverge():
    file = write_scenario(scenario(buses=[30], run={"max_deviation_hz": 0.01}))
    rows = json.loads(cli("rollout", file, "--screen", "--json", "--no-figure", status=1).stdout)["rows"]
    assert ["run.max_deviation_hz" in row["failure"] for row in rows] == [True, True]
