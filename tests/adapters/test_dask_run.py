"""``run --scheduler``, with a real scheduler and two real workers."""

import os
import signal
import socket
import sys
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from idroop_rt import run
from idroop_rt.errors import InputError, RunError
from idroop_rt.plan.build import make_plan
from idroop_rt.runtime.server.server import Access
from idroop_rt.runtime.session import Options, Session
from idroop_rt.scenario.load import load_scenario
from support import cli, descendants, is_alive, logged, scenario, wait_until, write_scenario

pytestmark = [pytest.mark.process, pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")]

LAW = """
from pathlib import Path
from idroop_rt import Controller
from cluster_gains import GAIN

class Law(Controller):
    def start(self):
        Path("loaded_from").write_text(__file__)

    def update(self, t_s, f_hz):
        return GAIN * (60.0 - f_hz)
"""
ONLY_LOOPBACK = """
import os, runpy, sys
def check(event, args):
    if event == "socket.connect" and isinstance(args[1], tuple) and args[1][0] != "127.0.0.1":
        os._exit(9)
sys.addaudithook(check)
runpy.run_module("idroop_rt", run_name="__main__")
"""


def session_on(address, data):
    return Session(make_plan(load_scenario(data)), Options(access=Access(scheduler=address)))


def agents_of(worker):
    return [child.pid for child in descendants(worker.pid)[1]]


def test_lockstep_equals_in_process_and_a_dead_workers_agents_restart_on_the_other(cluster, capfd):
    Path("law.py").write_text(LAW)
    Path("cluster_gains.py").write_text("GAIN = 40.0")
    data = scenario("law.py:Law", [30, 31], run={"duration_s": 1.5}, agents={"on_failure": "restart"})
    data["event"] = [
        *data["event"],
        {"kind": "kill_agent", "at_s": 0.1, "bus": 30},
        {"kind": "freeze_agent", "at_s": 1.1, "bus": 31, "duration_s": 0.1},
    ]
    local = run(data, in_process=True)
    with closing(session_on(cluster.address, data)) as session:
        assert session.server.url.startswith("tcp://127.0.0.1:")
        result = session.run()
    assert result.summary["status"] == "completed"
    assert result.trace(all_columns=True).equals(local.trace(all_columns=True))
    assert result.trace()["p_mw_31"].any()
    for worker in cluster.workers:
        home = Path(psutil.Process(worker.pid).cwd())
        copy = Path((home / "loaded_from").read_text())
        assert copy.is_relative_to(home) and not copy.exists()
        assert descendants(worker.pid) == ([], [])

    agents = {"on_failure": "restart", "restart_backoff_s": 0.1, "transport": "shared_memory"}
    data = scenario(buses=[30, 31], agents=agents)
    doomed, survivor = cluster.workers
    with closing(session_on(cluster.address, data)) as session:
        assert any("agents on a cluster use ZeroMQ" in note for note in session.plan.notes)
        session.start()
        session.advance(20)
        (orphan,), (_,) = agents_of(doomed), agents_of(survivor)
        doomed.kill()
        wait_until(lambda: not is_alive(orphan))
        session.advance(1000)
        living = agents_of(survivor)
    summary = session.result.summary
    assert summary["status"] == "completed"
    assert sorted(agent["restarts"] for agent in summary["agents"]) == [0, 1]
    assert {agent["pid"] for agent in summary["agents"]} == set(living)
    assert descendants(survivor.pid) == ([], [])

    with closing(session_on(cluster.address, scenario(buses=[30], run={"duration_s": 1e4}))) as session:
        session.start()
        cluster.scheduler.kill()
        with pytest.raises(RunError, match=r"bus 30.*the scheduler at .* was lost"):
            session.advance(10**6)
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.slow
def test_a_killed_run_leaves_no_agent_and_an_unfit_cluster_is_named(cluster, spawn, monkeypatch):
    from distributed import Client

    freeze = {"kind": "freeze_agent", "at_s": 0.1, "bus": 31, "duration_s": 900.0}
    timing = {"clock": "realtime", "duration_s": 1000.0}
    case = write_scenario(scenario(buses=[30, 31], run=timing, event=[freeze], agents={"timeout_s": 0.0}))
    program = (sys.executable, "-c", ONLY_LOOPBACK)
    server = spawn("run", case, "--out", "run", "--scheduler", cluster.address, program=program)
    wait_until(lambda: len(logged("run", "agent_started")) == 2 or server.poll() is not None)
    assert server.poll() is None, server.communicate()
    pids = {event["bus"]: event["pid"] for event in logged("run", "agent_started")}
    wait_until(lambda: psutil.Process(pids[31]).status() == psutil.STATUS_STOPPED)
    with Client(cluster.address) as client:
        assert client.nthreads()
        for address in client.nthreads():  # each worker's one task slot is free
            assert client.submit(abs, -3, workers=[address], pure=False).result(60) == 3
    stranger = cli(
        "agent", "--connect", Path("run/endpoint").read_text().strip(), "--bus", 32, "--controller", "idroop", status=1
    )
    assert "--key" in stranger.stderr
    server.send_signal(signal.SIGKILL)
    with Client(cluster.address) as client:
        client.run(exec, "import idroop_adapters.dask.host as host; host.LEASE_S = 1.0")
    wait_until(lambda: not any(map(is_alive, pids.values())))  # the frozen one too

    data = scenario(buses=[30])
    with Client(cluster.address) as client:
        client.run(exec, "import sys; sys.modules['idroop_adapters'] = None")
        with pytest.raises(RunError, match=r"the worker tcp://.*idroop_adapters.*install idroop-rt"):
            session_on(cluster.address, data)
        for worker in cluster.workers:
            worker.kill()
        wait_until(lambda: not client.nthreads())
    monkeypatch.setattr("idroop_adapters.dask.launcher.TIMEOUT_S", 2.0)
    with pytest.raises(RunError, match="has no workers"):
        session_on(cluster.address, data)
    monkeypatch.setattr("idroop_adapters.dask.launcher.TIMEOUT_S", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as mute, pytest.raises(RunError, match="cannot reach a Dask scheduler"):
        session_on(f"tcp://127.0.0.1:{mute.getsockname()[1]}", data)
    for typo in ("", "scheduler.json", "htp://127.0.0.1:1"):
        with pytest.raises(InputError, match="is not an address"):
            session_on(typo, data)
