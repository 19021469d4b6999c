"""Controllers that join, change and leave on a schedule."""

import re
import tomllib

from idroop_rt import Simulation, open_run, run
from support import ROOT, endpoint_of, is_alive, logged, on_transport, wait_until, write_scenario
from support.schedules import deploy, droop_with, whole, withdraw
from support.transports import both_transports


def story(result):
    return [{key: value for key, value in event.items() if key != "pid"} for event in result.events()]


@both_transports
def test_the_documented_schedule_starts_and_stops_real_processes():
    page = (ROOT / "docs/reference/failures.md").read_text(encoding="utf-8")
    case = on_transport(tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]))
    with Simulation(case, out="out") as simulation:
        while simulation.t_s < 7:
            simulation.step()
        started = wait_until(lambda: len(found := logged("out", "agent_started")) == 4 and found)
        turns = [(event["step"], event["bus"], event["controller"]) for event in started]
        assert turns == [(0, 30, "droop"), (0, 31, "droop"), (200, 32, "idroop"), (400, 30, "idroop")]
        replaced, withdrawn, joined, successor = pids = [event["pid"] for event in started]
        assert len(set(pids)) == 4
        wait_until(lambda: not is_alive(replaced) and not is_alive(withdrawn))
        assert is_alive(joined)
        assert is_alive(successor)
        while not simulation.done:
            simulation.step()
        result = simulation.close()
    assert not any(map(is_alive, pids))
    assert [agent["health"] for agent in result.summary["agents"]] == ["running", "idle", "running"]
    assert (result.ok, result.summary["degraded"]) == (True, [])
    local = run(case, in_process=True)
    assert whole(result).equals(whole(local))
    assert story(result) == story(local)
    assert [(event["step"], event["kind"], event["origin"]) for event in result.events() if "origin" in event] == [
        (100, "power_step", "scenario"),
        (200, "deploy", "scenario"),
        (400, "deploy", "scenario"),
        (600, "withdraw", "scenario"),
    ]


@both_transports
def test_awkward_schedules_are_the_same_with_processes_and_under_both_clocks():
    events = [deploy(0.0), deploy(0.5, "droop"), deploy(0.5), withdraw(1.0), deploy(1.02), deploy(3.5, bus=16)]
    link = {"delay_s": 0.05, "jitter_s": 0.02, "loss": 0.1}
    case = droop_with(*events, link=link, noise={"frequency": 0.01}, run={"duration_s": 4.0})
    local = run(case, in_process=True)
    assert (local.ok, local.summary["missed_steps"]) == (True, 0)
    for other in run(case), run(case | {"run": case["run"] | {"clock": "realtime", "speed": 20.0}}, in_process=True):
        assert whole(other).equals(whole(local))
        assert story(other) == story(local)


def test_real_time_does_not_wait_for_an_absent_successor():
    case = droop_with(deploy(1.0, external=True), run={"clock": "realtime", "speed": 10.0})
    summary = run(case).summary
    assert (summary["status"], summary["agents"][0]["health"]) == ("completed", "joining")
    assert summary["missed_steps"] >= 100


def test_serve_gives_outside_agents_their_turns(spawn):
    case = droop_with(deploy(0.5), withdraw(1.5), link={"delay_s": 0.03})
    server = spawn("serve", write_scenario(case), "--bind", "tcp://127.0.0.1:*", "--out", "out", "--no-figure")
    connect = ("agent", "--connect", endpoint_of("out"), "--bus", 30, "--controller")
    first = spawn(*connect, "droop")
    wait_until(lambda: logged("out", "agent_started"))
    second = spawn(*connect, "idroop")
    assert [process.wait(100) for process in (server, first, second)] == [0, 0, 0]
    assert [event["step"] for event in logged("out", "agent_started")] == [0, 50]
    assert whole(open_run("out")).equals(whole(run(case, in_process=True)))
