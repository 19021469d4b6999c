"""The figures of the paper's study."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

from idroop_rt.figures.run import plot_buses
from idroop_rt.figures.style import Panels, line_style, new_figure
from idroop_rt.results.result import Result
from idroop_rt.results.trace import FREQUENCY


def step_figure(runs: Mapping[str, Result], prefix: str, title: str, span_s: tuple[float, float]) -> Figure:
    """Four runs, each under its title."""
    panels = Panels(list(runs), columns=2, width=10.0, sharey=True)
    entries = plot_buses((panel, runs[name], prefix) for name, panel in panels)
    for name, panel in panels:
        panel.set(title=name, xlabel="Time (s)", xlim=span_s)
        panel.label_outer()
    return panels.finish(title, entries)


def h2_figure(h2: Mapping[str, Any], marked_delta: float, marked_nus: Mapping[str, float]) -> Figure:
    surface = np.array(h2["idroop"], dtype=float)
    figure, (chart, cuts) = new_figure(1, 2, width=11.0, row_height=4.0)
    ratio = np.log10(surface / h2["droop"])
    levels = np.arange(np.floor(4 * np.nanmin(ratio)), np.ceil(4 * np.nanmax(ratio)) + 1) / 4
    filled = chart.contourf(h2["delta"], h2["nu"], ratio, levels=levels, cmap="RdBu_r", norm=TwoSlopeNorm(0.0))
    chart.contour(h2["delta"], h2["nu"], ratio, levels=[0.0], colors="black", linewidths=1.0)
    figure.colorbar(filled, ticks=levels[levels % 1 == 0], format=lambda power, _: f"{10**power:g}×")
    for label, nu in marked_nus.items():
        chart.plot(marked_delta, nu, "o", color="white", markeredgecolor="black")
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1.5}
        chart.annotate(label, (marked_delta, nu), (8, -3), textcoords="offset points", bbox=box)
    chart.set(xscale="log", yscale="log", xlabel="delta (1/s)", ylabel="nu", title="iDroop's H2² over droop's")
    for index, delta in enumerate((h2["delta"][0], 1.0, marked_delta, h2["delta"][-1])):
        cuts.plot(h2["nu"], surface[:, h2["delta"].index(delta)], label=f"delta = {delta:g}", **line_style(index))
    for mode, label, dash in (("droop", "Droop", "--"), ("constant", "Constant power", ":")):
        cuts.axhline(h2[mode], color="black", linestyle=dash, linewidth=1.0, label=label)
    cuts.set(xscale="log", yscale="log", xlabel="nu", ylabel="H2² ((rad/s)²)", title="At fixed delta")
    cuts.legend(frameon=False)
    return figure


def noise_figure(runs: Mapping[str, Result]) -> Figure:
    panels = Panels(list(runs), width=10.0, row_height=2.1, sharey=True)
    entries = plot_buses((panel, runs[title], FREQUENCY) for title, panel in panels)
    for title, panel in panels:
        panel.set_title(title, loc="left", fontsize="medium")
    panels.label_x("Time (s)")
    return panels.finish(entries=entries)
