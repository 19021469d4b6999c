"""Agents that fail, as real processes."""

import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from idroop_rt import Simulation, run
from idroop_rt.plan.build import make_plan
from idroop_rt.runtime.agents import remote as remote_agents
from idroop_rt.runtime.agents.interface import AgentStatusChange
from idroop_rt.runtime.session import Options, Session
from idroop_rt.scenario.load import load_scenario
from support import (
    cli,
    is_alive,
    logged,
    misbehaving,
    scenario,
    wait_until,
    write_scenario,
)
from support.misbehaving import FAULTY
from support.transports import both_transports, both_transports_slowly

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

STEP_S = 0.05
CLOCKS = ["lockstep", "realtime"]
REASONS = {
    "crash": "exited with status 7",
    "freeze": "no answer for 0.6 s (agents.timeout_s)",
    "raise": "the gain table is empty",
    "nan": "nan",
}


def case(faults, clock="lockstep", duration_s=1.0, event=(), **agents):
    """One agent for each fault, from bus 30 up. Each goes wrong at step 6."""
    inverters = [
        {"buses": [bus], "controller": FAULTY, "params": {"fault": fault, "at_s": 6 * STEP_S}}
        for bus, fault in enumerate(faults, 30)
    ]
    timing = {"clock": clock, "duration_s": duration_s, "step_s": STEP_S}
    return scenario(run=timing, inverter=inverters, agents=agents, event=list(event))


def events(result, kind):
    return [event for event in result.events() if event["kind"] == kind]


@pytest.fixture
def serve(spawn):
    """A server in this process, with one misbehaving peer for each habit, from bus 30 up."""
    sessions = []

    def start(data, *habits):
        session = Session(make_plan(load_scenario(data)), Options(out="run", launch=False))
        sessions.append(session)
        program = (sys.executable, misbehaving.__file__)
        session.peers = [spawn(session.server.url, *seat, program=program) for seat in enumerate(habits, 30)]
        return session

    yield start
    for session in sessions:
        session.close()


@pytest.mark.parametrize("fault", REASONS)
@both_transports
def test_lockstep_ends_and_names_the_bus(fault):
    result = run(case(["none", fault], **({"timeout_s": 0.6} if fault == "freeze" else {})))
    assert (result.status, result.ok, result.summary["steps"]) == ("failed", False, 6)
    assert "bus 31" in result.summary["reason"]
    assert REASONS[fault] in result.summary["reason"]
    assert not any(is_alive(agent["pid"]) for agent in result.summary["agents"])


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("faults", [("crash", "freeze"), ("raise", "nan")])
@both_transports_slowly
def test_the_last_setpoint_is_held_and_then_zero(clock, faults):
    policy = {"on_failure": "continue"} if clock == "lockstep" else {}
    result = run(case(faults, clock, 2.0, hold_s=4 * STEP_S, timeout_s=0.6, **policy))
    assert (result.status, result.summary["steps"]) == ("completed", 40)
    assert result.summary["missed_steps"] >= 34
    assert "agent failures: 2" in result.summary["degraded"]
    trace = result.trace(all_columns=True)
    reasons = {event["bus"]: event["reason"] for event in events(result, "agent_failed")}
    for bus, fault in enumerate(faults, 30):
        assert REASONS[fault] in reasons[bus]
        last = int(trace[f"answered_step_{bus}"].max())
        assert last == 5 if clock == "lockstep" else 0 <= last <= 5
        expected = [1 + last * STEP_S] * 5 + [0] * (35 - last)
        assert list(trace[f"p_mw_{bus}"][last:]) == pytest.approx(expected)


@pytest.mark.parametrize(("clock", "status", "verdict"), [("lockstep", 1, "failed"), ("realtime", 0, "completed")])
@both_transports_slowly
def test_a_traceback_reaches_the_user_with_its_bus(clock, status, verdict):
    done = cli("run", write_scenario(case(["raise"], clock)), "--no-figure", status=status)
    assert "the agent at bus 30 failed" in done.stderr
    assert 'raise ValueError("the gain table is empty")' in done.stderr
    assert f"{verdict}, DEGRADED" in done.stdout


