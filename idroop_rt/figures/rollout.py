"""The figures of a rollout and of a screen, drawn from the content of ``study.json``."""

from collections.abc import Mapping, Sequence
from math import nan
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from idroop_rt.figures.marks import mark_flagged, mark_limits, mark_margins, mark_missing
from idroop_rt.figures.style import COLOURS, FAILED, AxesChoice, Metrics, Panels, choose_metrics, literal, shortened
from idroop_rt.results.labels import label

Study = Mapping[str, Any]
Rows = Sequence[Mapping[str, Any]]

_MARGIN = "delay_margin_s"
_METRICS = ("nadir_hz", "rocof_hz_per_s", "peak_p_mw", "settling_s", "variance_hz2", _MARGIN)
_MAX_BUSES_NAMED = 40
_LONGEST_BUS_NAME = 16
_TICK_CHARACTERS = 36  # that fit side by side under a panel
_MEASURED, _PREDICTED, _NOISY, _WORST = COLOURS[:4]


def rollout_figure(study: Study, metrics: Metrics = None, ax: AxesChoice = None) -> Figure:
    rows, worst_metric = study["rows"], study.get("contingency_metric") or "nadir_hz"
    has_worst = _has(rows, "worst_value")
    available = [
        metric
        for metric in dict.fromkeys([*_METRICS, worst_metric])
        if _has(rows, metric, f"noisy_{metric}")
        or _is_predicted(rows, metric)
        or (has_worst and metric == worst_metric)
    ]
    names = choose_metrics(metrics, available)
    columns = 1 if len(names) in (1, 3) or len(study["buses"]) > 20 else 2
    panels = Panels(names, ax, columns=columns, width=10.0 if len(names) > 1 else 7.0, row_height=_height(names))
    orders = [[row for row in rows if row["order"] == number + 1] for number in range(len(study["orders"]))]
    look: dict[str, Any] = {"alpha": 1.0 if len(orders) == 1 else 0.5, "linewidth": 1.1, "markersize": 4}
    for metric, panel in panels:
        for own in orders:
            _plot(panel, own, _predicted_key(metric), ".-", color=_PREDICTED, label="predicted", **look)
            if metric != _MARGIN:
                _plot(panel, own, metric, "o", color=_MEASURED, label="measured", **look)
                _plot(panel, own, f"noisy_{metric}", "+", color=_NOISY, label="measured with noise", **look)
            if metric == worst_metric:
                _plot(panel, own, "worst_value", "v--", color=_WORST, label="worst contingency", **look)
        if metric == worst_metric:
            lost = [row["stage"] for row in rows if row.get("worst_contingency") and row["worst_value"] is None]
            mark_missing(panel, lost, "worst contingency has no value")
        points = [(row["stage"], row.get(metric), row) for row in rows]
        if metric == _MARGIN:
            mark_margins(panel, points, _PREDICTED)
            mark_flagged(panel, [(row["stage"], 0.0, {"stable": False}) for row in rows if row["stable"] is False])
        else:
            mark_flagged(panel, points)
            mark_missing(panel, [row["stage"] for row in rows if row["status"] != "completed"], "run did not complete")
            _mark_doubtful(panel, rows, metric)
        _finish_panel(panel, study, metric)
        for stage in {row["stage"] for row in rows if not row["ok"]}:
            text = "stage fails" + " in some order" * (len(orders) > 1)
            panel.axvspan(stage - 0.5, stage + 0.5, color=FAILED, alpha=0.08, linewidth=0, label=text)
    named = len(orders) == 1 and len(study["buses"]) <= _MAX_BUSES_NAMED
    panels.label_x("Bus changed at each stage" if named else "Stage")
    if named:
        ticks = ["base", *(literal(shortened(str(bus), _LONGEST_BUS_NAME)) for bus in study["orders"][0])]
        crowded = max(map(len, ticks[1:]), default=0) * len(ticks) > _TICK_CHARACTERS * (3 - columns)
        for panel in panels.axes:
            panel.set_xticks(range(len(ticks)), ticks, rotation=90 * crowded)
    return panels.finish(f"Rollout of {literal(study['scenario'])}")


