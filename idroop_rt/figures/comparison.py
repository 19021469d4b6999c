"""Several runs overlaid."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from idroop_rt.figures.style import line_style, literal, new_figure, shortened
from idroop_rt.studies.comparison import outcome, read_curves
from idroop_rt.studies.folder import StudyFolder

_TITLES = ("Mean of the machines", "The machine that falls lowest", "The inverter with the highest peak")
_LONGEST_NAME = 60


def comparison_figure(folder: StudyFolder) -> Figure:
    rows, curves = folder.read()["rows"], read_curves(folder)
    figure, panels = new_figure(3, row_height=2.3 + len(rows) / 25, sharex=True)
    mixed = len({row["f_nominal_hz"] for row in rows}) > 1
    for column, (panel, title) in enumerate(zip(panels, _TITLES, strict=True)):
        is_frequency = column < 2
        sound = [np.empty(0)]
        for index, (row, (t_s, values)) in enumerate(zip(rows, curves, strict=True)):
            shown = values[:, column] - (row["f_nominal_hz"] if mixed and is_frequency else 0.0)
            style = line_style(index)
            if row["status"] == "diverged":
                style |= {"alpha": 0.45, "zorder": 1}
            else:
                sound.append(shown)
            panel.plot(t_s[:, column], shown, **style)
            if row["status"] != "completed":
                panel.plot(t_s[-1:, column], shown[-1:], "x", color=style["color"])
        # A run that diverges would flatten the others.
        scale = np.concatenate(sound)
        if scale.size and (span := np.ptp(scale)):
            panel.set_ylim(scale.min() - 0.06 * span, scale.max() + 0.06 * span)
        panel.set_title(title, loc="left", fontsize="medium")
        panel.set_ylabel(("Deviation (Hz)" if mixed else "Frequency (Hz)") if is_frequency else "Power (MW)")
    panels[-1].set_xlabel("Time (s)")
    labels = [
        literal(shortened(row["name"], _LONGEST_NAME) + ("" if outcome(row) == "completed" else f" ({outcome(row)})"))
        for row in rows
    ]
    lines = [Line2D([], [], **line_style(index)) for index in range(len(rows))]
    columns = max(1, min(4, 90 // (max(map(len, labels)) + 6)))
    legend = figure.legend(lines, ["-"] * len(rows), loc="outside upper center", ncols=columns, frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):  # a legend may drop a label that starts with _
        text.set_text(label)
    return figure
