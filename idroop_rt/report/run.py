"""The report of one run."""

from collections import Counter, deque
from itertools import islice

from idroop_rt.figures.run import run_figure
from idroop_rt.figures.timing import timing_figure
from idroop_rt.report.content import MAX_ROWS, Plot, Report, Row, Section, Table, Verdict, shown, table_section
from idroop_rt.report.predicted import prediction_section
from idroop_rt.results.checks import check_outcome, describe_check, failed_metrics
from idroop_rt.results.flags import flags, is_unjudged, is_unstable, model_warnings
from idroop_rt.results.folder import RunFolder
from idroop_rt.results.labels import label
from idroop_rt.results.records import RunSummary
from idroop_rt.results.result import Result
from idroop_rt.runtime.stability import summary_with_stability

_LAST_EVENTS = 100
_TROUBLE = ("agent_failed", "clock_slip")
_CHECK_COLUMNS = {"outcome": "Outcome", "metric": "Metric", "value": "Value", "min": "At least", "max": "At most"}
_AGENT_COLUMNS = {
    "bus": "Bus",
    "controller": "Controller",
    "health": "Health",
    "missed": "Missed",
    "late": "Late",
    "lost": "Lost",
    "round_trip_p50_ms": "Round trip p50 (ms)",
    "round_trip_p99_ms": "Round trip p99 (ms)",
    "round_trip_max_ms": "Round trip max (ms)",
    "failures": "Failures",
    "restarts": "Restarts",
    "saturated_steps": "Steps at a limit",
    "stored_mwh": "Stored (MWh)",
}
_COUNTERS = {
    "loop_wall_s": "Wall time (s)",
    "missed_steps": "Steps with a missing answer",
    "agent_failures": "Agent failures",
    "clock_slips": "Clock slips",
    "lost_answers": "Answers lost on the simulated link",
    "bad_messages": "Messages refused",
}


def run_report(result: Result, *, allow_code: bool) -> Report:
    result.summary = summary = summary_with_stability(result, allow_code=allow_code)
    versions = ", ".join(f"{package} {number}" for package, number in summary["versions"].items())
    notes = [note for note in summary["notes"] if note not in model_warnings(summary)]  # the verdict has those
    sections = [
        checks_section(summary),
        _metrics(result),
        prediction_section(result, allow_code=allow_code),
        _plots(result),
        _timing(summary),
        _agents(summary),
        _events(RunFolder(result.path)),
        Section("scenario", "Scenario", [*notes, f"Run with {versions}."], listing=result.scenario.to_toml()),
    ]
    kind = "Replay" if summary.get("replay_of") else "Run"
    length = f"{summary['steps']:,} steps of {summary['step_s']:g} s"
    model = f", detailed model on {summary['backend']}" if "backend" in summary else ""
    subtitle = f"{kind} of {length}, {summary['clock']}{model}, started {summary['started_at']}"
    return Report(summary["scenario"], subtitle, run_verdict(summary), sections)


def checks_section(summary: RunSummary) -> Section:
    checks = [check | {"outcome": check_outcome(check)} for check in summary["checks"]]
    failing, notes = [not check["passed"] for check in checks], [] if checks else ["The scenario has none."]
    return table_section("checks", "Checks", checks, _CHECK_COLUMNS, failing, notes)


def run_verdict(summary: RunSummary) -> Verdict:
    checks, completed = summary["checks"], summary["finished"] and summary["status"] == "completed"
    failed, unjudged = failed_metrics(checks), [check for check in checks if check["passed"] is None]
    words = ["Completed" if completed else summary["status"].upper() if summary["finished"] else "UNFINISHED"]
    words += [*flags(summary), *["DEGRADED"] * bool(summary["degraded"])]
    if failed:
        words.append(f"{len(failed)} of {len(checks)} checks FAILED")
    if unjudged:
        words.append(f"{len(unjudged)} of {len(checks)} checks not judged")
    if completed and not (failed or unjudged):
        words.append("every check passed" if checks else "with no checks to pass")
    reasons = [*filter(None, [summary["reason"]]), *flags(summary).values(), *summary["degraded"]]
    if failed:
        reasons.append(f"failed checks: {', '.join(failed)}")
    reasons += [describe_check(check, summary) for check in unjudged]
    if is_unjudged(summary):
        reasons.append(f"stability is not known: {summary['stable_reason']}; {summary['oscillating_reason']}")
    reasons += model_warnings(summary)
    if failed or unjudged or not completed or is_unstable(summary):
        return Verdict("failed", ", ".join(words), reasons)
    doubtful = summary["degraded"] or flags(summary) or summary.get("ignored_dynamics")
    return Verdict("warning" if doubtful else "clean", ", ".join(words), reasons)


