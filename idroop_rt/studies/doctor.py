"""Finding the transport and the smallest step with which this machine holds real time."""

from collections.abc import Callable
from math import inf
from typing import Any, cast

from idroop_rt.errors import RunError
from idroop_rt.results.records import RunSummary
from idroop_rt.runtime.advice import MAX_MISSED_PERCENT
from idroop_rt.runtime.simulation import run
from idroop_rt.scenario.load import load_scenario
from idroop_rt.scenario.schema import Scenario
from idroop_rt.transport.shared_memory.semaphore import why_unavailable

STEPS_S = (0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
_LOCKSTEP_STEPS = 1000
_MIN_STEPS = 20

Run = Callable[[Scenario], RunSummary]


def plain_fleet(agents: int) -> Scenario:
    """iDroop agents under a made-up frequency, so that any number of them can be had without a network."""
    inverter = {"buses": list(range(1, agents + 1)), "controller": "idroop"}
    sine = {"signal": "sine", "deviation_hz": 0.1, "period_s": 1.0, "at_s": 0.0}
    return load_scenario({"playback": sine, "inverter": [inverter]})


def _summary_of(scenario: Scenario) -> RunSummary:
    summary = run(scenario).summary
    if summary["status"] != "completed" or summary["agent_failures"]:
        raise RunError(f"a trial run did not complete: {summary['reason'] or 'an agent failed'}")
    return summary


def measure_transports(
    scenario: Scenario, trial_s: float, say: Callable[[str], None], run_one: Run = _summary_of
) -> dict[str, Any]:
    """The figures at the top are those of the scenario's own transport."""
    unavailable, own, found = why_unavailable(), scenario.agents.transport, {}
    for name in dict.fromkeys([own, "zeromq", *["shared_memory"] * (not unavailable)]):
        case = scenario.with_overrides({"agents.transport": name})
        found[name] = find_smallest_step(case, trial_s, say, run_one)
    best = min(found, key=lambda name: (found[name]["smallest_step_s"] or inf, -found[name]["lockstep_steps_per_s"]))
    # A short trial misses the rare stalls, so the next longer step is the one to use.
    step_s = next((step_s for step_s in STEPS_S if step_s > (found[best]["smallest_step_s"] or inf)), None)
    recommended = {"agents.transport": best, "run.step_s": step_s or found[best]["smallest_step_s"]}
    return {**found[own], "transports": found, "shared_memory_unavailable": unavailable, "recommended": recommended}


def find_smallest_step(
    scenario: Scenario, trial_s: float, say: Callable[[str], None], run_one: Run = _summary_of
) -> dict[str, Any]:
    """Try longer and longer steps, from the first that lockstep's speed allows, until few are missed."""

    def variant(clock: str, step_s: float, steps: int) -> Scenario:
        timing = {"clock": clock, "step_s": step_s, "duration_s": round(steps * step_s, 9), "speed": 1.0}
        return scenario.with_overrides({"event": [], "check": []} | {f"run.{key}": it for key, it in timing.items()})

    say(f"{scenario.agents.transport}: timing lockstep")
    lockstep = run_one(variant("lockstep", scenario.run.step_s, _LOCKSTEP_STEPS))
    steps_per_s = lockstep["steps"] / cast(float, lockstep["loop_wall_s"])
    trials: list[dict[str, Any]] = []
    for step_s in [step_s for step_s in STEPS_S if step_s * steps_per_s >= 1]:
        say(f"{scenario.agents.transport}: trying a step of {step_s * 1000:g} ms")
        summary = run_one(variant("realtime", step_s, max(round(trial_s / step_s), _MIN_STEPS)))
        missed_percent = 100 * cast(int, summary["missed_steps"]) / summary["steps"]
        timing = {key: summary[key] for key in ("steps", "tick_lateness_p99_ms", "round_trip_p99_ms")}
        trials.append({"step_s": step_s, **timing, "missed_percent": missed_percent})
        if missed_percent < MAX_MISSED_PERCENT:
            break
    held = trials and trials[-1]["missed_percent"] < MAX_MISSED_PERCENT
    return {
        "agents": len(lockstep["agents"]),
        "lockstep_steps_per_s": steps_per_s,
        "smallest_step_s": trials[-1]["step_s"] if held else None,
        "trials": trials,
    }
