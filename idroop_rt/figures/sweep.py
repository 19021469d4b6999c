"""A sweep's metrics against its first varied key."""

from collections import defaultdict
from collections.abc import Mapping
from statistics import fmean
from typing import Any

from matplotlib.figure import Figure

from idroop_rt.figures.marks import mark_failed, mark_flagged, mark_limits, mark_missing
from idroop_rt.figures.style import AxesChoice, Metrics, Panels, choose_metrics, line_style, literal, marker, shortened
from idroop_rt.results.flags import is_unstable
from idroop_rt.results.labels import label

_METRICS = ("nadir_hz", "rocof_hz_per_s", "final_hz", "settling_s", "variance_hz2", "peak_p_mw")
_MAX_LINES = 14
_LOG_RATIO = 50


def sweep_figure(study: Mapping[str, Any], metrics: Metrics = None, ax: AxesChoice = None) -> Figure:
    """A line for each combination of the other keys: the mean over the seeds, with a bar for their range."""
    varied = {key: values for key, values in study["vary"].items() if len(values) > 1} or {"seed": study["seeds"]}
    across, *others = varied
    values, rows = varied[across], study["rows"]
    numeric = all(type(value) in (int, float) for value in values)
    places = {repr(value): value if numeric else index for index, value in enumerate(values)}
    lines: dict[str, dict[float, list[dict[str, Any]]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        name = ", ".join(str(row[key]) if key == "controller" else f"{key} = {row[key]}" for key in others)
        lines[name][places[repr(row[across])]].append(row)
    available = [metric for metric in _METRICS if any(row[metric] is not None for row in rows)]
    panels = Panels(choose_metrics(metrics, available), ax, columns=3, width=11.0)
    panels.label_x(literal(across))
    for metric, panel in panels:
        for index, (name, points) in enumerate(list(lines.items())[:_MAX_LINES]):
            xs, style = sorted(points), line_style(index)
            if not numeric:
                style["linestyle"] = "none"
            ys = [[row[metric] for row in points[x] if row[metric] is not None] or [float("nan")] for x in xs]
            panel.plot(xs, list(map(fmean, ys)), marker=marker(index), markersize=4, label=literal(name), **style)
            panel.vlines(xs, list(map(min, ys)), list(map(max, ys)), color=style["color"], alpha=0.5)
        drawn = [row for points in list(lines.values())[:_MAX_LINES] for own in points.values() for row in own]
        cases = [(places[repr(row[across])], row[metric], row) for row in drawn]
        mark_failed(panel, cases)
        mark_flagged(panel, cases)
        mark_missing(panel, [x for x, _, row in cases if row["status"] != "completed"], "did not complete")
        mark_limits(panel, study.get("checks", []), metric)
        panel.set_ylabel(label(metric))
        if not numeric:
            panel.set_xticks(
                range(len(values)), [literal(shortened(str(value), 28)) for value in values], rotation=20, ha="right"
            )
        elif across != "seed" and min(values) > 0 and max(values) >= _LOG_RATIO * min(values):
            panel.set_xscale("log")
    title = [f"{literal(study['scenario'])}: {len(rows)} cases"]
    if len(study["seeds"]) > 1 and across != "seed":
        title.append(f"mean and range of {len(study['seeds'])} seeds")
    if missing := sum(row["status"] != "completed" for row in rows):
        title.append(f"{missing} did not complete")
    if unstable := sum(map(is_unstable, rows)):
        title.append(f"{unstable} NOT STABLE")
    if len(lines) > _MAX_LINES:
        title.append(f"the first {_MAX_LINES} of {len(lines)} lines")
    return panels.finish("; ".join(title))
