"""Real agent processes on real sockets."""

import json
import os
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import msgpack
import numpy as np
import psutil
import pytest
import zmq

import idroop_rt
from idroop_rt import RunError, Simulation, open_run, run
from idroop_rt.network.loading import load_network
from idroop_rt.runtime.agents.forking import CAN_FORK
from support import ROOT, cli, descendants, endpoint_of, is_alive, logged, scenario, wait_until, write_scenario
from support.transports import bits, both_transports, both_transports_slowly

PLAIN_AGENT = ROOT / "examples" / "plain_agent.py"
NOISE = {"power": 0.01, "frequency": 0.01}
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs ipc and POSIX signals")

PROBE = """
import json, pathlib, sys
from idroop_rt import Controller
print("chatter at import")

class Probe(Controller):
    def __init__(self, **params):
        print("chatter in __init__")
        self.params = params

    def update(self, t_s, f_hz):
        print("chatter in update")
        return 0.0

    def stop(self):
        seen = {"params": self.params, "modules": list(sys.modules)}
        pathlib.Path(f"seen{self.site.bus}.json").write_text(json.dumps(seen))
"""


def finish(process, status=0):
    out, err = process.communicate(timeout=100)
    assert process.returncode == status, f"{out}\n{err}"
    return out


def line_with(process, text):
    return next(line for line in process.stderr if text in line)


def test_lockstep_gives_the_same_bits_in_two_runs_side_by_side_and_in_process(spawn):
    case = scenario(buses=[30, 33, 5], noise=NOISE)
    file = write_scenario(case)
    servers = [spawn("run", file, "--no-figure", "--json") for _ in range(2)]
    summaries = [json.loads(finish(server)) for server in servers]
    pids = [agent["pid"] for summary in summaries for agent in summary["agents"]]
    assert len({*pids, *(server.pid for server in servers)}) == 8
    assert not any(map(is_alive, pids))
    expected = bits(run(case, in_process=True))
    assert [bits(open_run(folder)) for folder in Path("runs").iterdir()] == [expected] * 2
    assert bits(run(scenario(buses=[30, 33, 5], noise=NOISE, run={"seed": 1}), in_process=True)) != expected


@posix_only
def test_two_live_runs_have_private_addresses_that_go_with_them():
    with Simulation(scenario(buses=[30]), out="a"), Simulation(scenario(buses=[30]), out="b"):
        folders = {Path(endpoint_of(name).removeprefix("ipc://")).parent for name in "ab"}
        assert [folder.stat().st_mode & 0o777 for folder in folders] == [0o700] * 2
    assert not any(folder.exists() for folder in folders)


@pytest.mark.parametrize("cause", ["no ipc", "long path"])
def test_a_loopback_port_serves_where_ipc_cannot(cause, monkeypatch, tmp_path):
    if cause == "no ipc":
        monkeypatch.setattr(zmq, "has", lambda feature: False)
    else:
        (deep := tmp_path / ("x" * 110)).mkdir()
        monkeypatch.setattr("tempfile.tempdir", str(deep))
    case = scenario(buses=[30])
    with Simulation(case, out="out") as simulation:
        assert endpoint_of("out").startswith("tcp://127.0.0.1:")
        while not simulation.done:
            simulation.step()
    assert bits(simulation.close()) == bits(run(case, in_process=True))


@pytest.mark.parametrize("first", ["server", "agent"])
@pytest.mark.parametrize("transport", [pytest.param("ipc", marks=posix_only), "tcp"])
def test_serve_and_agent_start_in_either_order(spawn, transport, first):
    case = scenario(buses=[30], params={"nu": 0.5}, noise=NOISE)
    url = "ipc://grid"
    if transport == "tcp":
        with socket.create_server(("127.0.0.1", 0)) as free:
            url = f"tcp://127.0.0.1:{free.getsockname()[1]}"
    serve = ("serve", write_scenario(case), "--bind", url, "--out", "out", "--no-figure")
    if first == "server":
        server = spawn(*serve)
        endpoint_of("out")
    agent = spawn("agent", "--connect", url, "--bus", 30, "--controller", "idroop", "--param", "nu=0.5")
    if first == "agent":
        wait_until(lambda: psutil.Process(agent.pid).num_threads() > 1)  # ZeroMQ's threads: it has its socket
        server = spawn(*serve)
    finish(server)
    assert finish(agent) == ""
    result = open_run("out")
    assert result.summary["agents"][0]["pid"] == agent.pid
    assert bits(result) == bits(run(case, in_process=True))


