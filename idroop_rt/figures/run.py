"""One run's frequencies, inverter powers and recorded voltages."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from idroop_rt.figures.style import line_style, literal, new_figure, shortened
from idroop_rt.results.checks import failed_metrics
from idroop_rt.results.flags import with_flags
from idroop_rt.results.result import Result, trace_of
from idroop_rt.results.thinning import thinned
from idroop_rt.results.trace import FREQUENCY, POWER, VOLTAGE

_MAX_IN_LEGEND = 14
_MAX_EVENT_MARKS = 50
_LONGEST_BUS_NAME = 16
_LONGEST_SCENARIO_NAME = 40
_OTHER_BUS: dict[str, Any] = {"color": "0.7", "linewidth": 0.7, "zorder": 1}
AXIS_LABELS = {FREQUENCY: "Frequency (Hz)", POWER: "Inverter power (MW)"}


def run_figure(result: Result) -> Figure:
    voltages = trace_of(result).named(VOLTAGE)
    figure, panels = new_figure(2 + bool(voltages), sharex=True)
    styles: dict[str, int] = {}
    for panel, prefix in zip(panels, AXIS_LABELS, strict=False):
        plot_buses(panel, result, prefix, styles)
    if voltages:
        _plot_voltages(panels[-1], result, voltages, styles)
    for t_s in sorted({event["t_s"] for event in result.events() if "origin" in event})[:_MAX_EVENT_MARKS]:
        for panel in panels:
            panel.axvline(t_s, color="0.6", linewidth=0.7, linestyle=":", zorder=0)
    panels[-1].set_xlabel("Time (s)")
    summary = result.summary
    outcome = with_flags(result.status, summary) + ", degraded" * bool(summary["degraded"])
    outcome += ", check failed" * bool(failed_metrics(summary["checks"]))
    figure.suptitle(literal(f"{shortened(summary['scenario'], _LONGEST_SCENARIO_NAME)}: {outcome}"), wrap=True)
    add_bus_legend(figure, styles)
    return figure


def plot_buses(panel: Axes, result: Result, prefix: str, styles: dict[str, int]) -> None:
    """One line for each bus. ``styles`` keeps a bus's colour the same from panel to panel."""
    trace = trace_of(result)
    columns = trace.named(prefix)
    t_s, values = thinned(trace, columns, result.summary["steps"])
    for index, column in enumerate(columns):
        style = line_style(styles.setdefault(column.removeprefix(prefix), len(styles)))
        panel.plot(t_s[:, index], values[:, index], **style)
    panel.set_ylabel(AXIS_LABELS[prefix])


def _plot_voltages(panel: Axes, result: Result, columns: list[str], styles: dict[str, int]) -> None:
    """If the buses that only this panel has would overfill the legend, they are grey."""
    buses = [column.removeprefix(VOLTAGE) for column in columns]
    fits = len({*styles, *buses}) <= _MAX_IN_LEGEND
    t_s, values = thinned(trace_of(result), columns, result.summary["steps"])
    for index, bus in enumerate(buses):
        style = line_style(styles.setdefault(bus, len(styles))) if fits or bus in styles else _OTHER_BUS
        panel.plot(t_s[:, index], values[:, index], **style)
    panel.set_ylabel("Voltage (per unit)")


def add_bus_legend(figure: Figure, styles: dict[str, int]) -> None:
    if 0 < len(styles) <= _MAX_IN_LEGEND:
        lines = [Line2D([], [], **line_style(index)) for index in styles.values()]
        labels = [literal(shortened(bus, _LONGEST_BUS_NAME)) for bus in styles]
        figure.legend(lines, labels, title="Bus", loc="outside right center", frameon=False)
