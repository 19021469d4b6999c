"""How late a real-time run's steps began."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from idroop_rt.figures.style import COLOURS, FAILED, new_figure

_BARS = 60


def timing_figure(summary: Mapping[str, Any]) -> Figure:
    """Both axes are logarithmic, so that one late step shows among a million."""
    figure, (panel,) = new_figure(1)
    lateness_ms, counts = np.array(summary["tick_lateness_histogram"], dtype=float).T
    step_ms = summary["step_s"] * 1e3
    edges_ms = np.geomspace(min(lateness_ms.min(), step_ms) / 1.2, max(lateness_ms.max(), step_ms) * 1.2, _BARS + 1)
    panel.hist(lateness_ms, edges_ms.tolist(), weights=counts, color=COLOURS[0], log=True)
    panel.axvline(summary["tick_lateness_p99_ms"], color="black", linestyle=":", label="99th percentile")
    panel.axvline(step_ms, color=FAILED, linestyle="--", label=f"one step, {step_ms:g} ms")
    panel.set(xscale="log", xlabel="Tick lateness (ms)", ylabel="Steps")
    panel.set_ylim(bottom=0.5)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