def test_the_printed_command_connects_an_external_agent_and_no_agent_imports_numpy(spawn):
    Path("my probe.py").write_text(PROBE)
    params = {"gain": 1e-7, "on": False, "note": 'it\'s "C:\\new"\n$HOME', "digits": "12", "taps": [1.5, {"a b": 2}]}
    case = scenario("my probe.py:Probe", [30], params=params, run={"duration_s": 1.1})
    case["inverter"].append(case["inverter"][0] | {"buses": [31], "external": True})
    server = spawn("run", write_scenario(case), "--no-figure", "--json")
    command = line_with(server, "idroop-rt agent").partition("idroop-rt ")[2]
    agent = spawn(*shlex.split(command))
    finish(agent)
    assert json.loads(finish(server))["agents"][1]["pid"] == agent.pid
    for bus in (30, 31):
        seen = json.loads(Path(f"seen{bus}.json").read_text())
        assert seen["params"] == params
        assert "zmq" in seen["modules"]
        assert not {"numpy", "pandapower"} & set(seen["modules"])


def test_an_agent_that_imports_nothing_from_the_project_closes_the_loop(spawn):
    assert "idroop" not in PLAIN_AGENT.read_text()
    case = scenario("droop", [30])
    server = spawn("serve", write_scenario(case), "--bind", "tcp://127.0.0.1:*", "--out", "out", "--no-figure")
    finish(spawn(endpoint_of("out"), 30, program=(sys.executable, "-I", PLAIN_AGENT)))
    finish(server)
    assert open_run("out").trace()["p_mw_30"].max() > 0.1
    assert bits(open_run("out")) == bits(run(case, in_process=True))


def test_standard_output_holds_only_results_even_if_a_controller_prints():
    Path("probe.py").write_text(PROBE)
    done = cli("run", write_scenario(scenario("probe.py:Probe", [30])), "--in-process", "--no-figure", "--json")
    assert json.loads(done.stdout)["status"] == "completed"
    assert all(f"chatter {when}" in done.stderr for when in ("at import", "in __init__", "in update"))


@both_transports_slowly
def test_real_time_equals_lockstep_up_to_the_first_miss():
    timing = {"duration_s": 1.5, "step_s": 0.05}
    paced = run(scenario(buses=[30, 31], noise=NOISE, run=timing | {"clock": "realtime"}))
    expected = run(scenario(buses=[30, 31], noise=NOISE, run=timing), in_process=True).trace(all_columns=True)
    trace = paced.trace(all_columns=True)
    answered = trace.filter(like="answered_step")
    on_time = answered.eq(trace.index, axis=0).all(axis=1)
    assert answered.shape[1] == 2
    assert paced.summary["missed_steps"] == (~on_time).sum()
    assert trace[on_time.cummin()].equals(expected[on_time.cummin()])
    assert on_time.any()
    for name in ("tick_lateness", "round_trip"):
        assert 0 <= paced.summary[f"{name}_p50_ms"] <= paced.summary[f"{name}_p99_ms"]


def test_in_real_time_a_missing_answer_is_held_and_counted(spawn):
    case = scenario(buses=[30], run={"duration_s": 1.2, "step_s": 0.1, "clock": "realtime"}, agents={"hold_s": 60.0})
    server = spawn("serve", write_scenario(case), "--bind", "tcp://127.0.0.1:*", "--out", "out", "--no-figure")
    with zmq.Context() as context, context.socket(zmq.DEALER) as agent:
        agent.linger, agent.rcvtimeo = 0, 60_000
        agent.connect(endpoint_of("out"))
        agent.send(msgpack.packb({"type": "hello", "protocol": 1, "bus": 30}))
        while (message := msgpack.unpackb(agent.recv()))["type"] != "bye":
            if message["type"] == "measurement" and message["step"] % 3 != 2:
                agent.send(msgpack.packb({"type": "setpoint", "step": message["step"], "p_mw": message["step"] + 1}))
    finish(server)
    result = open_run("out")
    p_mw = result.trace()["p_mw_30"].tolist()
    missed = [step for step, value in enumerate(p_mw) if value != step + 1]  # a busy machine may add some
    assert set(range(2, len(p_mw), 3)) <= set(missed)
    assert len(missed) < len(p_mw)
    assert all(p_mw[step] == [0.0, *p_mw][step] for step in missed)
    assert result.summary["missed_steps"] == result.summary["agents"][0]["missed"] == len(missed)


