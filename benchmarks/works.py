"""The pieces of work. Each yields rows of (what, figure)."""

import subprocess
import tempfile
import time
import timeit
from functools import partial

import psutil

from benchmarks.contenders import COMMAND, ours, output_of, paper_case, peer, run_command
from benchmarks.rounds import interleave, missed_percent, rates, ratios, require_same_values, spread
from idroop_rt import analyze


def lockstep(rounds):
    case = paper_case(10, 3000)
    results = interleave({"ours": partial(ours, case), "bare": partial(peer, "bare", case)}, rounds)
    require_same_values(results, 1e-9)
    for name, runs in results.items():
        yield f"10 agents, {name}, steps/s", spread(rates(runs), 0)
    yield "10 agents, ours / bare", spread(ratios(rates(results["ours"]), rates(results["bare"])))


def realtime(rounds):
    case = paper_case(10, 1000, clock="realtime")
    results = interleave({"ours": partial(ours, case), "bare": partial(peer, "bare", case)}, rounds)
    require_same_values(results, 1e-3)
    for name, runs in results.items():
        yield f"10 ms step, {name}, % missed", spread(missed_percent(runs))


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
            launched_bytes = max(child.memory_info().rss for child in psutil.Process(server.pid).children())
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


WORKS = {work.__name__.replace("_", "-"): work for work in (lockstep, realtime, agent_memory, analysis)}
