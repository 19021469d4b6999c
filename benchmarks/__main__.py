"""Run the benchmarks, on a machine that is doing nothing else."""

import argparse
import compileall
import os
import platform

from benchmarks import costs, detailed, learning, works
from benchmarks.contenders import ROOT
from benchmarks.large_network import large_network

WORKS = {
    work.__name__.replace("_", "-"): work
    for work in (
        works.lockstep,
        works.lookahead,
        works.realtime_1ms,
        works.realtime_500us,
        works.realtime_zeromq,
        works.dashboard,
        works.pegase,
        works.ac_trip,
        works.in_process,
        detailed.wecc_trip,
        detailed.wecc_realtime,
        learning.gymnasium,
        learning.reset,
        costs.launch,
        costs.scaling,
        costs.agent_memory,
        costs.analysis,
        costs.contingencies,
        large_network,
    )
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("works", nargs="*", metavar="WORK", help=f"any of {', '.join(WORKS)}; default: all")
parser.add_argument("--rounds", type=int, default=5, help="how often each contender runs (default: 5)")
arguments = parser.parse_args()
if unknown := set(arguments.works) - set(WORKS):
    parser.error(f"unknown work: {', '.join(sorted(unknown))}")

# As an install would, and as the peers' packages are.
for package in ("idroop_rt", "controllers", "adapters", "benchmarks"):
    compileall.compile_dir(ROOT / package, quiet=1)
print(f"{os.cpu_count()} cores, {platform.platform()}, Python {platform.python_version()}")
print(f"median (lowest to highest) of {arguments.rounds} interleaved rounds")
for name in arguments.works or WORKS:
    for what, figure in WORKS[name](arguments.rounds):
        print(f"{name:<17}{what:<62}{figure}", flush=True)
