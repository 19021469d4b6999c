"""The report of a study."""

import json
from collections import Counter
from collections.abc import Sequence

from idroop_rt.errors import InputError
from idroop_rt.report.content import MAX_ROWS, Plot, Report, Row, Section, Verdict, table_section
from idroop_rt.report.findings import with_findings
from idroop_rt.results.flags import flags, is_unjudged, is_unstable, model_warnings, with_margin_text
from idroop_rt.results.folder import RunFolder
from idroop_rt.results.labels import LABELS
from idroop_rt.studies.folder import StudyFolder
from idroop_rt.studies.plots import study_figures

# For each kind: its title, and what its rows are.
_KINDS = {
    "rollout": ("Rollout", "stages"),
    "screen": ("Screen", "subsets"),
    "compare": ("Comparison", "runs"),
    "sweep": ("Sweep", "cases"),
    "siting": ("Siting", "sets"),
    "contingencies": ("Contingencies", "contingencies"),
    "paper": ("The paper's study", "runs"),
}
_MAX_REASONS = 5
_OLDER_STUDY = "an older version made this study, and did not judge stability on every grid; repeat it for that"
_NAMING = ("name", "order", "stage", "bus", "buses", "controller")
_NAMING_BY_KIND = {"siting": ("model", "rank", "buses"), "contingencies": ("contingency",)}
_SETTINGS = ("scenario", "method", "search", "metric", "buses", "candidates", "orders", "worst", "vary", "seeds")


def study_report(folder: StudyFolder) -> Report:
    study = folder.read()
    if study["kind"] not in _KINDS:
        raise InputError(f"{folder.study_file}: there is no report for a study of kind '{study['kind']}'")
    report = study_tables(folder, study)
    if plots := [Plot(*plot) for plot in study_figures(folder, study)]:
        place = next(index for index, section in enumerate(report.sections) if section.key == "rows")
        report.sections.insert(place, Section("plots", "Plots", plots=plots))
    settings = "\n".join(f"{key} = {json.dumps(study[key], ensure_ascii=False)}" for key in _SETTINGS if key in study)
    if settings:
        report.sections.append(Section("settings", "Settings", listing=settings))
    report.sections.extend(_scenarios(folder, study))
    return report


def study_tables(folder: StudyFolder, study: Row, max_rows: int = MAX_ROWS) -> Report:
    """The verdict and the tables, which a notebook shows too."""
    (title, noun), rows = _KINDS.get(study["kind"], (study["kind"].capitalize(), "rows")), study["rows"]
    rows = [row | {"degraded": _degradation(folder, study["kind"], row)} for row in rows]
    rows = [row | {"warning": ", ".join(filter(None, [*flags(row), row.get("warning")])) or None} for row in rows]
    rows = list(map(with_margin_text, rows))
    sections = []
    if claims := study.get("claims"):
        columns = {"holds": "Holds", "claim": "Claim", "result": "Result"}
        sections.append(table_section("claims", "Claims", claims, columns, [not one["holds"] for one in claims]))
    if checks := study.get("checks"):
        columns = {"metric": "Metric", "min": "At least", "max": "At most"}
        sections.append(table_section("checks", "Checks", checks, columns, [False] * len(checks)))
    if rows:
        notes = [note for note in study.get("notes", []) if note not in model_warnings(study)] + _rocof_window(study)
        if left_out := study.get("left_out"):
            notes.append(f"The predictions leave out: {'; '.join(left_out)}.")
        naming = ("case", *study["vary"], "seed") if study["kind"] == "sweep" else _NAMING
        naming = _NAMING_BY_KIND.get(study["kind"], naming)
        shown = _best_of_each_model(study, rows, max_rows, notes) if study["kind"] == "siting" else rows
        has_problem = [not row["ok"] or bool(row["degraded"] or row["warning"] or row.get("caveat")) for row in shown]
        shown = [_without_repetition(row, study) for row in shown]
        columns = _columns(naming, shown)
        sections.append(table_section("rows", noun.capitalize(), shown, columns, has_problem, notes, max_rows, naming))
    if skipped := [{"name": name, "reason": reason} for name, reason in study.get("skipped", {}).items()]:
        columns = {"name": "Contingency", "reason": "Reason"}
        sections.append(table_section("skipped", "Not judged", skipped, columns, [False] * len(skipped), (), max_rows))
    name = f"{title} of {study['scenario']}" if "scenario" in study else title
    how = ", predicted and not run" if study["kind"] == "screen" else ""
    if study["kind"] == "siting":  # the other sets are not meant to pass
        verdict = _verdict(study, [row for row in rows if row["rank"] == 1], "best sets")
    else:
        verdict = _verdict(study, rows, noun)
    return Report(name, f"{len(rows):,} {noun}{how}", with_findings(verdict, study), sections)


def _without_repetition(row: Row, study: Row) -> Row:
    """A page has room only for what other cells do not say. table.csv has everything."""
    known = {
        "tolerates_any_delay": True,
        "order": len(study.get("orders", ())) == 1,
        "stable_reason": row.get("stable") is True,
        "oscillating_reason": row.get("oscillating") is False,
    }
    return {key: None if known.get(key) else value for key, value in row.items()}


