"""The step rate and the deadlines, beside the peers. Each work yields rows of (what, figure)."""

import json
import os
import sys
from functools import partial

from benchmarks.contenders import earlier_version, ours, ours_in_a_browser, output_of, paper_case, peer
from benchmarks.rounds import interleave, missed_percent, rates, ratios, require_same_values, spread

_LOCKSTEP_PAIRS = (
    ("shared memory", ("ZeroMQ",)),
    ("shared memory", ("HELICS", "mosaik")),
    ("shared memory", ("bare semaphores",)),
    ("ZeroMQ", ("HELICS", "mosaik")),
    ("ZeroMQ", ("bare pyzmq",)),
)


def compare_rates(label, results, within_hz=1e-9):
    """The first contender against each of the others."""
    if within_hz:
        require_same_values(results, within_hz)
    first, *others = results
    for name, runs in results.items():
        yield f"{label}, {name}, steps/s", spread(rates(runs), 0)
    for name in others:
        yield f"{label}, {first} / {name}", spread(ratios(rates(results[first]), rates(results[name])))


def _on_shared_memory(case):
    return case | {"agents": {"transport": "shared_memory"}}


def lockstep(rounds):
    """Shared memory runs ten times the steps, so that its time is long enough to measure."""
    for agents, steps in ((10, 1000), (39, 250)):
        case, longer = paper_case(agents, steps), paper_case(agents, 10 * steps)
        on_sockets = {
            "ZeroMQ": partial(ours, case),
            "bare pyzmq": partial(peer, "bare", case),
            "bare pyzmq on one core": partial(peer, "bare", case, pin=True),
            "HELICS": partial(peer, "helics_loop", case, pin=True, timing="global"),
            "HELICS over ipc": partial(peer, "helics_loop", case, pin=True, timing="global", core="ipc"),
            "mosaik": partial(peer, "mosaik_loop", case),
        }
        on_memory = {
            "shared memory": partial(ours, _on_shared_memory(longer)),
            "bare semaphores": partial(peer, "bare_semaphores", longer),
            "bare semaphores on one core": partial(peer, "bare_semaphores", longer, pin=True),
        }
        results = interleave(on_memory | on_sockets, rounds)
        for group in (on_sockets, on_memory):
            require_same_values({name: results[name] for name in group}, 1e-9)
        each = {name: rates(runs) for name, runs in results.items()}
        yield from ((f"{agents} agents, {name}, steps/s", spread(values, 0)) for name, values in each.items())
        for our_name, others in _LOCKSTEP_PAIRS:
            best = [
                max(in_round)
                for in_round in zip(*(each[name] for name in each if name.startswith(others)), strict=True)
            ]
            yield f"{agents} agents, {our_name} / best {', '.join(others)}", spread(ratios(each[our_name], best))


def lookahead(rounds):
    delayed, direct = paper_case(10, 5000, 0.001, delay_s=0.02), paper_case(10, 5000, 0.001)
    results = interleave({"20 ms of delay": partial(ours, delayed), "none": partial(ours, direct)}, rounds)
    require_same_values({"processes": results["20 ms of delay"], "in-process": [ours(delayed, "--in-process")]}, 0.0)
    yield from compare_rates("1 ms step", results, within_hz=None)


def _realtime(step_s, duration_s, rounds, *, zeromq=False):
    case = paper_case(10, round(duration_s / step_s), step_s, "realtime")
    if zeromq:
        contenders = {"ZeroMQ": partial(ours, case), "bare pyzmq": partial(peer, "bare", case)}
    else:
        bare = partial(peer, "bare_semaphores", case, pin=True)
        contenders = {"shared memory": partial(ours, _on_shared_memory(case)), "bare semaphores on one core": bare}
    results = interleave(contenders, rounds)
    require_same_values(results, 1e-3)
    for name, runs in results.items():
        each = ", ".join(f"{percent:.2f}" for percent in missed_percent(runs))
        yield f"{step_s * 1000:g} ms for {duration_s:g} s, {name}, % missed", each


def realtime_1ms(rounds):
    return _realtime(0.001, 60, rounds)


def realtime_500us(rounds):
    return _realtime(0.0005, 20, rounds)


def realtime_zeromq(rounds):
    for step_s in (0.002, 0.005, 0.01):
        yield from _realtime(step_s, 10, rounds, zeromq=True)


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
    """With IDROOP_RT_BASELINE naming a checkout of another commit, that one runs too."""
    case = paper_case(10, 100_000)
    contenders = {"ours": partial(ours, case, "--in-process")}
    if baseline := os.environ.get("IDROOP_RT_BASELINE"):
        contenders["baseline"] = partial(earlier_version, baseline, case, "--in-process")
    yield from compare_rates("10 controllers", interleave(contenders, rounds))
