"""A tuning's choices: the nadir against the peak power, each with its delay margin."""

from collections.abc import Mapping, Sequence
from math import inf
from typing import Any

from matplotlib.figure import Figure

from idroop_rt.figures.style import AxesChoice, Panels, line_style, literal, marker
from idroop_rt.results.labels import label

Row = Mapping[str, Any]

_MARGIN_CLASSES_S = (inf, 1.0, 0.5, 0.2, 0.1, 0.05, 0.0)


def trade_off_figure(rows: Sequence[Row], nominal_hz: float, name: str, ax: AxesChoice = None) -> Figure:
    panels = Panels(["trade_off"], ax, width=7.0, row_height=4.0)
    (panel,), choices = panels.axes, [row for row in rows if row["gains"] == "trade-off"]
    after = next(row for row in rows if row["gains"] == "after")
    metric = "zenith_hz" if after["zenith_hz"] - nominal_hz > nominal_hz - after["nadir_hz"] else "nadir_hz"
    classes = sorted({_margin_class_s(row) for row in choices})
    for index, margin_s in enumerate(classes):
        own = [row for row in choices if _margin_class_s(row) == margin_s]
        xs, ys = [row["peak_p_mw"] for row in own], [row[metric] for row in own]
        panel.plot(xs, ys, marker(index), color=line_style(index)["color"], label=_class_name(margin_s))
    look: dict[str, Any] = {"color": "black", "fillstyle": "none", "markersize": 13, "label": "chosen"}
    panel.plot(after["peak_p_mw"], after[metric], "o", **look)
    panel.set(xlabel=label("peak_p_mw"), ylabel=label(metric))
    return panels.finish(f"The trade-off of {literal(name)}")


def _margin_class_s(row: Row) -> float:
    margin_s = inf if row["tolerates_any_delay"] else row["delay_margin_s"] or 0.0
    return next(least_s for least_s in _MARGIN_CLASSES_S if margin_s >= least_s)


def _class_name(least_s: float) -> str:
    if least_s == inf:
        return "any delay"
    return f"margin ≥ {least_s:g} s" if least_s else f"margin < {_MARGIN_CLASSES_S[-2]:g} s"
