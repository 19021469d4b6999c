"""One run's frequencies, inverter powers and recorded voltages."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from idroop_rt.common.arrays import Floats
from idroop_rt.figures.marks import mark_limits
from idroop_rt.figures.style import AxesChoice, Metrics, Panels, choose_metrics, line_style, literal, shortened
from idroop_rt.results.checks import failed_metrics
from idroop_rt.results.flags import with_flags
from idroop_rt.results.result import Result, trace_of
from idroop_rt.results.thinning import thinned
from idroop_rt.results.trace import FREQUENCY, POWER, VOLTAGE

_MAX_NAMED = 14
_MAX_EVENT_MARKS = 50
_LONGEST_BUS_NAME = 16
_LONGEST_SCENARIO_NAME = 40
_OTHER_BUS: dict[str, Any] = {"color": "0.75", "linewidth": 0.7, "zorder": 1}
_AXIS_LABELS = {FREQUENCY: "Frequency (Hz)", POWER: "Inverter power (MW)", VOLTAGE: "Voltage (per unit)"}
_CHECKED = {FREQUENCY: ("nadir_hz", "zenith_hz"), POWER: ("peak_p_mw",)}


def run_figure(result: Result, signals: Metrics = None, ax: AxesChoice = None) -> Figure:
    summary = result.summary
    prefixes = {prefix.rstrip("_"): prefix for prefix in _AXIS_LABELS if trace_of(result).named(prefix)}
    names = choose_metrics(signals, list(prefixes))
    panels = Panels(names, ax, row_height=2.8 if len(names) > 1 else 4.0)
    entries = plot_buses([(panel, result, prefixes[name]) for name, panel in panels])
    event_times_s = sorted({event["t_s"] for event in result.events() if "origin" in event})[:_MAX_EVENT_MARKS]
    for name, panel in panels:
        for metric in _CHECKED.get(prefixes[name], ()):
            mark_limits(panel, _checks_to_draw(result, metric, panel), metric)
        for t_s in event_times_s:
            panel.axvline(t_s, color="0.5", linewidth=0.8, linestyle=":", zorder=0, label="event")
    entries |= panels.labelled()
    panels.label_x("Time (s)")
    outcome = with_flags(result.status, summary) + ", degraded" * bool(summary["degraded"])
    outcome += ", check failed" * bool(failed_metrics(summary["checks"]))
    if outcome != "completed" and not panels.is_own:
        panels.warn(outcome)
    return panels.finish(literal(f"{shortened(summary['scenario'], _LONGEST_SCENARIO_NAME)}: {outcome}"), entries)


def _checks_to_draw(result: Result, metric: str, panel: Axes) -> list[dict[str, Any]]:
    """The peak is a magnitude, so its limit holds in both directions."""
    checks: list[dict[str, Any]] = [dict(check) for check in result.summary["checks"] if check["metric"] == metric]
    if metric == "peak_p_mw" and -panel.dataLim.y0 > 0.5 * panel.dataLim.y1:
        checks += [{"metric": metric, "max": -check["max"]} for check in checks if check["max"] is not None]
    return checks


def plot_buses(wanted: Iterable[tuple[Axes, Result, str]]) -> dict[str, Artist]:
    """On each panel, a line for each of a run's columns with a prefix. Returns the legend's entries.

    A bus looks the same in every panel. Of too many buses, those that swing furthest are named and the rest are grey.
    """
    drawn: list[tuple[Axes, dict[str, tuple[Floats, Floats]]]] = []
    for panel, result, prefix in wanted:
        columns = trace_of(result).named(prefix)
        t_s, values = thinned(trace_of(result), columns, result.summary["steps"])
        drawn.append((panel, {it.removeprefix(prefix): (t_s[:, n], values[:, n]) for n, it in enumerate(columns)}))
        panel.set_ylabel(_AXIS_LABELS[prefix])
    buses = named = list(dict.fromkeys(bus for _, curves in drawn for bus in curves))
    if len(buses) > _MAX_NAMED:
        rankings = [sorted(curves, key=lambda bus: -_swing(curves[bus][1])) for _, curves in drawn]
        places = {bus: min(order.index(bus) for order in rankings if bus in order) for bus in buses}
        named = sorted(sorted(buses, key=places.__getitem__)[: _MAX_NAMED // 2], key=buses.index)
    styles = {bus: line_style(index) for index, bus in enumerate(named)}
    for panel, curves in drawn:
        for bus, curve in curves.items():
            panel.plot(*curve, **styles.get(bus, _OTHER_BUS))
    labels = [literal(f"bus {shortened(bus, _LONGEST_BUS_NAME)}") for bus in named]
    if len(set(labels)) < len(labels):  # shortening made two alike
        labels = [literal(f"bus {bus}") for bus in named]
    entries: dict[str, Artist] = {it: Line2D([], [], **styles[bus]) for it, bus in zip(labels, named, strict=True)}
    if others := len(buses) - len(named):
        entries[f"{others:,} others"] = Line2D([], [], **_OTHER_BUS)
    return entries


def _swing(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.ptp(finite)) if finite.size else 0.0