@both_transports
def test_real_time_can_abort():
    result = run(case(["crash"], "realtime", 60.0, on_failure="abort"))
    assert result.status == "failed"
    assert "bus 30" in result.summary["reason"]


@pytest.mark.parametrize(("clock", "status"), [("lockstep", "failed"), ("realtime", "completed")])
@both_transports_slowly
def test_an_agent_that_never_arrives(clock, status):
    result = run(case(["absent"], clock, 0.2, join_timeout_s=0.4))
    (failure,) = events(result, "agent_failed")
    assert (result.status, failure["bus"]) == (status, 30)
    assert "did not join within 0.4 s" in failure["reason"]
    assert result.summary["degraded"]


@pytest.mark.parametrize("habit", ["never ready", "come and go"])
def test_an_agent_that_keeps_coming_back_cannot_hold_up_the_start(serve, habit):
    session = serve(case(["none"] * (1 if habit == "never ready" else 2), join_timeout_s=1.0), habit)
    assert "did not join within 1 s" in session.run().summary["reason"]


@both_transports_slowly
def test_the_time_out_can_be_turned_off(spawn):
    """The agent stays stopped until the progress line has shown the run waiting for it."""
    launcher = spawn("run", write_scenario(case(["freeze"], duration_s=0.35, timeout_s=0)), "--out=run", "--no-figure")
    pid = wait_until(lambda: logged("run", "agent_started"))[0]["pid"]
    assert any("0.3 of 0.35 s" in line for line in launcher.stderr)
    wait_until(lambda: Path("times30").exists())
    wait_until(lambda: launcher.poll() is not None or not is_alive(pid) or os.kill(pid, signal.SIGCONT))
    assert launcher.wait(60) == 0
    assert not logged("run", "agent_failed")


@both_transports
def test_restarts_back_off_and_equal_in_process():
    data = case(["raise"], duration_s=1.5, on_failure="restart", restart_backoff_s=2 * STEP_S)
    result = run(data)
    assert [event["step"] for event in events(result, "agent_restarted")] == [6 + 2, 6 + 2 + 4, 6 + 2 + 4 + 8]
    assert len({event["pid"] for event in events(result, "agent_started")}) == 4
    assert result.summary["agents"][0]["restarts"] == 3
    assert result.trace(all_columns=True).equals(run(data, in_process=True).trace(all_columns=True))


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_second_answer_changes_nothing(serve, clock):
    result = serve(case(["none"], clock, 0.5), "twice").run()
    trace = result.trace(all_columns=True)
    assert list(trace["p_mw_30"]) == list(trace["answered_step_30"] + 1)
    assert result.summary["bad_messages_by_code"]["unexpected_step"] >= 1
    assert clock == "realtime" or list(trace["p_mw_30"]) == list(range(1, 11))


def test_lockstep_puts_answers_that_come_out_of_order_in_their_place(serve):
    data = case(["none"])
    data["inverter"][0]["delay_s"] = STEP_S
    result = serve(data, "swapped").run()
    assert list(result.trace()["p_mw_30"]) == list(range(20))
    assert not result.summary["degraded"]


def test_real_time_never_applies_a_late_or_overtaken_answer_or_nan(serve):
    result = serve(case(["none"] * 3, "realtime", hold_s=2 * STEP_S), "late", "swapped", "nan").run()
    trace, agents = result.trace(all_columns=True), result.summary["agents"]
    assert (result.status, result.summary["missed_steps"]) == ("completed", 20)
    assert not trace["p_mw_30"].any()
    assert agents[0]["late"] > 0
    assert {int(p_mw) % 2 for p_mw in trace["p_mw_31"]} == {0}  # only the answers to odd steps are in time
    assert trace["p_mw_31"].any()
    assert np.isfinite(result.trace().to_numpy()).all()
    assert not trace["p_mw_32"][5:].any()
    assert result.summary["bad_messages_by_code"]["bad_setpoint"] > 0


@pytest.mark.parametrize(("habit", "words"), [("nan", "must be a finite number"), ("late", "no answer for 0.6 s")])
def test_lockstep_says_why_an_answer_never_counted(serve, habit, words):
    result = serve(case(["none"], timeout_s=0.6), habit).run()
    assert result.status == "failed"
    assert "bus 30" in result.summary["reason"]
    assert words in result.summary["reason"]


