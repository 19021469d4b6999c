"""What a program that runs scenarios itself, such as a co-simulation or a test, needs beside the public API."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from idroop_rt.common.buses import Bus, bus_label
from idroop_rt.common.text import plain
from idroop_rt.errors import InputError, list_choices
from idroop_rt.plan.build import make_plan
from idroop_rt.results.checks import describe_check
from idroop_rt.results.folder import RunFolder
from idroop_rt.results.result import Result
from idroop_rt.scenario.load import ScenarioSource, load_scenario
from idroop_rt.scenario.paths import anchor_controller
from idroop_rt.scenario.schema import Scenario, require_grid


class CheckedScenario:
    """A scenario that is known to be valid and to simulate a grid. Creating it starts no run and makes no folder."""

    def __init__(self, source: ScenarioSource) -> None:
        scenario = load_scenario(source)
        require_grid(scenario)
        self._plan = make_plan(scenario)
        self.scenario: Scenario = self._plan.scenario
        """What to pass to ``Simulation``."""
        self.step_count: int = self._plan.step_count
        """The number of steps in a complete run."""
        self.inverter_buses: list[Bus] = [inverter.bus for inverter in self._plan.inverters]
        """The buses that have an inverter, at t = 0 or later."""

    def time_s(self, step: int) -> float:
        """The time at which a step starts."""
        return self._plan.time_s(step)

    def bus(self, value: Bus) -> Bus:
        """As ``bus_label``, but raises InputError if the network has no such bus."""
        label = bus_label(value)
        self._plan.network.node(label)
        return label


def mark_degraded(result: Result, reasons: Iterable[str]) -> None:
    """Add to a closed run's ``summary["degraded"]``, in its folder too. A reason that is already there is skipped."""
    if new := [reason for reason in reasons if reason not in result.summary["degraded"]]:
        result.summary["degraded"] += new
        RunFolder(result.path).write_closing(result.summary)


def with_controller(
    scenario: Scenario, controller: str, params: Mapping[str, Any], buses: Iterable[Bus] | None = None
) -> Scenario:
    """A copy with this controller at ``buses``, or at every inverter. Each inverter keeps its link and its limits.

    The path of a controller's file starts from the working directory.
    """
    law = {"controller": anchor_controller(controller, Path.cwd()), "params": dict(params), "external": False}
    entries = scenario.to_dict()["inverter"]
    if not entries:
        raise InputError(f"{scenario.source}: there is no [[inverter]] to put the controller on; add one")
    if buses is None:
        return scenario.with_overrides({"inverter": [entry | law for entry in entries]})
    if not (chosen := list(buses)):
        raise InputError("buses is empty, so the controller would not run; leave it out to mean every inverter")
    placed = {inverter.bus: inverter.entry for inverter in make_plan(scenario, launching=False).inverters}
    for bus in map(bus_label, chosen):
        if bus not in placed:
            raise InputError(f"{scenario.source}: buses: there is no inverter at bus {bus}; {list_choices(placed)}")
        entries.append(placed[bus].model_dump(exclude_none=True) | law | {"buses": [bus]})
    return scenario.with_overrides({"inverter": entries})


def describe_problems(result: Result) -> list[str]:
    """Says if the run ended early or a controller raised, or else which checks failed. Empty if all is well."""
    summary = result.summary
    problems = [] if result.status == "completed" else [f"the run {result.status}: {summary['reason']}"]
    if crash := next((event for event in result.events() if "traceback" in event), None):
        problems.append(f"the controller at bus {crash['bus']} failed: {crash['reason']}\n{crash['traceback']}")
    for check in summary["checks"] if not problems else ():
        if not check["passed"]:
            problems.append(f"the scenario's check {describe_check(check, summary).replace('FAILED', 'failed', 1)}")
    return [plain(problem, keep_lines=True) for problem in problems]
