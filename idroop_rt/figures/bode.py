"""An agent's measured frequency response, over its declared law's."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from idroop_rt.figures.style import COLOURS, line_style, literal, new_figure

_MIN_PHASE_SPAN_DEG = 10.0


class DeclaredLaw(NamedTuple):
    response_at_hz: Callable[[float], complex | None]
    gain_tolerance_percent: float
    phase_tolerance_deg: float


def bode_figure(report: Mapping[str, Any], law: DeclaredLaw | None, zero_gain_mw_per_hz: float) -> Figure:
    figure, (gain, phase) = new_figure(2, sharex=True)
    f_hz, gains, phases = (
        np.array([point[key] for point in report["response"]], dtype=float)
        for key in ("f_hz", "gain_mw_per_hz", "phase_deg")
    )
    if law:
        dense_hz = np.geomspace(f_hz[0], f_hz[-1], 200)
        declared = np.array([law.response_at_hz(frequency) for frequency in dense_hz])
        size, angle = abs(declared), np.unwrap(np.angle(declared, deg=True), period=360)
        phases += 360 * np.round((np.interp(f_hz, dense_hz, angle) - phases) / 360)
        label = f"declared: {literal(report['controller'].rpartition(':')[2])}, sampled every {report['sample_s']:g} s"
        for panel, line, margin in (
            (gain, size, size * law.gain_tolerance_percent / 100),
            (phase, angle, law.phase_tolerance_deg),
        ):
            panel.plot(dense_hz, line, label=label, **line_style(0))
            panel.fill_between(dense_hz, line - margin, line + margin, alpha=0.2, linewidth=0, label="tolerance")
    for panel, values in ((gain, gains), (phase, phases)):
        panel.plot(f_hz, values, "o", color=COLOURS[1], markersize=4, label="measured")
    gain.set(
        xscale="log", ylabel="Gain (MW/Hz)", title=f"Power against a fall in frequency, bus {literal(report['bus'])}"
    )
    if gains.min() > zero_gain_mw_per_hz:
        gain.set_yscale("log")
        low, high = gain.get_ylim()
        gain.set_ylim(low / 1.2, high * 1.2)
        gain.yaxis.set_major_formatter("{x:g}")
        gain.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    low, high = phase.get_ylim()
    padding = max(_MIN_PHASE_SPAN_DEG - (high - low), 0) / 2
    phase.set(
        xlabel="Frequency of the oscillation (Hz)", ylabel="Phase (degrees)", ylim=(low - padding, high + padding)
    )
    phase.xaxis.set_major_formatter("{x:g}")
    gain.legend()
    return figure