def _best_of_each_model(study: Row, rows: list[Row], max_rows: int, notes: list[str]) -> list[Row]:
    ranks = max(1, max_rows // 3 // len(study["rankings"]))
    if len(best := [row for row in rows if row["rank"] <= ranks]) < len(rows):
        notes.append(f"The best {len(best):,} of {len(rows):,} rows are shown.")
    return best


def _own_runs(folder: StudyFolder, kind: str, row: Row) -> list[RunFolder]:
    """Those of a row's runs that the study's folder holds. A name in the row never leads out of it."""
    if kind == "rollout":
        names = [f"{row['case']}{part}" for part in ("", "-step", "-noise")]
    else:
        names = [str(row.get("folder", row.get("case", ""))).removeprefix("cases/")]
    runs = (RunFolder(folder.case_folder(name)) for name in names if name.replace("-", "").replace("_", "").isalnum())
    return [run for run in runs if run.summary_file.is_file()]


def _degradation(folder: StudyFolder, kind: str, row: Row) -> str | None:
    if "degraded" in row:
        return row["degraded"] and str(row["degraded"])
    found = [text for run in _own_runs(folder, kind, row) for text in run.read_summary()["degraded"]]
    found = found or [f"{key}: {row[key]}" for key in ("missed_steps", "agent_failures", "clock_slips") if row.get(key)]
    return "; ".join(dict.fromkeys(found)) or None


def _rocof_window(study: Row) -> list[str]:
    if "rocof_window_s" in study["rows"][0]:
        return []
    window = f"a window of {study['rocof_window_s']:g} s" if "rocof_window_s" in study else "metrics.rocof_window_s"
    return [f"RoCoF is over {window}."]


def _verdict(study: Row, rows: list[Row], noun: str) -> Verdict:
    failed, degraded = [row for row in rows if not row["ok"]], [row for row in rows if row["degraded"]]
    failed_claims = [claim["claim"] for claim in study.get("claims", []) if not claim["holds"]]
    words = [] if study["finished"] else ["UNFINISHED"]
    words += [
        f"{len(some):,} of {len(rows):,} {noun} {word}"
        for some, word in ((failed, "FAILED"), (degraded, "DEGRADED"))
        if some
    ]
    flagged = Counter(word for row in rows for word in flags(row))
    words += [f"{count:,} of {len(rows):,} {noun} {word}" for word, count in flagged.items()]
    if unjudged := sum(map(is_unjudged, rows)):
        words.append(f"stability is not known for {unjudged:,} of {len(rows):,} {noun}")
    if failed_claims:
        words.append(f"{len(failed_claims)} of {len(study['claims'])} claims do NOT hold")
    reasons = [f"{_name(row)}: {_failure(row)}" for row in failed]
    reasons += [f"{_name(row)}: {reason}" for row in rows if row["ok"] for reason in flags(row).values()]
    reasons += [f"{_name(row)}: {row['degraded']}" for row in degraded] + failed_claims
    if rows and "stable_reason" not in rows[0]:
        reasons.insert(0, _OLDER_STUDY)
    if len(reasons) > _MAX_REASONS:
        reasons[_MAX_REASONS:] = [f"and {len(reasons) - _MAX_REASONS:,} more"]
    reasons += model_warnings(study)
    if not study["finished"]:
        reasons.insert(0, "the study is still going, or was stopped")
    if failed or not study["finished"] or any(map(is_unstable, rows)):
        return Verdict("failed", ", ".join(words), reasons)
    if words:
        return Verdict("warning", ", ".join(words), reasons)
    outcome = "are predicted to pass" if study["kind"] == "screen" else "completed, and no check failed"
    if study["kind"] in _NAMING_BY_KIND:
        outcome = "pass" + " (the scenario has no checks)" * (not study["checks"])
    headline = f"All {len(rows):,} {noun} {outcome}"
    if study["kind"] in _NAMING_BY_KIND and len(rows) == 1:
        one = "best set" if study["kind"] == "siting" else "contingency"
        headline = f"The {one} {outcome.replace('pass', 'passes', 1)}"
    return Verdict("warning" if model_warnings(study) else "clean", headline, reasons)


def _name(row: Row) -> str:
    keys = [key for key in _NAMING[1:-1] if row.get(key) not in (None, "")] or ["case"]
    keys += ["model"] * ("rank" in row)
    name = row.get("name", row.get("contingency"))
    return str(name) if name is not None else ", ".join(f"{key} {row[key]}" for key in keys)


def _failure(row: Row) -> str:
    checks = f"did not pass the check of {row.get('failed_checks') or row.get('unjudged_checks')}"
    return str(row.get("failure") or row.get("reason") or checks)


def _columns(naming: Sequence[str], rows: list[Row]) -> dict[str, str]:
    """What names a row comes first, then its outcome, then each prediction beside its measurement."""
    keys = dict.fromkeys(key for row in rows for key in row)
    columns = {key: key for key in (*naming, "gap", "ok", "status", "warning", "stable", "delay_margin_s")}
    columns |= {"worst_contingency": "worst contingency", "worst_value": "worst value"}
    labels = {metric: f"{name} ({unit})" for metric, (name, _, unit) in LABELS.items()}
    for metric, label in labels.items():
        measured = f"measured {label}" if f"predicted_{metric}" in keys else label
        columns |= {f"predicted_{metric}": f"predicted {label}", metric: measured}
    columns |= {f"noisy_{metric}": f"{label} with noise" for metric, label in labels.items()}
    return columns | {key: key for key in keys if key not in columns}


def _scenarios(folder: StudyFolder, study: Row) -> list[Section]:
    """A rollout's last stage is its target. A sweep's cases differ only as its settings say."""
    chosen = {"rollout": slice(-1, None), "sweep": slice(1)}.get(study["kind"], slice(None))
    rows = study["rows"][chosen]
    listing = "\n".join(
        f"# {_name(row)}\n{run.scenario_file.read_text(encoding='utf-8', errors='replace')}"
        for row in rows
        for run in _own_runs(folder, study["kind"], row)[:1]
    )
    return [Section("scenario", "Scenario", listing=listing)] if listing else []
