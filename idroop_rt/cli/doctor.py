"""``doctor``."""

import os
from typing import Annotated, Any

import typer

from idroop_rt.cli.options import Json, Set, read_scenario
from idroop_rt.cli.tables import print_json, print_rows, print_table
from idroop_rt.cli.terminal import EXIT_FAILED, prints_to_stderr, say
from idroop_rt.common.key_values import parse_assignments
from idroop_rt.errors import InputError

_USUAL_AGENTS = 10
_MAX_PROCESSES = 200


def doctor(
    scenario: Annotated[str | None, typer.Argument(help="Measure this scenario's own grid and controllers.")] = None,
    agents: Annotated[
        int | None, typer.Option(min=1, max=2000, help="Or this many iDroop agents. Default: 10.")
    ] = None,
    trial_s: Annotated[float, typer.Option(min=0.1, max=3600, help="How long each step is tried.")] = 3.0,
    set_: Set = None,
    json: Json = False,
) -> None:
    """Measure this machine on both transports, and recommend one, with a step that it holds in real time."""
    from idroop_rt.studies.doctor import measure_transports, plain_fleet

    if scenario and agents:
        raise InputError("give a scenario or --agents, not both")
    with prints_to_stderr():
        if scenario:
            case = read_scenario(scenario, set_)
        else:
            case = plain_fleet(agents or _USUAL_AGENTS).with_overrides(parse_assignments(set_ or [], "--set"))
        if (agents or 0) > _MAX_PROCESSES * case.agents.per_process:
            raise InputError(f"that is over {_MAX_PROCESSES} processes; pack them with --set agents.per_process=100")
        if any(entry.external for entry in case.inverter):
            raise InputError(f"{case.source}: doctor launches every agent itself, so none may be external")
        found = measure_transports(case, trial_s, say)
    if json:
        print_json(found)
    else:
        _print_findings(found, case.agents.per_process)
    if found["recommended"]["run.step_s"] is None:
        raise typer.Exit(EXIT_FAILED)


def _print_findings(found: dict[str, Any], per_process: int) -> None:
    from idroop_rt.runtime.advice import MAX_MISSED_PERCENT, WORTH_PACKING

    transports, (best, step_s) = found["transports"], found["recommended"].values()
    trials = [{"transport": name, **trial} for name, one in transports.items() for trial in one["trials"]]
    print_table(trials, ["transport", "step_s", "steps", "missed_percent", "tick_lateness_p99_ms", "round_trip_p99_ms"])
    rows = [("Machine", f"{os.cpu_count()} cores, with {found['agents']} agents")]
    for name, one in transports.items():
        held = f"{one['smallest_step_s']:g} s" if one["smallest_step_s"] else "none"
        rate = f"{one['lockstep_steps_per_s']:,.0f} steps/s in lockstep"
        rows.append((name, f"{rate}; smallest step with under {MAX_MISSED_PERCENT:g} % missed: {held}"))
    if reason := found["shared_memory_unavailable"]:
        rows.append(("shared_memory", f"cannot be used here: {reason}"))
    timing = f"run.step_s = {step_s:g} or longer, which leaves a margin" if step_s else 'run.clock = "lockstep"'
    rows.append(("Recommended", f'agents.transport = "{best}" and {timing}'))
    if found["agents"] >= WORTH_PACKING and per_process == 1:
        rows.append(("To go smaller", "pack several controllers into each process, with agents.per_process"))
    print()
    print_rows(rows)