def test_a_quick_return_does_not_escape_abort(serve):
    result = serve(case(["none"], "realtime", 3.0, on_failure="abort"), "blink").run()
    assert (result.status, result.summary["reason"]) == ("failed", "the agent at bus 30 failed: back soon")


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_second_claim_is_refused_and_a_returning_agent_gets_its_bus(serve, spawn, clock):
    session = serve(case(["none"], clock, 1e5, on_failure="continue"), "good")

    def step_until(condition):
        wait_until(lambda: session.advance(1) or condition())

    def claim():
        return spawn("agent", "--connect", session.server.url, "--bus", 30, "--controller", FAULTY)

    session.start()
    rival = claim()
    step_until(lambda: rival.poll() is not None)
    assert rival.returncode == 1
    assert "bus 30 already has a live agent" in rival.stderr.read()
    assert not logged("run", "agent_failed")
    session.peers[0].kill()
    step_until(lambda: session.source.command.p_mw == [0.0] and logged("run", "agent_failed"))
    successor = claim()
    step_until(lambda: session.source.command.p_mw != [0.0])
    summary = session.close().summary
    assert (summary["agents"][0]["pid"], summary["agents"][0]["health"]) == (successor.pid, "running")
    assert "agent failures: 1" in summary["degraded"]
    assert successor.wait(60) == 0


FAULT_EVENTS = [
    {"kind": "kill_agent", "at_s": 0.25, "bus": 30},
    {"kind": "freeze_agent", "at_s": 0.25, "bus": 31, "duration_s": 0.5},
    {"kind": "cut_link", "at_s": 0.25, "bus": 32, "duration_s": 0.5},
]


@pytest.mark.parametrize("delay_steps", [0, 2])
@both_transports
def test_fault_events_are_exact_in_lockstep_and_equal_in_process(delay_steps):
    data = case(["none"] * 3, event=FAULT_EVENTS, on_failure="restart", restart_backoff_s=0.5, hold_s=2 * STEP_S)
    for inverter in data["inverter"]:
        inverter["delay_s"] = delay_steps * STEP_S
    result, local = run(data), run(data, in_process=True)
    assert result.trace(all_columns=True).equals(local.trace(all_columns=True))
    assert result.summary["degraded"] == local.summary["degraded"] != []
    if not delay_steps:
        ramp = [1 + step * STEP_S for step in range(20)]
        for bus in (30, 31, 32):
            assert list(result.trace()[f"p_mw_{bus}"]) == pytest.approx(ramp[:5] + [ramp[4]] * 2 + [0] * 8 + ramp[15:])


@both_transports
def test_fault_events_in_real_time():
    data = case(["none"] * 3, "realtime", 1e3, FAULT_EVENTS, on_failure="restart", hold_s=2 * STEP_S)
    session = Session(make_plan(load_scenario(data)), Options())
    try:
        session.start()
        session.advance(15)
        wait_until(lambda: session.advance(1) or min(session.source.answered_step) >= 15)
    finally:
        result = session.close()
    trace, agents = result.trace(), result.summary["agents"]
    assert not trace["p_mw_30"][7:10].any()
    assert not trace[["p_mw_31", "p_mw_32"]][8:15].to_numpy().any()
    assert [agent["restarts"] for agent in agents] == [1, 0, 0]
    assert agents[1]["late"] >= 9  # it was really stopped, and then worked through its backlog


@both_transports
def test_an_agent_that_is_still_frozen_at_the_end_gets_its_goodbye():
    run(case(["none"], event=[{"kind": "freeze_agent", "at_s": 0.25, "bus": 30, "duration_s": 5.0}]))
    assert Path("stopped30").exists()


def test_unread_reports_stay_few_while_an_agent_comes_and_goes(monkeypatch):
    monkeypatch.setattr(remote_agents, "MAX_UNREAD_CHANGES", 10)
    with Simulation(scenario("droop", [30])) as simulation:
        agents = simulation._session.server.agents
        deployment = replace(next(iter(agents._registrations)), external=True)
        for kind in ["failed", "joined"] * 100:
            agents._report(AgentStatusChange(kind, deployment))
        assert [change.kind for change in agents.status_changes] == ["failed", "joined"] * 5
