"""The figures of the studies that rank named cases: siting and contingencies."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idroop_rt.figures.marks import mark_failed, mark_flagged, mark_limits
from idroop_rt.figures.style import (
    FAILED,
    AxesChoice,
    Metrics,
    Panels,
    choose_metrics,
    line_style,
    literal,
    marker,
    shortened,
)
from idroop_rt.results.flags import margin_text
from idroop_rt.results.labels import LABELS, label

Study = Mapping[str, Any]
Row = Mapping[str, Any]

_MAX_SETS = 10
_MAX_CONTINGENCIES = 15
_LEADERS = 3
_LONGEST_NAME = 36


def siting_figure(study: Study, metrics: Metrics = None, ax: AxesChoice = None) -> Figure:
    """With several models, a panel for each, since their values may lie far apart."""
    rows, metric = study["rows"], study["metric"]
    models = {
        it["model"]: {row["buses"]: row for row in rows if row["model"] == it["model"]} for it in study["rankings"]
    }
    baselines = {it["model"]: it["baseline"] for it in study["rankings"]}
    shown = _MAX_SETS if len(models) == 1 else _LEADERS
    names = list(dict.fromkeys(name for ranked in models.values() for name in list(ranked)[:shown]))
    wanted = choose_metrics(metrics, _available(rows, metric), [metric])
    cells = [(it, model) for it in wanted for model in models]
    columns = len(models) if len(models) > 1 else min(len(cells), 3)
    panels = _panels([it if len(models) == 1 else f"{it} in {model}" for it, model in cells], ax, names, columns)
    for (key, model), panel in zip(cells, panels.axes, strict=True):
        ranked = [models[model].get(name) for name in names]
        _draw(panel, names, ranked, key, study["checks"], list(models).index(model))
        # The axis may span very little, so say what the inverters gain at all.
        none = baselines[model] if key == metric else None
        words = [model] * (len(models) > 1) + (
            [] if none is None else [f"{none:.5g} {LABELS[key].unit} with no such inverter"]
        )
        panel.set_title("\n".join(words), loc="left", fontsize="medium")
        if len(models) > 1:
            for place, row in enumerate(ranked):
                if row and row.get(key) is not None:
                    _write(
                        panel,
                        f"{row['rank']} of {len(models[model])}",
                        (row[key], place),
                        (0, 7),
                        ha="center",
                        va="bottom",
                    )
    _label_names(panels, "Buses", columns)
    title = f"The best {study['count']} of {len(study['candidates'])} buses in {literal(study['scenario'])}"
    return panels.finish(f"{title}, by {'an exhaustive' if study['search'] == 'exhaustive' else 'a greedy'} search")


def contingencies_figure(study: Study, metrics: Metrics = None, ax: AxesChoice = None) -> Figure:
    rows, metric = study["rows"][:_MAX_CONTINGENCIES], study["metric"]
    names, wanted = [row["contingency"] for row in rows], choose_metrics(metrics, _available(rows, metric), [metric])
    panels = _panels(wanted, ax, names, 3)
    for key, panel in panels:
        _draw(panel, names, rows, key, study["checks"], 0)
    _label_names(panels, "Contingency", 3)
    count = len(study["rows"])
    which = f"The worst {len(rows)} of {count:,}" if len(rows) < count else "The"
    return panels.finish(f"{which} contingencies of {literal(study['scenario'])}")


def _available(rows: Sequence[Row], metric: str) -> list[str]:
    """The study's own metric can always be drawn, since a case without a value is named with the reason."""
    return [key for key in LABELS if key == metric or any(row.get(key) is not None for row in rows)]


def _panels(titles: Sequence[str], ax: AxesChoice, names: Sequence[str], columns: int) -> Panels:
    width = min(12.0, 4.5 + 2.5 * min(columns, len(titles)))
    height = 1.3 + 0.32 * len(names)
    return Panels(titles, ax, columns=columns, width=width, row_height=height, sharex=False, sharey=True)


def _label_names(panels: Panels, text: str, columns: int) -> None:
    for panel in panels.axes[:: columns if panels.is_own else len(panels.axes)]:
        panel.set_ylabel(text)


def _draw(
    panel: Axes, names: Sequence[str], rows: Sequence[Row | None], metric: str, checks: Sequence[Row], series: int
) -> None:
    """A line of the panel for each name. A row of None was not judged."""
    points = [(row[metric], place, row) for place, row in enumerate(rows) if row and row.get(metric) is not None]
    xs, ys = [x for x, _, _ in points], [y for _, y, _ in points]
    panel.plot(xs, ys, marker(series), color=line_style(series)["color"], markersize=6)
    mark_failed(panel, points)
    mark_flagged(panel, points)
    mark_limits(panel, checks, metric, vertical=True)
    for place, row in enumerate(rows):
        if row is None or row.get(metric) is None:
            colour = FAILED if row and not row["ok"] else "0.3"
            where = panel.get_yaxis_transform()
            _write(panel, _why_missing(row, metric), (0, place), (4, 0), xycoords=where, va="center", color=colour)
    panel.set_yticks(range(len(names)), [literal(shortened(name, _LONGEST_NAME)) for name in names])
    panel.set(ylim=(len(names) - 0.4, -0.8), xlabel=label(metric))
    panel.set_xmargin(0.15)
    panel.ticklabel_format(axis="x", useOffset=False)
    panel.locator_params(axis="x", nbins=4)


def _why_missing(row: Row | None, metric: str) -> str:
    if row is None:
        return "not judged"
    if metric == "delay_margin_s" and (text := margin_text(row)):
        return str(text)
    return "no value" if row["ok"] else "fails, with no value"


def _write(panel: Axes, text: str, at: tuple[float, float], offset: tuple[float, float], **look: Any) -> None:
    panel.annotate(text, at, offset, textcoords="offset points", fontsize="small", **look)
