"""What a study was asked to find, in words for its verdict: the best buses, the worst event, the first good stage."""

from dataclasses import replace

from idroop_rt.report.content import Row, Verdict
from idroop_rt.results.labels import best_and_runner_up, first_pass
from idroop_rt.studies.judging import STILL_FALLING
from idroop_rt.studies.siting.study import failures_elsewhere


def with_findings(verdict: Verdict, study: Row) -> Verdict:
    find = {"rollout": _of_rollout, "siting": _of_siting, "contingencies": _of_contingencies}.get(study["kind"])
    if not (find and study["rows"]):
        return verdict
    findings, doubts = find(study), []
    if not study.get("models_agree", True):
        doubts.append("the best buses depend on the grid model")
    if study["kind"] == "siting":
        doubts += failures_elsewhere(study["rows"])
    judged = [row for row in [*study["rows"], *study.get("contingency_rows", [])] if row.get("rank", 1) == 1]
    if any(STILL_FALLING in (row.get("warning") or "") for row in judged):
        doubts.append(f"in some cases, {STILL_FALLING}")
    if skipped := study.get("skipped"):
        doubts.append(f"{len(skipped):,} of the trips could not be judged")
    level = "warning" if doubts and verdict.level == "clean" else verdict.level
    return replace(verdict, level=level, reasons=[*findings, *doubts, *verdict.reasons])


def _of_rollout(study: Row) -> list[str]:
    rows = study["rows"]
    baseline_fails = any(row["stage"] == 0 and not row["ok"] for row in rows)
    return [f"first pass: {first_pass(rows, len(study['orders']) > 1)}"] * baseline_fails


def _of_siting(study: Row) -> list[str]:
    metric = study["metric"]
    return [
        f"best by {metric} in the {it['model']} model: {best_and_runner_up(it, metric)}" for it in study["rankings"]
    ]


def _of_contingencies(study: Row) -> list[str]:
    return [f"worst by {study['metric']}: {study['worst']}"]
