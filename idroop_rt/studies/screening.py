"""Every subset of a rollout's buses, by analysis alone."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

from threadpoolctl import threadpool_limits

from idroop_rt.errors import InputError
from idroop_rt.results.summary import judge
from idroop_rt.studies.fleets import RESPONSE_METRICS, Fleets, badness, describe_failures
from idroop_rt.studies.folder import StudyFolder

MOST_BUSES_SCREENED = 12


def require_screenable(fleets: Fleets, metric: str) -> None:
    if len(fleets.buses) > MOST_BUSES_SCREENED:
        raise InputError(
            f"--screen: {len(fleets.buses)} buses change, and the limit is {MOST_BUSES_SCREENED} "
            f"({2**MOST_BUSES_SCREENED:,} subsets); sample them with --random instead"
        )
    if metric == "settling_s":
        raise InputError("--screen: settling_s is only measured, never predicted; choose another metric")
    if reasons := fleets.not_analysable():
        raise InputError(f"--screen: {reasons[0]}; run the stages with --random instead")


def screen(fleets: Fleets, metric: str, folder: StudyFolder, progress: Callable[[float, str], None]) -> dict[str, Any]:
    predicted = [*RESPONSE_METRICS, "zenith_hz"] * fleets.has_steps + ["variance_hz2"] * fleets.has_noise
    checks = [check for check in fleets.target.check if check.metric in predicted]
    subsets = [subset for size in range(len(fleets.buses) + 1) for subset in combinations(fleets.buses, size)]
    rows, ranks = [], []
    with threadpool_limits(1):
        for subset in subsets:
            prediction = fleets.predict(frozenset(subset))
            row = fleets.predicted_row(prediction, with_margin=metric == "delay_margin_s")
            if prediction.stable is None:
                raise InputError(f"--screen: {prediction.notes[0]}; run the stages with --random instead")
            verdicts = [judge(check, {check.metric: fleets.figure(prediction, check.metric)}) for check in checks]
            failed = describe_failures(verdicts)
            failure = (failed or None) if prediction.stable else "it is not stable"
            names = ",".join(map(str, subset))
            rows.append({"buses": names, "stage": len(subset), **row, "ok": failure is None, "failure": failure})
            # Unstable fleets are the worst, and the smallest of them points most plainly at the cause.
            ranks.append((bool(prediction.stable), -badness(metric, fleets.figure(prediction, metric)), len(subset)))
            progress(len(rows) / len(subsets), f"{len(rows)} of {len(subsets)} subsets")
    worst_first = sorted(range(len(rows)), key=ranks.__getitem__)
    details = fleets.details()
    details["notes"] += [
        f"the check on {check.metric} was not judged: there is no prediction of it"
        for check in fleets.target.check
        if check not in checks
    ]
    if checks and fleets.has_noise and fleets.has_steps:
        details["notes"].append("the checks see the steps and the noise apart; a run has both, and may fail sooner")
    return folder.write(
        "screen",
        [rows[index] for index in worst_first],
        **details,
        metric=metric,
        ok=all(row["ok"] for row in rows),
        worst=list(subsets[worst_first[0]]),
    )
