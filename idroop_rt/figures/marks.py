"""The marks that mean the same in every figure: limits, failed cases, and margins that are not numbers."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes

from idroop_rt.figures.style import COLOURS, FAILED
from idroop_rt.results.flags import is_unstable, margin_text

Row = Mapping[str, Any]
Points = Sequence[tuple[float, float | None, Row]]
"""Each point is its x, its y and its row."""

_EDGE = 0.06


def mark_limits(panel: Axes, checks: Iterable[Row], metric: str, *, vertical: bool = False) -> None:
    """A dashed line at each ``min`` and ``max`` of the checks on ``metric``."""
    draw = panel.axvline if vertical else panel.axhline
    for check in checks:
        for limit in (check.get("min"), check.get("max")):
            if check["metric"] == metric and limit is not None:
                draw(limit, color=FAILED, linestyle="--", linewidth=1.0, label="limit", zorder=1.5)


def mark_failed(panel: Axes, points: Points, *, label: str = "fails") -> None:
    """A ring around each point whose row is not ``ok``."""
    failed = [(x, y) for x, y, row in points if y is not None and not row["ok"]]
    _mark(panel, failed, "o", color=FAILED, fillstyle="none", markersize=10, label=label)


def mark_flagged(panel: Axes, points: Points) -> None:
    """A square around each point that saturates, and a cross on each that is not stable."""
    saturated = [(x, y) for x, y, row in points if y is not None and row.get("saturated_steps")]
    unstable = [(x, y) for x, y, row in points if y is not None and is_unstable(row)]
    _mark(panel, saturated, "s", color="0.4", fillstyle="none", markersize=12, label="an inverter saturates")
    _mark(panel, unstable, "x", color=FAILED, markersize=9, markeredgewidth=1.8, label="not stable")


def mark_missing(panel: Axes, xs: Sequence[float], label: str) -> None:
    """Cases that have no value, along the lower edge."""
    _mark_edge(panel, xs, "X", top=False, color=FAILED, label=label)


def mark_margins(panel: Axes, points: Points, colour: str = COLOURS[0]) -> None:
    """A delay margin of "any" goes along the upper edge. Call it after the numbers are drawn."""
    unlimited = [x for x, _, row in points if margin_text(row) == "any"]
    _mark_edge(panel, unlimited, "^", top=True, color=colour, label="tolerates any delay")
    for x in unlimited if len(unlimited) <= 12 else ():
        look: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "top", "fontsize": "small"}
        panel.annotate("any", (x, 1 - _EDGE), (0, -5), xycoords=panel.get_xaxis_transform(), **look)


def _mark(panel: Axes, points: Sequence[tuple[float, float]], shape: str, **look: Any) -> None:
    if points:
        panel.plot(*zip(*points, strict=True), shape, zorder=3, **look)


def _mark_edge(panel: Axes, xs: Sequence[float], shape: str, *, top: bool, **look: Any) -> None:
    if xs:
        panel.set_ymargin(0.25)  # keeps the values clear of the marks
        height = 1 - _EDGE if top else _EDGE
        panel.plot(xs, [height] * len(xs), shape, transform=panel.get_xaxis_transform(), **look)