@posix_only
@pytest.mark.parametrize(("clock", "flags"), [("lockstep", []), ("realtime", []), ("lockstep", ["--in-process"])])
def test_ctrl_c_ends_every_process_and_keeps_the_results(slow_agent_transport, spawn, clock, flags):
    if flags and slow_agent_transport != "zeromq":
        pytest.skip("an in-process run has no transport")
    file = write_scenario(scenario(buses=[30, 31], run={"duration_s": 1e6, "clock": clock, "speed": 4.0}))
    server = spawn("run", file, "--out", "out", *flags, start_new_session=True)
    wait_until(lambda: logged("out", "power_step"))
    forkers, agents = descendants(server.pid)
    assert (len(forkers), len(agents)) == ((0, 0) if flags else (int(CAN_FORK), 2))
    os.killpg(server.pid, signal.SIGINT)  # as a terminal does
    assert "interrupted" in finish(server, 130)
    assert not any(is_alive(child.pid) for child in forkers + agents)
    result = open_run("out")
    assert result.status == "interrupted"
    assert len(result.trace()) == result.summary["steps"] >= 100


@posix_only
@both_transports
def test_ctrl_c_while_waiting_for_agents(spawn):
    case = scenario(buses=[30])
    case["inverter"].append({"buses": [31], "external": True})
    server = spawn("run", write_scenario(case), "--out", "out")
    wait_until(lambda: Path("out/endpoint").exists() and descendants(server.pid)[1])
    forkers, (agent,) = descendants(server.pid)
    server.send_signal(signal.SIGINT)
    assert "interrupted" in finish(server, 130)
    assert not any(is_alive(child.pid) for child in [*forkers, agent])
    result = open_run("out")
    assert (result.status, result.summary["steps"], len(result.trace())) == ("interrupted", 0, 0)


@posix_only
def test_ctrl_c_ends_an_agent_that_waits_for_its_server(spawn):
    agent = spawn("agent", "--connect", "ipc://nobody", "--bus", 30, "--controller", "droop")
    wait_until(lambda: psutil.Process(agent.pid).num_threads() > 1)
    agent.send_signal(signal.SIGINT)
    finish(agent, 130)


def test_a_cached_network_needs_neither_pandapower_nor_pandas(monkeypatch):
    monkeypatch.setenv("IDROOP_RT_CACHE", "cache")
    code = """
import sys, idroop_rt, idroop_rt.plan.machines as machines
machines.network_with_machines(idroop_rt.load_scenario("ieee39-idroop"))
print(sorted({"pandapower", "pandas"} & set(sys.modules)))
"""
    load_network("case39")
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("in_process", [True, False])
def test_stepping_gives_the_same_bits_as_running(in_process):
    data = scenario(buses=[16, 30], noise={"power": 0.1, "frequency": 1.0})
    whole, seen = idroop_rt.run(data, in_process=True).trace(), []
    with Simulation(data, in_process=in_process) as simulation:
        while not simulation.done:
            t_s, f_hz = simulation.t_s, simulation.f_hz()[30]
            simulation.step()
            seen.append([t_s, f_hz, simulation.p_mw[16]])
        with pytest.raises(RunError, match="has ended"):
            simulation.step()
    assert simulation.close().ok
    assert simulation.close().trace().equals(whole)
    np.testing.assert_allclose(seen, whole[["t_s", "f_hz_30", "p_mw_16"]], rtol=1e-14)
