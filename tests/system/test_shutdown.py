"""However a run ends, no process is left and its folder opens."""

import os
import shlex
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from idroop_rt import open_run, run
from idroop_rt.conformance.command import Command
from support import COMMAND, cli, descendants, endpoint_of, is_alive, logged, scenario, wait_until, write_scenario
from support.misbehaving import FAULTY
from support.transports import both_transports_slowly

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals and limits")

ENDLESS = {"clock": "realtime", "duration_s": 1e4}


def last_seen_s(bus):
    file = Path(f"times{bus}")
    lines = file.read_text().split("\n")[:-1] if file.exists() else []
    return float(lines[-1]) if lines else -1.0


@pytest.fixture
def own_temp_folder(monkeypatch):
    with tempfile.TemporaryDirectory() as folder:  # short enough for an ipc path
        monkeypatch.setenv("TMPDIR", folder)
        monkeypatch.setattr(tempfile, "tempdir", folder)
        yield Path(folder)


@pytest.mark.parametrize(
    ("name", "clock"),
    [("SIGINT", "realtime"), ("SIGTERM", "lockstep"), ("SIGKILL", "realtime"), ("SIGKILL", "lockstep")],
)
@both_transports_slowly
def test_no_child_survives_the_launcher_by_three_seconds(spawn, own_temp_folder, name, clock):
    habits = [{"fault": "freeze"}, {"fault": "spin"}, {"child": True}]
    inverters = [{"buses": [bus], "controller": FAULTY, "params": params} for bus, params in enumerate(habits, 30)]
    data = scenario(inverter=inverters, run=ENDLESS | {"clock": clock}, agents={"timeout_s": 0})
    launcher = spawn("run", write_scenario(data), "--out", "run")
    wait_until(lambda: all(last_seen_s(bus) >= 0 for bus in (30, 31, 32)))
    forkers, others = descendants(launcher.pid)
    family = forkers + others
    try:
        assert (len(forkers), len(others)) == (1, 4)
        assert int(Path("child.pid").read_text()) in [member.pid for member in family]
        wait_until(lambda: any(member.status() == psutil.STATUS_STOPPED for member in family))
        launcher.send_signal(getattr(signal, name))
        wait_until(lambda: not any(is_alive(member.pid) for member in family), timeout_s=3.0)
    finally:
        for member in family:
            if member.is_running() and is_alive(member.pid):
                member.kill()
    assert launcher.wait(60) == (-signal.SIGKILL if name == "SIGKILL" else 130)
    assert open_run("run").status == "interrupted"
    if name == "SIGKILL":
        assert list(own_temp_folder.glob("idroop-rt-*"))
        run(scenario(buses=[30], run={"duration_s": 0.1}))
    assert not list(own_temp_folder.glob("idroop-rt-*"))


@pytest.mark.parametrize(
    ("starter", "has_waitid"), [("fork", True), ("run", True), ("run", False), ("check", True), ("check", False)]
)
def test_a_controllers_child_ends_with_its_agent(monkeypatch, starter, has_waitid):
    if not has_waitid:  # as on macOS before Python 3.13
        monkeypatch.delattr(os, "waitid")
    monkeypatch.setattr("idroop_rt.runtime.agents.launcher.CAN_FORK", starter == "fork")
    if starter != "check":
        assert run(scenario(FAULTY, [30], params={"child": True}, run={"duration_s": 0.05}, event=[])).ok
    else:
        command = Command(["sh", "-c", "sleep 100 & echo $! > child.pid; exit 3"], "", 30)
        assert wait_until(command.ending) == "its process exited with status 3"
    child = int(Path("child.pid").read_text())
    try:
        wait_until(lambda: not is_alive(child), timeout_s=3.0)
    except AssertionError:
        os.kill(child, signal.SIGKILL)
        raise


@both_transports_slowly
def test_a_killed_run_opens_lacks_under_a_second_and_is_not_called_clean(spawn):
    data = scenario(FAULTY, [30, 31], run=ENDLESS, event=[{"kind": "kill_agent", "at_s": 0.1, "bus": 31}])
    launcher = spawn("run", write_scenario(data), "--out", "run", fresh=True)
    wait_until(lambda: last_seen_s(30) > 1.5)
    launcher.kill()
    launcher.wait()
    result = open_run("run")
    assert (result.status, result.ok) == ("interrupted", False)
    assert result.trace()["t_s"].iloc[-1] >= last_seen_s(30) - 1.0
    assert "agent failures: 1" in result.summary["degraded"]


@pytest.mark.parametrize("limit", ["file size", pytest.param("tmpfs", marks=pytest.mark.slow)])
def test_a_full_disk_fails_the_run_and_the_folder_opens(limit):
    data = scenario(FAULTY, [30], run=ENDLESS | {"step_s": 0.001})
    command = shlex.join([*COMMAND, "run", write_scenario(data), "--out", "disk/run"])
    Path("disk").mkdir()
    if limit == "tmpfs":
        shell, prepare = ["unshare", "-Urm", "sh", "-c"], "mount -t tmpfs -o size=400k none disk"
        if subprocess.run(shlex.join([*shell, prepare]), shell=True, capture_output=True).returncode:
            pytest.skip("this user may not mount a tmpfs")
    else:
        shell, prepare = ["sh", "-c"], "ulimit -f 400"
    script = f"({prepare} && timeout -s KILL 100 {command}); status=$?; cp -r disk/run kept; exit $status"
    done = subprocess.run([*shell, script], capture_output=True, text=True)
    assert done.returncode == 1, done.stderr
    assert "Traceback" not in done.stderr
    result = open_run("kept")
    assert result.status == "failed"
    assert "cannot write to" in result.summary["reason"]
    assert result.trace()["t_s"].iloc[-1] >= last_seen_s(30) - 1.0
    cli("export", "kept", "--csv", "kept.csv")
    assert len(Path("kept.csv").read_text().splitlines()) == result.summary["steps"] + 1


@pytest.mark.parametrize("name", ["SIGKILL", "SIGSTOP"])
def test_an_agent_started_by_hand_exits_or_reconnects_as_asked(spawn, name):
    file = write_scenario(scenario(buses=[30, 31], run=ENDLESS))
    server = spawn("serve", file, "--bind", "tcp://127.0.0.1:*", "--out", "first")
    url = endpoint_of("first")
    flags = ("agent", "--connect", url, "--controller", "droop", "--timeout-s", 1)
    quitter, stayer = spawn(*flags, "--bus", 30), spawn(*flags, "--bus", 31, "--reconnect")
    wait_until(lambda: len(logged("first", "agent_started")) == 2)
    server.send_signal(getattr(signal, name))
    assert quitter.wait(30) == 1
    assert "lost the connection" in quitter.stderr.read()
    assert any("connecting again" in line for line in stayer.stderr)
    if name == "SIGSTOP":
        os.kill(server.pid, signal.SIGCONT)
        wait_until(lambda: [event["pid"] for event in logged("first", "agent_started")].count(stayer.pid) == 2)
        server.terminate()
    else:
        cli("serve", write_scenario(scenario(buses=[31])), "--bind", url, "--no-figure")
    assert stayer.wait(60) == 0
