"""Shared memory changes no result, and works beside outside agents."""

import sys
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest

from idroop_rt import InputError, Simulation, run
from idroop_rt.protocol.server import MAX_UNANSWERED
from idroop_rt.runtime.agents.shared_memory import SharedMemory
from idroop_rt.transport.shared_memory.semaphore import why_unavailable
from support import PAPER_STEP, ROOT, cli, endpoint_of, is_alive, logged, scenario, wait_until, write_scenario
from support.misbehaving import FAULTY
from support.schedules import deploy, withdraw
from support.transports import SHARED, bits, both_transports, linux_only, session_of

pytestmark = linux_only

NOISE = {"power": 0.05, "frequency": 0.5}
BAD_LINK = {"delay_s": 0.03, "jitter_s": 0.05, "loss": 0.2, "sample_s": 0.02}
PAST_THE_RING = {"duration_s": 2.2 * MAX_UNANSWERED * 0.01}
BUSES = [30, 31, 32]
SENT_TO_THE_FAILED = ["measured_hz_31"]
"""With lookahead, measurements go out until the server has read of a crash, on either transport."""
PLAIN_AGENT = (sys.executable, ROOT / "examples" / "plain_agent.py")


def faulty(fault, link=None, **agents):
    data = scenario(buses=[30, 32], link=link, noise=NOISE, agents=agents)
    data["inverter"].append(
        {"buses": [31], "controller": FAULTY, "params": {"fault": fault, "at_s": 1.1}} | (link or {})
    )
    return data


CASES = {
    "plain": scenario(buses=BUSES),
    "bad link": scenario(buses=BUSES, link=BAD_LINK, noise=NOISE),
    "the ring wraps": scenario(buses=BUSES, noise=NOISE, run=PAST_THE_RING),
    "a packed ring wraps": scenario(buses=BUSES, link=BAD_LINK, run=PAST_THE_RING, agents={"per_process": 2}),
    "a delay longer than the ring": scenario("droop", [30], link={"delay_s": 11.0}, noise=NOISE, run=PAST_THE_RING),
    "packed swaps": scenario(
        "droop", BUSES, link=BAD_LINK, event=[PAPER_STEP, deploy(1.2), withdraw(1.5, 31)], agents={"per_process": 3}
    ),
    "crash and restart": faulty("raise", on_failure="restart", restart_backoff_s=0.3),
    "packed crash": faulty("raise", on_failure="restart", per_process=3),
}


@pytest.mark.parametrize("name", CASES)
def test_both_transports_and_in_process_give_the_same_bits(name):
    data = CASES[name]
    local, sockets = run(data, in_process=True), run(data)
    shared = run(data | {"agents": data.get("agents", {}) | SHARED})
    assert local.status == "completed"
    assert bits(shared) == bits(sockets) == bits(local)
    assert shared.summary["degraded"] == sockets.summary["degraded"] == local.summary["degraded"]


@pytest.mark.slow
def test_a_process_that_dies_at_a_given_step_restarts_alike_on_both_transports():
    policy = {"on_failure": "restart", "restart_backoff_s": 0.6}
    shared, sockets = run(faulty("crash", **policy, **SHARED)), run(faulty("crash", **policy))
    assert [agent["restarts"] for agent in shared.summary["agents"]] == [0, 1, 0]
    assert bits(shared) == bits(sockets)


@pytest.mark.parametrize("per_process", [1, 3])
def test_answers_from_before_a_crash_count_even_if_the_crash_is_read_first(monkeypatch, per_process):
    monkeypatch.setattr(SharedMemory, "read_all", lambda self: None)  # which may or may not come in between
    data = faulty("raise", {"delay_s": 0.2}, on_failure="restart", per_process=per_process, **SHARED)
    with closing(session_of(data)) as session:
        session.advance(115)  # the measurement that it fails on is out, and none of the last 20 answers is due
        agents = session.server.agents
        wait_until(lambda: agents.idle_until(0.0) or agents.status_changes)
        session.advance(85)
    assert bits(session.result, SENT_TO_THE_FAILED) == bits(run(data, in_process=True), SENT_TO_THE_FAILED)


