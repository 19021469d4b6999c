"""Run the benchmarks, on a machine that is doing nothing else."""

import argparse
import os
import platform

from benchmarks.works import WORKS

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("works", nargs="*", metavar="WORK", help=f"any of {', '.join(WORKS)}; default: all")
parser.add_argument("--rounds", type=int, default=5, help="how often each contender runs (default: 5)")
arguments = parser.parse_args()
if unknown := set(arguments.works) - set(WORKS):
    parser.error(f"unknown work: {', '.join(sorted(unknown))}")

print(f"{os.cpu_count()} cores, {platform.platform()}, Python {platform.python_version()}")
print(f"median (lowest to highest) of {arguments.rounds} interleaved rounds")
for name in arguments.works or WORKS:
    for what, figure in WORKS[name](arguments.rounds):
        print(f"{name:<14}{what:<58}{figure}", flush=True)