def screen_figure(study: Study, metrics: Metrics = None, ax: AxesChoice = None) -> Figure:
    rows = study["rows"]
    available = [metric for metric in _METRICS if _is_predicted(rows, metric)]
    names = choose_metrics(metrics, available, [study["metric"]] if study["metric"] in available else available[:1])
    panels = Panels(names, ax, row_height=_height(names))
    stages = range(len(study["buses"]) + 1)
    unstable = [sum(row["stage"] == stage and not row["stable"] for row in rows) for stage in stages]
    for metric, panel in panels:
        key, failing = _predicted_key(metric), [row for row in rows if row["stable"] and not row["ok"]]
        _plot(panel, [row for row in rows if row["ok"]], key, "_", color=_MEASURED, markersize=14, label="a subset")
        _plot(panel, failing, key, "_", color=FAILED, markersize=14, label="a subset that fails")
        _mark_doubtful(panel, rows, metric)
        if metric == _MARGIN:
            mark_margins(panel, list({row["stage"]: (row["stage"], None, row) for row in _unlimited(rows)}.values()))
        if rows[0]["stable"] and metric == study["metric"]:
            worst = f"worst: {'buses ' + literal(shortened(rows[0]['buses'], 40)) if rows[0]['buses'] else 'base'}"
            _plot(panel, rows[:1], key, "o", color="black", fillstyle="none", markersize=10, label=worst)
        mark_missing(panel, [stage for stage in stages if unstable[stage]], "subsets not stable (number in brackets)")
        _finish_panel(panel, study, metric)
        panel.set_xticks(stages, [f"{stage}\n({n})" if n else str(stage) for stage, n in enumerate(unstable)])
    panels.label_x("Buses changed")
    title = f"{len(rows):,} subsets of {literal(study['scenario'])}, predicted"
    return panels.finish(f"{title}: {sum(not row['ok'] for row in rows):,} do not pass")


def _height(names: Sequence[str]) -> float:
    return 2.4 if len(names) > 2 else 3.8


def _predicted_key(metric: str) -> str:
    return metric if metric == _MARGIN else f"predicted_{metric}"


def _has(rows: Rows, *keys: str) -> bool:
    return any(row.get(key) is not None for row in rows for key in keys)


def _unlimited(rows: Rows) -> Rows:
    return [row for row in rows if row.get("tolerates_any_delay")]


def _is_predicted(rows: Rows, metric: str) -> bool:
    return _has(rows, _predicted_key(metric)) or (metric == _MARGIN and bool(_unlimited(rows)))


def _plot(panel: Axes, rows: Rows, key: str, style: str, **look: Any) -> None:
    if _has(rows, key):
        values = [nan if row.get(key) is None else row[key] for row in rows]
        panel.plot([row["stage"] for row in rows], values, style, **look)


def _mark_doubtful(panel: Axes, rows: Rows, metric: str) -> None:
    doubtful = [row for row in rows if row.get("caveat") and metric != _MARGIN]
    look: dict[str, Any] = {"color": "black", "fillstyle": "none", "markersize": 7, "markeredgewidth": 0.8}
    _plot(panel, doubtful, _predicted_key(metric), "D", label="prediction does not apply", **look)


def _finish_panel(panel: Axes, study: Study, metric: str) -> None:
    panel.set_ylabel(label(metric))
    panel.set_xlim(-0.5, len(study["buses"]) + 0.5)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    mark_limits(panel, study["checks"], metric)
    if metric == _MARGIN:
        panel.update_datalim([(0, 0)])
        if not any(row.get(_MARGIN) for row in study["rows"]):  # there is no number to give the axis a scale
            panel.set(ylim=(-0.1, 1), yticks=[0])
