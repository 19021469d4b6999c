"""Running one piece of work through us or through a peer. Every run is a fresh process."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from math import tau
from pathlib import Path

import numpy as np
import tomli_w

from idroop_rt import load_scenario
from idroop_rt.grid.exact_step import discretize
from idroop_rt.plan.build import make_plan

ROOT = Path(__file__).parents[1]
COMMAND = (sys.executable, "-m", "idroop_rt")


def paper_case(agents, steps, step_s=0.01, clock="lockstep", **link):
    """iDroop at 10 or 39 buses of IEEE-39, with 50 MW lost at t = 0."""
    return {
        "run": {"duration_s": round(steps * step_s, 9), "step_s": step_s, "clock": clock},
        "inverter": [{"buses": {10: "generators", 39: "all"}[agents], "controller": "idroop", **link}],
        "event": [{"kind": "power_step", "at_s": 0.0, "bus": 30, "p_mw": -50.0}],
    }


@contextmanager
def run_command(scenario, *flags):
    """The command that runs a scenario, and its run folder."""
    with tempfile.TemporaryDirectory() as folder:
        file, out = Path(folder, "case.toml"), Path(folder, "run")
        file.write_text(load_scenario(scenario).to_toml())
        yield [*COMMAND, "run", str(file), "--out", str(out), "--no-figure", "--json", *flags], out


def output_of(command, **environment):
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=900, env=os.environ | environment)
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-3000:]}")
    return done.stdout


def ours(scenario, *flags):
    with run_command(scenario, *flags) as (command, _):
        return json.loads(output_of(command))


def earlier_version(checkout, scenario, *flags):
    """The scenario is written without its defaults, which that version may not know."""
    folders = os.pathsep.join(str(Path(checkout, part)) for part in ("", "controllers", "adapters", "scenarios"))
    with run_command(scenario, *flags) as (command, out):
        (out.parent / "case.toml").write_text(tomli_w.dumps(scenario))
        return json.loads(output_of(command, PYTHONPATH=folders, PYTHONSAFEPATH="1"))


def ours_in_a_browser(scenario):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright, run_command(scenario, "--dashboard") as (command, _):
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet).new_page()
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as server:
            page.goto(next(line for line in server.stderr if line.startswith("dashboard: ")).split()[1])
            return json.loads(server.communicate(timeout=900)[0])


def peer(name, scenario, **settings):
    """A peer gets our matrices, so that only the cost of the framework differs."""
    plan = make_plan(load_scenario(scenario))
    system, run, event = plan.system, plan.scenario.run, plan.scenario.event[0]
    phi, gamma = discretize(*system.state_space(), run.step_s)
    buses, count = [inverter.bus for inverter in plan.inverters], len(system.machine_buses)
    to_machine_hz = np.eye(len(phi))[count : 2 * count] / tau
    matrices = {
        "phi": phi,
        "gamma": gamma @ system.injection_shares(buses) / 100,
        "disturbance": gamma @ system.injection_shares([event.bus]) @ [event.p_mw / 100],
        "to_port_hz": system.frequency_weights(buses) @ to_machine_hz,
        "to_machine_hz": to_machine_hz,
    }
    job = {"agents": len(buses), "steps": plan.step_count, "step_s": run.step_s, "clock": run.clock, **settings}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "job.json")
        file.write_text(json.dumps(job | {key: value.tolist() for key, value in matrices.items()}))
        command = [sys.executable, "-m", f"benchmarks.peers.{name}", "server", str(file)]
        return json.loads(output_of(command, OPENBLAS_NUM_THREADS="1").splitlines()[-1])