def _metrics(result: Result) -> Section:
    summary, settings = result.summary, result.scenario.metrics
    if summary["steps"] < 2:
        return Section("metrics", "Metrics", ["Too few steps were recorded to measure anything."])
    details = {
        "nadir_hz": f"at bus {summary['nadir_bus']}, t = {summary['nadir_t_s']:g} s",
        "zenith_hz": f"nominal is {summary['f_nominal_hz']:g} Hz",
        "rocof_hz_per_s": f"over a window of {summary['rocof_window_s']:g} s",
        "settling_s": f"to within {settings.settling_band_percent:g} % of the largest deviation",
        "final_hz": "mean of the machines",
        "variance_hz2": f"from t = {settings.variance_from_s:g} s",
        "peak_p_mw": "" if summary["peak_p_bus"] is None else f"at bus {summary['peak_p_bus']}",
    }
    values = {**summary, "settling_s": "not settled" if summary["settling_s"] is None else summary["settling_s"]}
    rows = [[label(metric), values[metric], detail] for metric, detail in details.items()]
    notes = [] if result.status == "completed" else ["These cover only the steps that were recorded."]
    return Section("metrics", "Metrics", notes, Table(["Metric", "Value", "Detail"], rows))


def _plots(result: Result) -> Section:
    if not result.summary["steps"]:
        return Section("plots", "Plots", ["No step was recorded."])
    voltages = " Below them, the recorded buses' voltages." if result.scenario.run.record_voltages else ""
    caption = (
        f"Each machine's frequency and each inverter's power.{voltages} Dotted vertical lines mark events. "
        "A long trace is thinned to the lowest and highest sample of each stretch."
    )
    return Section("plots", "Plots", plots=[Plot("figure", run_figure(result), caption, narrows=True)])


def _timing(summary: Row) -> Section:
    rows = [[name, "unknown" if summary[key] is None else summary[key]] for key, name in _COUNTERS.items()]
    for key, name in (("tick_lateness", "Tick lateness"), ("round_trip", "Round trip")):
        if summary[f"{key}_max_ms"] is not None:
            rows += [[f"{name} {at} (ms)", _timed(summary[f"{key}_{at}_ms"])] for at in ("p50", "p99", "max")]
    table = Table(["Figure", "Value"], rows)
    if summary.get("tick_lateness_histogram"):
        plot = Plot("figure-timing", timing_figure(summary), "How long after it was due each step began.", narrows=True)
        return Section("timing", "Timing", table=table, plots=[plot])
    reason = "in lockstep no step has a deadline" if summary["clock"] == "lockstep" else "the run did not store one"
    return Section("timing", "Timing", [f"There is no timing histogram: {reason}."], table)


def _timed(value: object) -> object:
    """Percentiles are good to 2 %, so more digits would only mislead."""
    return float(f"{value:.4g}") if isinstance(value, float) else value


def _agents(summary: Row) -> Section:
    agents = [
        {key: _timed(value) if key.endswith("_ms") else value for key, value in agent.items()}
        for agent in summary["agents"]
    ]
    notes = []
    if not agents:
        notes.append("There were none." if summary["finished"] else "The run did not finish, so their counts are lost.")
    elif summary["round_trip_max_ms"] is None:
        notes.append("There are no round trips: no answer came from another process.")
    has_problem = [bool(agent["missed"] or agent["failures"]) for agent in agents]
    return table_section("agents", "Agents", agents, _AGENT_COLUMNS, has_problem, notes)


def _events(folder: RunFolder) -> Section:
    stream = folder.read_events()
    first = list(islice(stream, MAX_ROWS - _LAST_EVENTS))
    last: deque[Row] = deque(maxlen=_LAST_EVENTS)
    cut: Counter[str] = Counter()
    for event in stream:
        if len(last) == _LAST_EVENTS:
            cut[last[0]["kind"]] += 1
        last.append(event)
    events = [*first, *last]
    rows = [[event["t_s"], event["kind"], _details(event)] for event in events]
    marked = [event["kind"] in _TROUBLE for event in events]
    notes = []
    if cut:
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in cut.most_common())
        notes.append(
            f"The first {len(first)} and the last {len(last)} events are shown. "
            f"The {cut.total():,} between them were cut ({kinds}); events.jsonl has them all."
        )
        rows.insert(len(first), [None, "…", f"{cut.total():,} events were cut here"])
        marked.insert(len(first), True)
    return Section("events", "Event log", notes, Table(["Time (s)", "Kind", "Details"], rows, marked))


def _details(event: Row) -> str:
    given = {key: value for key, value in event.items() if value not in (None, "", {})}
    return ", ".join(f"{key} = {shown(value)}" for key, value in given.items() if key not in ("step", "t_s", "kind"))
