"""A network of 9,241 buses and 1,445 machines. Alone: ``python -m benchmarks.large_network``."""

import json
import subprocess
import sys
import time

import psutil

import idroop_rt

_STEPS = 200


def large_network(rounds):
    """Each model once, in a process of its own, so that the peak memory is its own."""
    for model in ("linear", "ac"):
        command = [sys.executable, "-m", "benchmarks.large_network", model]
        figures = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        yield from ((f"case9241pegase, {model}, {what}", figure) for what, figure in figures.items())


def _measure(model):
    case = {
        "grid": {"network": "case9241pegase", "model": model},
        "run": {"duration_s": _STEPS * 0.01, "step_s": 0.01},
        "machine": [{"buses": "generators", "h_s": 5.0, "rating_mva": 1000.0, "xd_pu": 0.3}],
        "inverter": [{"buses": list(range(100, 110)), "controller": "idroop"}],
        "event": [{"kind": "power_step", "at_s": 0.1, "bus": 100, "p_mw": -50.0}],
    }
    started_s, started_cpu_s = time.perf_counter(), time.process_time()
    summary = idroop_rt.run(case, in_process=True).summary
    if summary["status"] != "completed":
        raise SystemExit(summary["reason"])
    return {
        "peak memory, MB": f"{peak_bytes() / 1e6:.0f}",
        "whole run, s": f"{time.perf_counter() - started_s:.1f}",
        "whole run, processor s": f"{time.process_time() - started_cpu_s:.1f}",
        "a 10 ms step, ms": f"{summary['loop_wall_s'] / _STEPS * 1e3:.1f}",
    }


def peak_bytes():
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(_measure(sys.argv[1])))
    else:
        for row in large_network(1):
            print(*row, sep=": ", flush=True)
