"""A tuning's choices: the nadir against the peak power, each with its delay margin."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import inf
from typing import Any

from matplotlib.figure import Figure

from idroop_rt.figures.style import COLOURS, AxesChoice, Panels, line_style, literal, marker
from idroop_rt.results.labels import label

Row = Mapping[str, Any]

_MARGIN_CLASSES_S = (0.05, 0.1, 0.2, 0.5)


def trade_off_figure(rows: Sequence[Row], nominal_hz: float, name: str, ax: AxesChoice = None) -> Figure:
    panels = Panels(["trade_off"], ax, width=7.0, row_height=4.0)
    (panel,), choices = panels.axes, [row for row in rows if row["gains"] == "trade-off"]
    after = next(row for row in rows if row["gains"] == "after")
    metric = "zenith_hz" if after["zenith_hz"] - nominal_hz > nominal_hz - after["nadir_hz"] else "nadir_hz"
    for index, (text, own) in enumerate(_by_margin(choices).items()):
        xs, ys = [row["peak_p_mw"] for row in own], [row[metric] for row in own]
        panel.plot(xs, ys, marker(index), color=line_style(index)["color"], label=text)
    look: dict[str, Any] = {"color": "black", "fillstyle": "none", "markersize": 13, "label": "chosen"}
    panel.plot(after["peak_p_mw"], after[metric], "o", **look)
    panel.set(xlabel=label("peak_p_mw"), ylabel=label(metric))
    return panels.finish(f"The trade-off of {literal(name)}")


def _by_margin(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """Each margin by itself if there are colours enough, and otherwise in classes."""
    margins_s = [inf if row["tolerates_any_delay"] else row["delay_margin_s"] or 0.0 for row in rows]
    groups, is_exact = defaultdict(list), len(set(margins_s)) < len(COLOURS)
    for margin_s, row in sorted(zip(margins_s, rows, strict=True), key=lambda pair: pair[0]):
        groups[_margin_name(margin_s, is_exact)].append(row)
    return groups


def _margin_name(margin_s: float, is_exact: bool) -> str:
    if margin_s == inf:
        return "any delay"
    if is_exact:
        return f"margin {margin_s:g} s" if margin_s else "margin under one step"
    least_s = max((least_s for least_s in _MARGIN_CLASSES_S if margin_s >= least_s), default=None)
    return f"margin ≥ {least_s:g} s" if least_s else f"margin < {_MARGIN_CLASSES_S[0]:g} s"