def test_in_real_time_answers_on_their_way_outlive_a_replaced_agent():
    timing = {"clock": "realtime", "step_s": 0.02, "duration_s": 1.2}
    data = scenario(FAULTY, [30], link={"delay_s": 1.0}, run=timing, event=[deploy(0.1)], agents=SHARED)
    with closing(session_of(data)) as session:
        agents = session.server.agents
        replaced = next(iter(agents._registrations.values()))
        session.advance(6)
        wait_until(lambda: agents.idle_until(0.0) or replaced.peer is None)
        session.advance(54)
    assert list(session.result.trace()["p_mw_30"][50:55]) == pytest.approx([1 + 0.02 * step for step in range(5)])


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_an_outside_agent_serves_in_the_same_run(spawn, clock):
    timing = {"clock": clock, "step_s": 0.02, "duration_s": 0.6}
    data = scenario("droop", BUSES, noise=NOISE, run=timing, event=[], agents=SHARED)
    expected = run(data | {"run": timing | {"clock": "lockstep"}}, in_process=True).trace(all_columns=True)
    data["inverter"].append({"buses": [31], "external": True})
    with closing(session_of(data, start=False)) as session:
        outsider = spawn(session.server.url, 31, program=PLAIN_AGENT)
        result = session.run()
    trace = result.trace(all_columns=True)
    on_time = trace.filter(like="answered_step").eq(trace.index, axis=0).all(axis=1)
    assert on_time.all() if clock == "lockstep" else on_time.any()
    assert trace[on_time.cummin()].equals(expected[on_time.cummin()])
    assert (result.summary["agent_failures"], outsider.wait(60)) == (0, 0)


@both_transports
def test_an_outside_agent_can_take_the_bus_of_a_launched_one_that_died(spawn):
    kill = {"kind": "kill_agent", "at_s": 0.05, "bus": 30}
    data = scenario("droop", [30], event=[kill], run={"duration_s": 1e3}, agents={"on_failure": "continue"})
    with Simulation(data, out="out") as simulation:
        (failed,) = wait_until(lambda: simulation.step() or logged("out", "agent_failed"))
        assert "kill_agent" in failed["reason"]
        successor = spawn("agent", "--connect", endpoint_of("out"), "--bus", 30, "--controller", FAULTY)
        wait_until(lambda: simulation.step() or simulation.p_mw[30] > 1 or not is_alive(successor.pid))
        (agent,) = simulation.close().summary["agents"]
    assert (agent["pid"], agent["health"], agent["failures"]) == (successor.pid, "running", 1)


def test_a_system_without_shared_memory_says_so_before_it_starts_anything(monkeypatch):
    def refuse(*_):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr("os.memfd_create", refuse)
    monkeypatch.setattr("idroop_rt.runtime.launch_checks.why_unavailable", why_unavailable.__wrapped__)
    with pytest.raises(InputError, match=r'agents.transport: shared memory cannot .*not permitted.*use "zeromq"'):
        run(scenario(buses=[30], agents=SHARED), out="out")
    assert not Path("out/endpoint").exists()
    assert run(scenario(buses=[30], agents=SHARED), in_process=True).ok
    assert run(scenario(buses=[30])).ok
    monkeypatch.setattr(sys, "platform", "darwin")
    assert why_unavailable.__wrapped__() == "it needs Linux"


def test_memory_that_cannot_be_made_fails_its_agent(monkeypatch):
    def refuse(_):
        raise OSError(24, "Too many open files")

    monkeypatch.setattr("idroop_rt.runtime.agents.shared_memory.create_memory", refuse)
    result = run(scenario(buses=[30], agents=SHARED))
    assert result.status == "failed"
    assert "its shared memory could not be made" in result.summary["reason"]


def test_too_low_a_limit_on_open_files_is_raised_or_named():
    import resource

    file = write_scenario(scenario(buses="all", run={"duration_s": 0.05}, agents={"transport": "shared_memory"}))
    for hard, status in ((1024, 0), (100, 2)):
        limit = partial(resource.setrlimit, resource.RLIMIT_NOFILE, (100, hard))
        done = cli("run", file, "--no-figure", status=status, preexec_fn=limit)
    assert "need 220 open files on shared memory, and the limit is 100" in done.stderr
