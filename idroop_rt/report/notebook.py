"""A result as a piece of HTML for Jupyter: its report's verdict and main tables."""

from typing import TYPE_CHECKING

from idroop_rt.analysis.loop import MIN_GROWTH_PER_S
from idroop_rt.report.content import Report, Row, Section, Table, Verdict, table_section, template_environment
from idroop_rt.report.run import checks_section, run_verdict
from idroop_rt.report.study import study_tables
from idroop_rt.results.flags import margin_text, model_warnings, with_margin_text
from idroop_rt.results.labels import LABELS, label
from idroop_rt.results.records import RunSummary
from idroop_rt.studies.folder import StudyFolder

if TYPE_CHECKING:
    from idroop_rt.studies.tune.result import TuneResult

_MAX_ROWS = 30
_TUNING_METRICS = ("nadir_hz", "rocof_hz_per_s", "peak_p_mw", "delay_margin_s", "variance_hz2", "steady_state_hz")
_MAX_MODES = 10
_RUN_METRICS = ("nadir_hz", "zenith_hz", "rocof_hz_per_s", "settling_s", "final_hz", "variance_hz2", "peak_p_mw")


def run_html(summary: RunSummary, place: str) -> str:
    """From the summary alone, since the folder may be gone."""
    values: Row = {**summary, "delay_margin_s": margin_text(summary)}
    metrics = [key for key in (*_RUN_METRICS, "delay_margin_s") if values.get(key) is not None]
    table = Table([label(key) for key in metrics], [[values[key] for key in metrics]]) if metrics else None
    notes = [note for note in summary["notes"] if note not in model_warnings(summary)]
    if summary["status"] != "completed":
        notes.insert(0, "The metrics cover only the steps that were recorded.")
    sections = [Section("metrics", "Metrics", notes, table), checks_section(summary)]
    subtitle = f"{summary['steps']:,} steps of {summary['step_s']:g} s, {place}"
    return _render(Report(f"Run of {summary['scenario']}", subtitle, run_verdict(summary), sections))


def study_html(folder: StudyFolder, study: Row) -> str:
    return _render(study_tables(folder, study, _MAX_ROWS))


def tuning_html(result: "TuneResult") -> str:
    rows = list(map(with_margin_text, result.rows))
    shown = ("gains", *list(rows[0])[1 : 1 + len(result.params)], "stable", *_TUNING_METRICS, "caveat")
    columns = {key: label(key) if key in LABELS else key for key in shown}
    notes = [note for note in result.notes if note != result.ignored_dynamics]
    problems = [not row["stable"] or bool(row["caveat"]) for row in rows]
    section = table_section("rows", "Predictions", rows, columns, problems, notes)
    doubts = [str(text) for text in (rows[1]["caveat"], result.ignored_dynamics) if text]
    doubts += [f"the check of {metric} is predicted to fail" for metric in result.failed_checks]
    verdict = Verdict("warning" if doubts else "clean", result.headline, doubts)
    return _render(Report("Tuning", result.controller, verdict, [section]))


def linear_system_html(description: str, modes: list[Row], notes: list[str], warnings: list[str]) -> str:
    columns = {"f_hz": "frequency (Hz)", "damping_ratio": "damping ratio", "growth_per_s": "growth (1/s)"}
    growing = [mode["growth_per_s"] > MIN_GROWTH_PER_S for mode in modes]
    section = table_section(
        "modes",
        "Least damped modes",
        modes,
        columns | {"participants": "largest participation"},
        growing,
        notes,
        _MAX_MODES,
    )
    if any(growing):
        verdict = Verdict("failed", f"{sum(growing)} of its {len(modes)} modes grow", warnings)
    else:
        verdict = Verdict("warning" if warnings else "clean", f"None of its {len(modes)} modes grows", warnings)
    return _render(Report("Linear model", description, verdict, [section]))


def _render(report: Report) -> str:
    return template_environment().get_template("notebook.html").render(report=report)
