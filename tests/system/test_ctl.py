"""Acting on a running server."""

import csv
import json
import shlex
import signal
import sys
from pathlib import Path

import psutil
import pytest
import zmq

from idroop_rt import RunError, Simulation, open_run, run
from idroop_rt.client import commands
from idroop_rt.transport.interface import Target
from support import cli, endpoint_of, is_alive, logged, on_transport, scenario, wait_until, write_scenario
from support.live import Live
from support.transports import both_transports_slowly

CASE = scenario("droop", [30], event=[], noise={"frequency": 0.01}, run={"duration_s": 1000.0})
USER_CODE = """
import os, pathlib
from idroop_rt import Controller
pathlib.Path(f"imported-by-{os.getpid()}").touch()

class Steady(Controller):
    def update(self, t_s, f_hz):
        return 2.0

class Broken(Steady):
    def start(self):
        raise RuntimeError("no licence")
"""


@pytest.fixture
def live(spawn, request):
    with Simulation(on_transport(CASE | getattr(request, "param", {})), out="out") as simulation:
        yield Live(simulation, spawn)


def test_commands_act_as_the_same_events_on_a_schedule_would(agent_transport, live):
    assert "power_step acted at t = " in live.ctl("disturb", "--bus", 16, "--p-mw", -50)
    live.ctl("deploy", "--bus", 30, "--controller", "idroop", "--param", "nu=0.5")
    live.ctl("deploy", "--bus", 4, "--controller", "droop")
    assert "it acts as 0.02" in live.ctl("event", "cut_link", "bus=30", "duration_s=0.015")
    live.ctl("withdraw", "--bus", 30)
    state = json.loads(live.ctl("status", "--json"))
    assert [(agent["bus"], agent["health"]) for agent in state["agents"]] == [(30, "idle"), (4, "running")]
    assert "running" in live.ctl("status")
    pids = [event["pid"] for event in logged("out", "agent_started")]
    live.until(lambda: list(map(is_alive, pids)) == [False, False, True])
    result = live.simulation.close()

    events = [event for event in result.events() if event.get("origin") == "ctl"]
    assert [event["kind"] for event in events] == ["power_step", "deploy", "deploy", "cut_link", "withdraw"]
    came = events[2]["step"]
    for event in events:
        event["at_s"] = event.pop("t_s")
        del event["step"], event["origin"]
    again = run(CASE | {"event": events, "run": {"duration_s": result.summary["steps"] / 100}}, in_process=True).trace()
    cli("export", "out", "--csv", "trace.csv")
    rows = list(csv.DictReader(Path("trace.csv").read_text().splitlines()))
    assert set(rows[0]) == set(again)
    for column in again:
        assert [float(row[column]) for row in rows] == pytest.approx(again[column].tolist(), abs=1e-9), column
    assert [float(row["p_mw_4"]) != 0 for row in rows] == [step >= came for step in range(len(rows))]
    assert state["agents"][1]["p_mw"] in [float(row["p_mw_4"]) for row in rows[came:]]


def test_wrong_events_are_refused_and_change_nothing(live):
    wrong = [
        ("must be a map", "withdraw"),
        ("without at_s", {"kind": "withdraw", "bus": 30, "at_s": 1.0}),
        ("explode", {"kind": "explode", "bus": 30}),
        ("99", {"kind": "power_step", "bus": 99, "p_mw": 1.0}),
        ("p_mw", {"kind": "power_step", "bus": 30, "p_mw": float("nan")}),
        ("has no controller", {"kind": "withdraw", "bus": 31}),
        ("needs a controller", {"kind": "deploy", "bus": 30}),
        ("did you mean 'idroop'", {"kind": "deploy", "bus": 30, "controller": "idrop"}),
        ("no such parameter", {"kind": "deploy", "bus": 30, "controller": "droop", "params": {"nu": 1}}),
        ("--allow-code", {"kind": "deploy", "bus": 30, "controller": "mine:Steady"}),
    ]
    replies = live.ask(*({"command": "event", "event": event} for _, event in wrong))
    for (words, _), reply in zip(wrong, replies, strict=True):
        assert (reply["code"], words in reply["message"]) == ("bad_event", True), reply
    replies = live.ask({"command": "reboot"}, {"command": "stop", "protocol": 2})
    assert [reply["code"] for reply in replies] == ["bad_command", "bad_version"]
    Path("mine.py").write_text(USER_CODE)
    assert "--allow-code" in live.ctl("deploy", "--bus", 30, "--controller", "mine.py:Steady", status=2)
    assert not list(Path().glob("imported-by-*"))
    assert [event["kind"] for event in live.simulation.close().events()] == ["agent_started", "run_ended"]


def test_commands_and_waiting_events_are_limited(live, monkeypatch):
    monkeypatch.setattr("idroop_rt.runtime.server.ctl.monotonic", lambda: 10.0)
    replies = live.ask(*[{"command": "status"}] * 51)
    assert [reply.get("code") for reply in replies] == [None] * 50 + ["too_fast"]
    waiting = {"command": "event", "event": {"kind": "deploy", "bus": 30, "external": True}}
    for now_s, count, code in ((11.0, 50, None), (12.0, 50, None), (13.0, 1, "too_fast")):
        monkeypatch.setattr("idroop_rt.runtime.server.ctl.monotonic", lambda now_s=now_s: now_s)
        assert [reply.get("code") for reply in live.ask(*[waiting] * count)] == [code] * count


