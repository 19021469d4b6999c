"""The detailed model. For a large case of your own: ``python -m benchmarks.detailed CASE.raw CASE.dyr``.

That also takes ``grid.converters``, the step of load in MW, and ``grid.backend``.
"""

import json
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import idroop_rt
from benchmarks.contenders import ours, output_of
from benchmarks.large_network import peak_bytes
from benchmarks.rounds import interleave, missed_percent, spread
from benchmarks.works import compare_rates
from idroop_rt.plan.build import make_plan

_PLL_IDROOP = {"controller": "idroop", "params": {"r": 15.0, "nu": 0.3, "delta": 0.2}, "sensor": "pll"}


def _wecc(duration_s, backend="numba", clock="lockstep", **tables):
    folder = Path(find_spec("andes").origin).parent / "cases" / "wecc"
    files = {"network": str(folder / "wecc.raw"), "dyr_file": str(folder / "wecc_full.dyr")}
    return {
        "grid": {"model": "detailed", "backend": backend, **files},
        "run": {"duration_s": duration_s, "step_s": 0.01, "clock": clock},
        "event": [{"kind": "generator_trip", "at_s": 1.0, "bus": 8}],
        **tables,
    }


def wecc_trip(rounds):
    def andes():
        command = [sys.executable, "-m", "benchmarks.peers.andes_wecc"]
        return json.loads(output_of(command, OPENBLAS_NUM_THREADS="1").splitlines()[-1])

    contenders = {backend: partial(ours, _wecc(15.0, backend), "--in-process") for backend in ("numba", "numpy")}
    results = interleave(contenders | {"ANDES": andes}, rounds)
    for backend in contenders:
        yield from compare_rates("10 ms step", {backend: results[backend], "ANDES": results["ANDES"]}, within_hz=1e-3)


def wecc_realtime(rounds):
    case = _wecc(30.0, clock="realtime", inverter=[{"buses": "generators", **_PLL_IDROOP}])
    runs = interleave({"ours": partial(ours, case)}, rounds)["ours"]
    yield f"{len(runs[0]['agents'])} agent processes at 10 ms for 30 s, % missed", spread(missed_percent(runs))


def _large_case(raw, dyr, converters="power", load_mw="10", backend="numba"):
    """Fifty controllers with PLLs at the largest machines' buses, and more load at the largest."""
    grid = {"model": "detailed", "network": raw, "dyr_file": dyr, "backend": backend}
    grid |= {"unknown_models": "hold", "units_without_dyr": "converters", "converters": converters}
    network = make_plan(idroop_rt.load_scenario({"grid": grid})).network
    largest = [network.machine_buses[index] for index in (-network.machine_power_pu.real).argsort()[:51]]
    case = {
        "grid": grid,
        "run": {"duration_s": 10.0, "step_s": 0.01},
        "inverter": [{"buses": largest[1:], **_PLL_IDROOP}],
        "event": [{"kind": "power_step", "at_s": 1.0, "bus": largest[0], "p_mw": -float(load_mw)}],
    }
    for in_process in (True, False):
        summary = idroop_rt.run(case, in_process=in_process).summary
        if summary["status"] != "completed":
            raise SystemExit(summary["reason"])
        where = "in-process" if in_process else "agent processes"
        print(f"{where}: {10.0 / summary['loop_wall_s']:.2f} times real time, nadir {summary['nadir_hz']:.4f} Hz")
    print(f"peak memory of the server: {peak_bytes() / 1e6:.0f} MB")


if __name__ == "__main__":
    _large_case(*sys.argv[1:])
