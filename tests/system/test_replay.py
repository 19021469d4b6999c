"""Replaying runs, and testing controllers against them."""

import json
import shutil
from math import tau
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from idroop_rt import InputError, RunError, Simulation, open_run, run
from idroop_rt.replay.controller import replay_controller
from idroop_rt.replay.grid import Replay, first_difference
from idroop_rt.runtime.session import Options
from support import PAPER_STEP, ROOT, cli, logged, scenario, wait_until, write_scenario
from support.transports import both_transports, both_transports_slowly

STORED = ROOT / "tests" / "stored" / "run-format-1"
NOISE = {"power": 0.01, "frequency": 0.001}
BAD_LINK = {"delay_s": 0.03, "jitter_s": 0.05, "loss": 0.2, "sample_s": 0.02}
USER_CODE = """
from idroop_rt import Controller

class Summing(Controller):
    def __init__(self, gain=1.0, lasts=10**9):
        self.gain, self.lasts, self.p_mw = gain, lasts, 0.0

    def take_over(self, f_hz, p_mw):
        self.p_mw = p_mw

    def update(self, t_s, f_hz):
        self.lasts -= 1
        if self.lasts < 0:
            raise RuntimeError("worn out")
        self.p_mw += self.gain * (60.0 - f_hz)
        return self.p_mw
"""


def noisy(controller="idroop", **keys):
    return scenario(controller, [30, 31], noise=NOISE, **keys)


@pytest.fixture
def summing():
    Path("mine.py").write_text(USER_CODE)
    return f"{Path('mine.py').absolute()}:Summing"


def replayed(original, out=None):
    return Replay(original, Options(out)).run()


def assert_replays(original):
    again = replayed(original)
    before, after = original.trace(all_columns=True), again.trace(all_columns=True)
    assert len(before) > 0 and list(before) == list(after)
    assert before.to_numpy().tobytes() == after.to_numpy().tobytes()
    assert first_difference(original, again) is None
    for key in ("scenario", "status", "reason", "steps", "nadir_hz", "missed_steps", "degraded", "agents"):
        assert again.summary[key] == original.summary[key], key
    if original.summary["finished"]:
        assert again.events() == original.events()
    return again


@pytest.mark.parametrize("link", [{}, BAD_LINK])
def test_lockstep_and_a_replay_of_its_replay(link):
    original = run(write_scenario(noisy(link=link)), in_process=True)
    assert bool(original.summary["lost_answers"]) == bool(link)
    assert_replays(assert_replays(original))


@both_transports
def test_real_time_with_a_frozen_and_a_killed_agent():
    faults = [
        {"kind": "freeze_agent", "at_s": 0.1, "bus": 30, "duration_s": 0.2},
        {"kind": "kill_agent", "at_s": 0.4, "bus": 31},
    ]
    original = run(noisy(run={"clock": "realtime", "duration_s": 1.2}, event=[*faults, PAPER_STEP]))
    assert original.summary["missed_steps"] and original.summary["degraded"]
    assert_replays(original)
    assert replay_controller(original, 30, "idroop", {}).differing == 0


@both_transports_slowly
def test_ctl_actions_with_a_new_bus_and_injections(spawn):
    with Simulation(noisy(event=[], run={"duration_s": 1000.0}), out="out") as simulation:
        for command in ("disturb --bus 16 --p-mw -50", "deploy --bus 4 --controller idroop", "withdraw --bus 30"):
            ctl = spawn("ctl", *command.split(), "--connect", "out")
            wait_until(lambda ctl=ctl: simulation.step({8: simulation.t_s}) or ctl.poll() is not None)
            assert ctl.returncode == 0, ctl.communicate()
    original = simulation.close()
    assert original.status == "interrupted" and original.trace()["p_mw_4"].any()
    assert_replays(original)
    assert replay_controller(original, 4, "idroop", {}).differing == 0


def test_injections_that_come_and_go():
    with Simulation(noisy(), in_process=True) as simulation:
        for step in range(200):
            f_hz = simulation.f_hz([16])[16]
            simulation.step({16: 200.0 * (60.0 - f_hz)} if step % 7 == 3 else {30: 5.0} if step == 120 else None)
    assert_replays(simulation.close())


@both_transports_slowly
def test_a_killed_run(spawn):
    process = spawn("run", write_scenario(noisy(run={"clock": "realtime", "duration_s": 600.0})), "--out", "out")
    wait_until(lambda: logged("out", "power_step") and open_run("out").summary["steps"] > 101)
    process.kill()
    process.wait()
    original = open_run("out")
    assert not original.summary["finished"]
    assert_replays(original)


def test_a_failed_run_whose_controller_was_deleted(summing):
    original = run(noisy(summing, params={"lasts": 120}), out="out", in_process=True)
    assert original.status == "failed"
    Path("mine.py").unlink()
    assert "worn out" in json.dumps(assert_replays(original).events()[:-1])
    assert "bit for bit" in cli("replay", "out", "--out", "again").stdout


def test_a_diverged_run(summing):
    original = run(noisy(summing, params={"gain": -1e4}), in_process=True)
    assert original.status == "diverged"
    assert_replays(original)


def edit(name, old, new):
    file = Path("out", name)
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def cut(name, kept_bytes):
    Path("out", name).write_bytes(Path("out", name).read_bytes()[:kept_bytes])