@pytest.mark.parametrize(
    "live", [{"event": [{"kind": "deploy", "at_s": 900.0, "bus": 30, "external": True}]}], indirect=True
)
@both_transports_slowly
def test_an_outside_agent_takes_the_turn_that_is_due_before_a_later_one(live, spawn):
    with Path("said").open("w") as said:
        law = ("--controller", "idroop", "--param", "nu=0.5")
        deploying = spawn("ctl", "deploy", "--connect", "out", "--bus", 30, "--external", *law, stderr=said)
    line = live.until(lambda: Path("said").read_text().endswith("\n") and Path("said").read_text())
    words = shlex.split(line.removeprefix("waiting for: idroop-rt"))
    assert tuple(words[-4:]) == law
    spawn(*words)
    live.until(lambda: deploying.poll() is not None)
    assert deploying.returncode == 0
    summary = live.simulation.close().summary
    assert (summary["agents"][0]["controller"], summary["missed_steps"]) == ("idroop", 0)


@pytest.mark.parametrize("live", [{"inverter": [], "agents": {"join_timeout_s": 0.1}}], indirect=True)
def test_a_deployment_that_nobody_joins_fails(live):
    assert "0 steps missed" in live.ctl("status")
    assert "did not join" in live.ctl("deploy", "--bus", 30, "--external", status=1)
    assert live.ask({"command": "status"})[0]["agents"][0]["health"] == "idle"


@both_transports_slowly
def test_serve_deploys_allowed_code_survives_its_failure_and_stops(spawn):
    Path("mine.py").write_text(USER_CODE)
    case = write_scenario(on_transport(CASE | {"inverter": [], "run": {"duration_s": 1000.0, "clock": "realtime"}}))
    server = spawn("serve", case, "--bind", "tcp://127.0.0.1:*", "--out", "out", "--no-figure", "--allow-code")
    connect = ("--connect", endpoint_of("out"))
    cli("ctl", "event", *connect, "deploy", "bus=30", "controller=mine.py:Steady")
    for name, words in (("mine.py:Broken", "no licence"), ("absent.py:Steady", "there is no file")):
        assert words in cli("ctl", "deploy", *connect, "--bus", 30, "--controller", name, status=1).stderr
    (started,) = wait_until(lambda: logged("out", "agent_started"))
    assert is_alive(started["pid"])
    assert Path(f"imported-by-{started['pid']}").exists()
    assert not Path(f"imported-by-{server.pid}").exists()

    waiting = spawn("ctl", "deploy", *connect, "--bus", 31, "--external")
    assert "waiting for" in waiting.stderr.readline()
    assert "stopping at" in cli("ctl", "stop", *connect).stdout
    assert (server.wait(100), waiting.wait(100)) == (130, 1)
    assert "the run may have ended" in waiting.stderr.read()
    summary = open_run("out").summary
    assert (summary["status"], summary["peak_p_mw"]) == ("interrupted", 2.0)
    assert "stopped by ctl" in summary["reason"]
    assert "no run that is listening" in cli("ctl", "status", "--connect", "out", status=2).stderr


def test_ctl_gives_up_on_a_silent_server(monkeypatch):
    monkeypatch.setattr(commands, "ANSWER_WITHIN_S", 0.1)
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        with pytest.raises(RunError, match="no server answered"):
            commands.send_command(Target(f"tcp://127.0.0.1:{port}"), "status")


def status_of(folder):
    return commands.send_command(Target(endpoint_of(folder)), "status")


def test_status_and_progress_name_the_bus_that_is_awaited_and_a_stopped_run_is_drawn(spawn):
    case = CASE | {"agents": {"timeout_s": 0}, "run": {"duration_s": 1e6}}
    case["inverter"] = [*case["inverter"], {"buses": [32], "external": True}]
    server = spawn("run", write_scenario(case), "--out", "out")
    assert any(line.endswith("] waiting for bus 32\n") for line in server.stderr)
    agents = [(agent["bus"], agent["controller"], agent["health"]) for agent in status_of("out")["agents"]]
    assert agents == [(30, "droop", "running"), (32, "external", "joining")]
    assert "\nwaiting for bus 32\n" in cli("ctl", "status", "--connect", "out").stdout

    agent = psutil.Process(spawn("agent", "--connect", endpoint_of("out"), "--bus", 32, "--controller", "droop").pid)
    wait_until(lambda: (state := status_of("out"))["t_s"] > 0 and state["waiting_for"] == [])
    agent.suspend()
    assert any(line.endswith(" s, waiting for bus 32\n") for line in server.stderr)
    assert status_of("out")["waiting_for"] == [32]
    cli("ctl", "stop", "--connect", "out")
    assert "figure.png" in server.communicate(timeout=60)[0]
    assert server.returncode == 130
    assert Path("out/figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_second_ctrl_c_gives_up_the_figure_and_keeps_the_summary(spawn):
    endless_figure = (
        "import sys, time, idroop_rt.cli, idroop_rt.figures.run as figures\n"
        "figures.run_figure = lambda result: (print('drawing', file=sys.stderr), time.sleep(1000))\n"
        "idroop_rt.cli.main()"
    )
    case = write_scenario(CASE | {"run": {"duration_s": 1e6}})
    server = spawn("run", case, "--in-process", "--out", "out", program=(sys.executable, "-c", endless_figure))
    wait_until(lambda: Path("out/trace-0.arrows").exists() and Path("out/trace-0.arrows").stat().st_size > 5000)
    server.send_signal(signal.SIGINT)
    assert "drawing\n" in server.stderr
    server.send_signal(signal.SIGINT)
    out, err = server.communicate(timeout=30)
    assert server.returncode == 130
    assert "interrupted" in out and "Figure" not in out and "Traceback" not in err
