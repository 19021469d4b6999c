"""What the tests share."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import tomli_w

from support.fork_server import ForkServer

ROOT = Path(__file__).parents[2]
REFERENCE = ROOT / "tests" / "reference"
STORED = ROOT / "tests" / "stored"
IEEE39 = json.loads((REFERENCE / "ieee39.json").read_text())
COMMAND = (sys.executable, "-P", "-m", "idroop_rt")
PAPER_STEP = {"kind": "power_step", "at_s": 1.0, "bus": 30, "p_mw": -50.0}
TRANSPORT = {}
"""What the fixtures of ``support.transports`` add to the table ``agents``."""

_fork_server = ForkServer()


def scenario(controller="idroop", buses="generators", *, params=None, link=None, **tables):
    """The paper's case as a dictionary: 2 s in lockstep. ``tables`` replace whole tables, but add to ``run``."""
    inverter = {"buses": buses, "controller": controller, "params": params or {}, **(link or {})}
    run = {"duration_s": 2.0, **tables.pop("run", {})}
    return on_transport({"run": run, "inverter": [inverter], "event": [PAPER_STEP], **tables})


def on_transport(data):
    return data | {"agents": TRANSPORT | data.get("agents", {})} if TRANSPORT else data


def write_scenario(data, name="case.toml"):
    Path(name).write_text(tomli_w.dumps(data), encoding="utf-8")
    return name


def write_files(texts):
    for name, text in texts.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text, encoding="utf-8")


def start_process(*args, program=COMMAND, fresh=False, **options):
    """Start ``idroop-rt ARGS``, with both outputs piped as text.

    It is a fork with the imports loaded. ``fresh``, another ``program`` or any option of ``Popen`` starts a new one.
    So does the command ``agent``, which must work without those imports.
    """
    args = list(map(str, args))
    if program == COMMAND and args[:1] != ["agent"] and not fresh and not options and _fork_server.can_run():
        return _fork_server.start(args)
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([*program, *args], **options)


def cli(*args, status=0, **options):
    """Run ``idroop-rt ARGS`` to its end, and check its exit status. The options are those of ``start_process``."""
    process = start_process(*args, **options)
    try:
        stdout, stderr = process.communicate(timeout=150)
    finally:
        process.kill()
        process.wait()
    assert process.returncode == status, f"exit status {process.returncode}\n{stdout}\n{stderr}"
    return subprocess.CompletedProcess(args, status, stdout, stderr)


def wait_until(condition, timeout_s=60.0):
    """Return the first true value of ``condition()``."""
    give_up_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < give_up_s, "the condition never came true"
        time.sleep(0.02)
    return value


def endpoint_of(folder):
    file = Path(folder, "endpoint")
    return wait_until(lambda: file.exists() and file.read_text().strip())


def logged(folder, kind):
    """The events of one kind that a run, finished or not, has written so far."""
    file = Path(folder, "events.jsonl")
    lines = file.read_text().split("\n")[:-1] if file.exists() else []
    return [event for event in map(json.loads, lines) if event["kind"] == kind]


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def descendants(pid):
    """The living processes below ``pid``: the forkers, and all the others. A fork keeps its forker's command line."""
    forkers, others = [], []
    for process in psutil.Process(pid).children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if is_alive(process.pid):
                (forkers if _runs_forker(process) and not _runs_forker(process.parent()) else others).append(process)
    return forkers, others


def _runs_forker(process):
    return "idroop_rt.agent.forker" in process.cmdline()


def require(available, what):
    """Skip on a user's machine, but fail in CI, which must have everything."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"this test needs {what}")


def require_program(name):
    require(shutil.which(name), f"the program {name}")
    return shutil.which(name)
