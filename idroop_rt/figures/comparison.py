"""Several runs overlaid."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from idroop_rt.common.arrays import Floats
from idroop_rt.errors import some
from idroop_rt.figures.marks import mark_limits
from idroop_rt.figures.style import AxesChoice, Metrics, Panels, choose_metrics, compared_style, literal, shortened
from idroop_rt.results.flags import row_status

Rows = Sequence[Mapping[str, Any]]

# In the order of the curves' columns: each panel's name, its title, and the key of the bus that it draws.
_PANELS = {
    "mean_f_hz": ("Mean of the machines", None),
    "nadir_hz": ("The machine that falls lowest", "nadir_bus"),
    "peak_p_mw": ("The inverter with the highest peak", "peak_p_bus"),
}
_BAND = "; shaded, the range of all inverters"
_LONGEST_NAME = 60


def comparison_figure(
    rows: Rows, curves: Sequence[Floats], metrics: Metrics = None, ax: AxesChoice = None, *, checks: Rows = ()
) -> Figure:
    """``curves`` holds each row's times and values: 2 × points × columns."""
    has_power = any(row["peak_p_bus"] is not None for row in rows)
    names = choose_metrics(metrics, [name for name in _PANELS if has_power or name != "peak_p_mw"])
    panels = Panels(names, ax, row_height=(2.3 if len(names) > 1 else 3.8) + len(rows) / 25)
    mixed = len({row["f_nominal_hz"] for row in rows}) > 1
    for name, panel in panels:
        (title, bus_key), is_power = _PANELS[name], name == "peak_p_mw"
        offsets = [row["f_nominal_hz"] if mixed and not is_power else 0.0 for row in rows]
        _plot_curves(panel, rows, curves, list(_PANELS).index(name), offsets)
        if not any(offsets):
            _mark_limits_in_view(panel, checks, name)
        if bus_key:
            title += _name_buses(panel, rows, bus_key, beside=panels.is_own)
        panel.set_title(title + _BAND * bool(panel.collections), loc="left", fontsize="medium", wrap=True)
        panel.set_ylabel("Power (MW)" if is_power else "Deviation (Hz)" if mixed else "Frequency (Hz)")
    panels.label_x("Time (s)")
    labels = [literal(shortened(row["name"], _LONGEST_NAME)) for row in rows]
    if len(set(labels)) < len(labels):  # shortening made two alike
        labels = [f"{label} #{number}" for number, label in enumerate(labels, 1)]
    entries = {label: Line2D([], [], **compared_style(index)) for index, label in enumerate(labels)}
    if problems := _problems(rows, labels):
        panels.warn(problems)
    return panels.finish(entries=entries | {f"{name} ": line for name, line in panels.labelled().items()})


def _plot_curves(panel: Axes, rows: Rows, curves: Sequence[Floats], column: int, offsets: Sequence[float]) -> None:
    in_scale = [np.empty(0)]
    for index, (row, (t_s, values)) in enumerate(zip(rows, curves, strict=True)):
        shown, style = values[:, column] - offsets[index], compared_style(index)
        if row["status"] == "diverged":
            style |= {"alpha": 0.45, "zorder": 1}
        else:
            in_scale.append(shown)
        panel.plot(t_s[:, column], shown, **style)
        if column == 2 and values.shape[1] > 3 and len(values):
            _shade_range(panel, t_s[:, 3:], values[:, 3:], style["color"])
            in_scale += [] if row["status"] == "diverged" else [values[:, 3:].ravel()]
        if row["status"] != "completed":
            panel.plot(t_s[-1:, column], shown[-1:], "x", color=style["color"])
    # A run that diverges would flatten the others.
    scale = np.concatenate(in_scale)
    if scale.size and (span := np.ptp(scale)):
        panel.set_ylim(scale.min() - 0.06 * span, scale.max() + 0.06 * span)


def _mark_limits_in_view(panel: Axes, checks: Rows, metric: str) -> None:
    limits = [it[key] for it in checks for key in ("min", "max") if it["metric"] == metric and it[key] is not None]
    mark_limits(panel, checks, metric)
    low, high = panel.get_ylim()
    room = 0.06 * (high - low)
    panel.set_ylim(min([low, *(it - room for it in limits)]), max([high, *(it + room for it in limits)]))


def _shade_range(panel: Axes, t_s: Floats, p_mw: Floats, colour: str) -> None:
    times_s = np.unique(t_s)
    lowest, highest = (np.interp(times_s, t_s[:, column], p_mw[:, column]) for column in range(2))
    panel.fill_between(times_s, lowest, highest, color=colour, alpha=0.25, linewidth=0, zorder=0)


def _name_buses(panel: Axes, rows: Rows, key: str, *, beside: bool) -> str:
    """Return what the title must add. Buses that differ from run to run go beside the panel, if it is ours."""
    named = {index: shortened(str(row[key]), 16) for index, row in enumerate(rows) if row[key] is not None}
    if len(set(named.values())) == 1:
        return literal(f" (bus {next(iter(named.values()))})")
    if not beside:
        return literal(f" (buses {', '.join(named.get(index, 'none') for index in range(len(rows)))})")
    if named:
        lines = [Line2D([], [], **compared_style(index)) for index in named]
        place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": 1 + len(named) // 15}
        panel.legend(lines, [literal(f"bus {bus}") for bus in named.values()], frameon=False, fontsize="small", **place)
    return ""


def _problems(rows: Rows, labels: Sequence[str]) -> str:
    """One line for each kind of outcome, with the runs that have it."""
    names: dict[str, list[str]] = {}
    for row, label in zip(rows, labels, strict=True):
        if (status := row_status(row)) != "completed":
            names.setdefault(status.removeprefix("completed, ").lower(), []).append(label)
    return "\n".join(f"{some(own)}: {status}" for status, own in names.items())
