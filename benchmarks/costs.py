"""What a run costs besides its steps: memory, the launch, growth with size, and the analysis."""

import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial

import psutil

from benchmarks.contenders import COMMAND, output_of, paper_case, run_command
from benchmarks.rounds import interleave, ratios, spread
from idroop_rt import analyze

_FIRST_STEP = """
import json, sys, time
from idroop_rt import Simulation
from idroop_rt.runtime.session import Session
times, start = {}, Session.start
Session.start = lambda session: (times.update(launched=time.time()), start(session))
with Simulation(json.loads(sys.argv[1])) as simulation:
    simulation.step()
    print(json.dumps(times | {"done": time.time()}))
"""


def agent_memory(rounds):
    """Resident memory in mid-run, shared libraries included."""
    case = paper_case(10, 300, clock="realtime")
    case["inverter"].append({"buses": [30], "external": True})
    with (
        run_command(case) as (command, out),
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server,
    ):
        while not (out / "endpoint").exists() and server.poll() is None:
            time.sleep(0.05)
        flags = ["--connect", (out / "endpoint").read_text().strip(), "--bus", "30", "--controller", "idroop"]
        with subprocess.Popen([*COMMAND, "agent", *flags], stderr=subprocess.DEVNULL) as by_hand:
            while "power_step" not in (out / "events.jsonl").read_text() and server.poll() is None:
                time.sleep(0.05)
            launched_bytes = max(child.memory_info().rss for child in psutil.Process(server.pid).children(True))
            yield "a launched agent, MB", f"{launched_bytes / 1e6:.1f}"
            yield "idroop-rt agent, MB", f"{psutil.Process(by_hand.pid).memory_info().rss / 1e6:.1f}"


def analysis(rounds):
    """The time of analyze once the network is loaded, and of the whole command that screens 1,024 subsets."""
    case = paper_case(10, 20_000, 0.001, delay_s=0.05) | {"noise": {"power": 0.1, "frequency": 5.0}}
    analyze(case)
    yield "analyze, 1 ms step, 50 ms delay, s", spread(timeit.repeat(partial(analyze, case), number=1, repeat=rounds))
    with tempfile.TemporaryDirectory() as folder:
        command = [*COMMAND, "rollout", "ieee39-rollout", "--screen", "--out", folder, "--overwrite"]
        yield "screening 1,024 subsets, s", spread(timeit.repeat(partial(output_of, command), number=1, repeat=rounds))


def contingencies(rounds):
    """The whole command, on the machine's cores."""
    with tempfile.TemporaryDirectory() as folder:
        command = [*COMMAND, "rollout", "ieee39-batteries", "--in-process", "--set", 'inverter.buses="generators"']
        command += ["--contingencies", "all", "--out", folder, "--overwrite"]
        times_s = timeit.repeat(partial(output_of, command), number=1, repeat=rounds)
    yield "ten stages against 45 single trips, s", spread(times_s)


def launch(rounds):
    """Until the first step is done: from the command's start, and from the launch of the first agent."""

    def measure(buses):
        case = paper_case(10, 100) | {"inverter": [{"buses": buses, "controller": "idroop"}]}
        before_s, started_s = _children_processor_s(), time.time()
        times = json.loads(output_of([sys.executable, "-c", _FIRST_STEP, json.dumps(case)]))
        return times["done"] - started_s, times["done"] - times["launched"], _children_processor_s() - before_s

    measure([30])  # fills the network's cache
    fleets = {"1": [30], "10": "generators", "39": "all"}
    results = interleave({count: partial(measure, buses) for count, buses in fleets.items()}, rounds)
    for place, what in enumerate(("from the start, s", "from the launch, s", "processor s")):
        each = {count: [run[place] for run in runs] for count, runs in results.items()}
        yield from ((f"{count} agents, {what}", spread(values)) for count, values in each.items())
        yield f"39 agents / 1, {what.removesuffix(', s')}", spread(ratios(each["39"], each["1"]))


def _children_processor_s():
    return os.times().children_user + os.times().children_system


def scaling(rounds):
    """The time of the steps, and the server's peak memory."""

    def measure(case, *flags):
        with run_command(case, *flags) as (command, out):
            server = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            _, server.returncode, usage = os.wait4(server.pid, 0)
            return json.loads((out / "summary.json").read_text())["loop_wall_s"], usage.ru_maxrss

    def fleet(agents):
        return paper_case(10, 1500) | {"inverter": [{"buses": list(range(1, agents + 1)), "controller": "idroop"}]}

    pairs = {
        "10 times the duration, 10 agents": (paper_case(10, 1500), paper_case(10, 15_000), ()),
        "10 times the duration, in-process": (paper_case(10, 50_000), paper_case(10, 500_000), ("--in-process",)),
        "10 times the agents, 3 to 30": (fleet(3), fleet(30), ()),
    }
    for name, (small, large, flags) in pairs.items():
        results = interleave(
            {"large": partial(measure, large, *flags), "small": partial(measure, small, *flags)}, rounds
        )
        for place, what in enumerate(("time", "memory")):
            yield f"{name}, {what}", spread(ratios(*([run[place] for run in runs] for runs in results.values())))
