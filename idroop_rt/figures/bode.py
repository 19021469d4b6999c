"""An agent's measured frequency response, over its declared law's."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from idroop_rt.conformance.checks import NO_GAIN_MW_PER_HZ
from idroop_rt.conformance.experiment import Experiment
from idroop_rt.figures.style import COLOURS, line_style, literal, new_figure

_LEAST_PHASE_SPAN_DEG = 10.0


def bode_figure(report: dict[str, Any], experiment: Experiment) -> Figure:
    figure, (gain, phase) = new_figure(2, sharex=True)
    f_hz, gains, phases = (
        np.array([point[key] for point in report["response"]], dtype=float)
        for key in ("f_hz", "gain_mw_per_hz", "phase_deg")
    )
    if experiment.law:
        settings = experiment.settings
        dense_hz = np.geomspace(f_hz[0], f_hz[-1], 200)
        declared = np.array([experiment.declared_response(frequency) for frequency in dense_hz])
        size, angle = abs(declared), np.unwrap(np.angle(declared, deg=True), period=360)
        phases += 360 * np.round((np.interp(f_hz, dense_hz, angle) - phases) / 360)
        label = f"declared: {literal(report['controller'].rpartition(':')[2])}, sampled every {settings.sample_s:g} s"
        for panel, line, margin in (
            (gain, size, size * settings.gain_percent / 100),
            (phase, angle, settings.phase_deg),
        ):
            panel.plot(dense_hz, line, label=label, **line_style(0))
            panel.fill_between(dense_hz, line - margin, line + margin, alpha=0.2, linewidth=0, label="tolerance")
    for panel, values in ((gain, gains), (phase, phases)):
        panel.plot(f_hz, values, "o", color=COLOURS[3], markersize=4, label="measured")
    gain.set(
        xscale="log", ylabel="Gain (MW/Hz)", title=f"Power against a fall in frequency, bus {literal(report['bus'])}"
    )
    if gains.min() > NO_GAIN_MW_PER_HZ:
        gain.set_yscale("log")
        low, high = gain.get_ylim()
        gain.set_ylim(low / 1.2, high * 1.2)
        gain.yaxis.set_major_formatter("{x:g}")
        gain.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    low, high = phase.get_ylim()
    padding = max(_LEAST_PHASE_SPAN_DEG - (high - low), 0) / 2
    phase.set(
        xlabel="Frequency of the oscillation (Hz)", ylabel="Phase (degrees)", ylim=(low - padding, high + padding)
    )
    phase.xaxis.set_major_formatter("{x:g}")
    gain.legend()
    return figure