def edit_trace(column, step, change):
    table = pa.ipc.open_stream(Path("out/trace-0.arrows").read_bytes()).read_all()
    values = table.to_pydict()
    values[column][step] = change(values[column][step])
    with pa.ipc.new_stream("out/trace-0.arrows", table.schema) as writer:
        writer.write_table(pa.table(values))


@pytest.mark.parametrize(
    ("tamper", "step"),
    [
        (lambda: edit_trace("f_hz_35", 50, lambda f_hz: np.nextafter(f_hz, 99.0)), 50),
        (lambda: edit_trace("setpoint_mw_30", 60, lambda p_mw: p_mw + 1e-9), 60),
        (lambda: edit_trace("measured_hz_31", 70, lambda f_hz: 60.0), 70),
        (lambda: edit("events.jsonl", '"step": 100', '"step": 150'), 101),
        (lambda: edit("scenario.toml", "seed = 0", "seed = 1"), 0),
    ],
)
def test_tampering_is_found_at_its_step(tamper, step):
    run(noisy(), out="out", in_process=True)
    tamper()
    assert first_difference(open_run("out"), replayed(open_run("out"))).step == step


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda: cut("trace-0.arrows", 3000), "of 30 rows"),
        (lambda: Path("out/trace-0.arrows").unlink(), "0 of 30 rows"),
        (lambda: edit_trace("answered_step_30", 5, lambda _: np.nan), "not a number"),
        (lambda: cut("network.npz", 500), "network.npz"),
        (lambda: cut("events.jsonl", -5), "its end is missing"),
        (lambda: edit("events.jsonl", '"step": 10,', ""), "line 3"),
        (lambda: edit("events.jsonl", '"bus": 16', '"bus": 99'), "events.jsonl.*no bus 99"),
        (lambda: edit("summary.json", '"agents"', '"agent"'), "summary.json.*'agents'"),
        (lambda: edit("scenario.toml", "31,", "31, 32,"), "do not match"),
        (lambda: edit("scenario.toml", "duration_s = 0.3", "duration_s = 0.2"), "shorter than the trace"),
    ],
)
def test_a_damaged_folder_is_refused_before_anything_is_written(damage, words):
    shutil.copytree(STORED, "out")
    damage()
    with pytest.raises(InputError, match=words):
        replayed(open_run("out"), "again")
    assert not Path("again").exists()


def test_the_command_gives_its_verdict_in_the_exit_status():
    run(noisy(), out="out", in_process=True)
    test = ("replay", "out", "--bus", 30, "--controller", "idroop")
    assert "200" in cli(*test).stdout
    assert "First" in cli(*test, "--param", "nu=0.5", status=1).stdout
    assert "choose another" in cli("replay", "out", "--out", "out", "--overwrite", status=2).stderr
    edit("events.jsonl", "-50.0", "-51.0")
    assert "DIFFERS from step 101" in cli("replay", "out", status=1).stdout


@pytest.mark.parametrize("link", [{}, {"delay_s": 0.05}, BAD_LINK])
def test_the_same_code_agrees_through_crashes_and_restarts(summing, link):
    case = noisy(summing, params={"lasts": 30}, link=link, agents={"on_failure": "restart", "restart_backoff_s": 0.02})
    original = run(case, in_process=True)
    assert original.summary["agents"][0]["restarts"] >= 2
    found = replay_controller(original, 30, summing, {"lasts": 30})
    acted = set(original.trace(all_columns=True)["answered_step_30"]) - {-1}
    assert (found.compared, found.differing) == (len(acted), 0)
    assert replay_controller(original, 30, summing, {"gain": 1.000001}).differing
    with pytest.raises(RunError, match="worn out"):
        replay_controller(original, 30, summing, {"lasts": 10})


def test_each_side_of_a_swap_agrees_with_its_own_code(summing):
    swap = {"kind": "deploy", "at_s": 1.5, "bus": 30, "controller": summing}
    original = run(noisy(link={"delay_s": 0.05}, event=[PAPER_STEP, swap]), in_process=True)
    before = replay_controller(original, 30, "idroop", {}, to_s=1.5)
    after = replay_controller(original, 30, summing, {}, from_s=1.5)
    assert (before.compared, before.differing, after.compared, after.differing) == (150, 0, 45, 0)
    assert replay_controller(original, 30, "idroop", {}).first_difference["t_s"] == 1.5
    with pytest.raises(InputError, match="no answers"):
        replay_controller(original, 30, "idroop", {}, from_s=5.0)
    with pytest.raises(InputError, match="choose from 30, 31"):
        replay_controller(original, 32, "idroop", {})


def test_a_changed_droop_differs_by_what_its_formula_says():
    original = open_run(STORED)
    omega = tau * (original.trace(all_columns=True)["measured_hz_30"] - 60.0).abs().max()
    expected_mw = 100.0 * omega * (1 / 10 - 1 / 15)
    found = replay_controller(original, 30, "droop", {"r": 10.0})
    assert (found.differing, found.largest_difference_mw) == (30, pytest.approx(expected_mw, rel=1e-9))
    assert replay_controller(original, 30, "droop", {"r": 10.0}, tolerance_mw=1.01 * expected_mw).differing == 0
