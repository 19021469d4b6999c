"""The step rate and the deadlines, beside the peers. Each work yields rows of (what, figure)."""

import json
import sys
from functools import partial

from benchmarks.contenders import ours, ours_in_a_browser, output_of, paper_case, peer
from benchmarks.rounds import interleave, missed_percent, rates, ratios, require_same_values, spread


def compare_rates(label, results, within_hz=1e-9):
    """The first contender against each of the others."""
    if within_hz:
        require_same_values(results, within_hz)
    first, *others = results
    for name, runs in results.items():
        yield f"{label}, {name}, steps/s", spread(rates(runs), 0)
    for name in others:
        yield f"{label}, {first} / {name}", spread(ratios(rates(results[first]), rates(results[name])))


def lockstep(rounds):
    for agents, steps in ((10, 1000), (39, 250)):
        case = paper_case(agents, steps)
        contenders = {
            "ours": partial(ours, case),
            "bare": partial(peer, "bare", case),
            "bare on one core": partial(peer, "bare", case, pin=True),
            "HELICS": partial(peer, "helics_loop", case, pin=True, timing="global"),
            "HELICS over ipc": partial(peer, "helics_loop", case, pin=True, timing="global", core="ipc"),
            "mosaik": partial(peer, "mosaik_loop", case),
        }
        yield from compare_rates(f"{agents} agents", interleave(contenders, rounds))


def lookahead(rounds):
    delayed, direct = paper_case(10, 5000, 0.001, delay_s=0.02), paper_case(10, 5000, 0.001)
    results = interleave({"20 ms of delay": partial(ours, delayed), "none": partial(ours, direct)}, rounds)
    require_same_values({"processes": results["20 ms of delay"], "in-process": [ours(delayed, "--in-process")]}, 0.0)
    yield from compare_rates("1 ms step", results, within_hz=None)


def _realtime(step_s, duration_s, rounds):
    case = paper_case(10, round(duration_s / step_s), step_s, "realtime")
    contenders = {
        "ours": partial(ours, case),
        "bare": partial(peer, "bare", case),
        "bare on one core": partial(peer, "bare", case, pin=True),
    }
    results = interleave(contenders, rounds)
    require_same_values(results, 1e-3)
    for name, runs in results.items():
        yield f"{step_s * 1000:g} ms for {duration_s:g} s, {name}, % missed", spread(missed_percent(runs))


def realtime_10ms(rounds):
    return _realtime(0.01, 10, rounds)


def realtime_2ms(rounds):
    return _realtime(0.002, 60, rounds)


def realtime_1ms(rounds):
    return _realtime(0.001, 60, rounds)


def dashboard(rounds):
    """The browser is on the same machine, and takes its share of the cores."""
    case = paper_case(10, 1500, clock="realtime")
    contenders = {
        "no dashboard": partial(ours, case),
        "dashboard": partial(ours, case, "--dashboard"),
        "dashboard in Chromium": partial(ours_in_a_browser, case),
    }
    results = interleave(contenders, rounds)
    require_same_values(results, 1e-3)
    for name, runs in results.items():
        yield f"10 ms for 15 s, {name}, % missed", spread(missed_percent(runs))


def pegase(rounds):
    case = {
        "grid": {"network": "case1354pegase"},
        "run": {"duration_s": 20.0, "step_s": 0.01, "clock": "realtime"},
        "agents": {"per_process": 65},
        "machine": [{"buses": "generators", "h_s": 5.0, "rating_mva": 500.0}],
        "inverter": [{"buses": "generators", "controller": "idroop"}],
        "noise": {"power": 0.01},
    }
    runs = interleave({"ours": partial(ours, case)}, rounds)["ours"]
    yield f"{len(runs[0]['agents'])} controllers in 4 processes at 10 ms, % missed", spread(missed_percent(runs))


def ac_trip(rounds):
    trip = {"kind": "line_trip", "at_s": 1.0, "buses": [21, 22]}
    case = {"grid": {"model": "ac"}, "run": {"duration_s": 10.0, "step_s": 0.002}, "event": [trip]}

    def andes():
        command = [sys.executable, "-m", "benchmarks.peers.andes_trip"]
        return json.loads(output_of(command, OPENBLAS_NUM_THREADS="1").splitlines()[-1])

    results = interleave({"ours": partial(ours, case, "--in-process"), "ANDES": andes}, rounds)
    yield from compare_rates("2 ms step", results, within_hz=1e-3)


def in_process(rounds):
    runs = interleave({"ours": partial(ours, paper_case(10, 100_000), "--in-process")}, rounds)["ours"]
    yield "10 controllers, steps/s", spread(rates(runs), 0)
