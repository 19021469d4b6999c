"""A result as a piece of HTML for Jupyter: its report's verdict and main tables."""

from pathlib import Path

from idroop_rt.report.content import Report, Row, Section, Table, template_environment
from idroop_rt.report.run import checks_section, run_verdict
from idroop_rt.report.study import study_tables
from idroop_rt.results.flags import margin_text, model_warnings
from idroop_rt.results.labels import label
from idroop_rt.results.records import RunSummary
from idroop_rt.studies.folder import StudyFolder

_MAX_ROWS = 30
_RUN_METRICS = ("nadir_hz", "zenith_hz", "rocof_hz_per_s", "settling_s", "final_hz", "variance_hz2", "peak_p_mw")


def run_html(summary: RunSummary, path: Path) -> str:
    """From the summary alone, since the folder may be gone."""
    values: Row = {**summary, "delay_margin_s": margin_text(summary)}
    metrics = [key for key in (*_RUN_METRICS, "delay_margin_s") if values.get(key) is not None]
    table = Table([label(key) for key in metrics], [[values[key] for key in metrics]]) if metrics else None
    notes = [note for note in summary["notes"] if note not in model_warnings(summary)]
    if summary["status"] != "completed":
        notes.insert(0, "The metrics cover only the steps that were recorded.")
    sections = [Section("metrics", "Metrics", notes, table), checks_section(summary)]
    subtitle = f"{summary['steps']:,} steps of {summary['step_s']:g} s, in {path}"
    return _render(Report(f"Run of {summary['scenario']}", subtitle, run_verdict(summary), sections))


def study_html(folder: StudyFolder, study: Row) -> str:
    return _render(study_tables(folder, study, _MAX_ROWS))


def _render(report: Report) -> str:
    return template_environment().get_template("notebook.html").render(report=report)
