"""A run's summary: its outcome, its metrics, and the verdict of its checks."""

import platform
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any, cast

from idroop_rt.errors import InputError, RunError, suggest
from idroop_rt.network.data import Network
from idroop_rt.playback.signals import begins_s
from idroop_rt.results.checks import AGENT_METRIC, judge
from idroop_rt.results.folder import RUN_FORMAT, RunFolder
from idroop_rt.results.metrics import TRACE_METRICS, measure_trace
from idroop_rt.results.oscillation import find_oscillation
from idroop_rt.results.records import AgentMetrics, LoopMetrics, RunSummary, Status
from idroop_rt.results.trace import Trace
from idroop_rt.scenario.schema import Scenario

_PACKAGES = ("idroop-rt", "numpy", "scipy", "pandapower", "pyarrow", "pyzmq", "msgpack")
LOOP_METRICS = tuple(LoopMetrics.__annotations__)
_AGENT_METRICS = tuple(AgentMetrics.__annotations__)
METRICS = ("steps", "step_s", "f_nominal_hz", *TRACE_METRICS, *LOOP_METRICS, "bad_messages")
_DEGRADATIONS = {
    "missed_steps": "steps with a missing answer",
    "agent_failures": "agent failures",
    "clock_slips": "clock slips",
}
_PREDICTED = ("stable", "delay_margin_s")


def check_metric_names(scenario: Scenario) -> None:
    """Before the run, so that a misspelt check costs no time."""
    for number, check in enumerate(scenario.check):
        per_agent = AGENT_METRIC.fullmatch(check.metric)
        name, known = (per_agent[2], _AGENT_METRICS) if per_agent else (check.metric, (*METRICS, *_PREDICTED))
        if name in _PREDICTED and scenario.playback:
            raise InputError(f"{scenario.source}: check[{number}].metric: a playback has no loop, so it has no {name}")
        if name not in known:
            raise InputError(
                f"{scenario.source}: check[{number}].metric: unknown metric '{name}'; {suggest(name, known)}"
            )


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{package: version(package) for package in _PACKAGES}}


def backend_keys(backend: str) -> dict[str, Any]:
    """For a run of the detailed model."""
    return {"backend": backend, "versions": _versions() | {backend: version(backend)}}


def opening_summary(scenario: Scenario, network: Network, notes: Sequence[str]) -> RunSummary:
    """The summary that remains if the process is killed."""
    summary = {
        "format": RUN_FORMAT,
        "scenario": scenario.name,
        "status": "interrupted",
        "reason": "the run did not finish: it is still going, was killed, or could not write its summary",
        "finished": False,
        "ok": False,
        "degraded": [],
        "started_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "clock": scenario.run.clock,
        "step_s": scenario.run.step_s,
        "f_nominal_hz": network.f_nominal_hz,
        "steps": 0,
        **dict.fromkeys((*TRACE_METRICS, *LOOP_METRICS)),
        "bad_messages": 0,
        "checks": [],
        "notes": list(notes),
        "agents": [],
        "versions": _versions(),
    }
    return cast(RunSummary, summary)


def finish_summary(folder: RunFolder, scenario: Scenario, summary: RunSummary) -> RunSummary:
    """Add all that follows from the recorded trace."""
    first_event_s = next((event["t_s"] for event in folder.read_events() if "origin" in event), 0.0)
    if scenario.playback and scenario.playback.file is None:
        first_event_s = begins_s(scenario.playback)
    metrics = measure_trace(Trace(folder), scenario, summary["f_nominal_hz"], first_event_s)
    summary = cast(RunSummary, {**summary, **metrics})
    if not summary["finished"]:  # the counters are lost, but the log has these events
        kinds = Counter(event["kind"] for event in folder.read_events())
        summary |= {"agent_failures": kinds["agent_failed"], "clock_slips": kinds["clock_slip"]}
    if "oscillating" not in summary:
        found = find_oscillation(Trace(folder), folder.read_events(), scenario, summary)
        summary["oscillating"], summary["oscillating_reason"] = found
    return with_verdict(scenario, summary)


def with_verdict(scenario: Scenario, summary: RunSummary) -> RunSummary:
    """Judge the checks, and say what went wrong on the way."""
    summary["checks"] = [judge(check, summary, complete=summary["status"] == "completed") for check in scenario.check]
    problems = [f"{words}: {summary.get(key)}" for key, words in _DEGRADATIONS.items() if summary.get(key)]
    if summary["missed_steps"] is None:
        problems.append("steps with a missing answer: unknown")
    summary["degraded"] = list(dict.fromkeys([*problems, *summary["degraded"]]))  # a replay inherits the original's
    summary["ok"] = summary["status"] == "completed" and all(check["passed"] for check in summary["checks"])
    return summary


def store_summary(folder: RunFolder, summary: RunSummary) -> RunSummary:
    """A run whose summary cannot be written has failed."""
    try:
        folder.write_closing(summary)
    except RunError as error:
        status: Status = "failed" if summary["status"] == "completed" else summary["status"]
        reason = "; ".join(filter(None, (summary["reason"], str(error))))
        return summary | {"status": status, "reason": reason, "ok": False}
    return summary
