"""Choosing between the state-space model and the spectrum, for stability and for the delay margin."""

from functools import cache
from math import inf, lcm

import numpy as np

from idroop_rt.analysis.grid_model import TooLarge
from idroop_rt.analysis.loop import Loop
from idroop_rt.analysis.sampled import SampledLoop
from idroop_rt.analysis.spectrum import MAX_MACHINES, Spectrum

_SPECTRUM_FROM_DELAY_STEPS = 120
_MAX_WORK = 10**9
_SCANNED_PERIODS = 4
_MIN_SAMPLES_PER_SWING = 5


def fastest_model(loop: Loop) -> SampledLoop | Spectrum:
    """Both are exact at a single rate. The spectrum is faster when the delays are long."""
    delay_steps = sum(port.inverter.delay_steps for port in loop.ports)
    long_delays = delay_steps > max(_SPECTRUM_FROM_DELAY_STEPS, 12 * loop.machine_count)
    if _is_single_rate(loop) and long_delays and len(loop.channels.c) <= MAX_MACHINES:
        return Spectrum(loop)
    return SampledLoop(loop)


def delay_margin_steps(loop: Loop) -> float:
    """Only for a stable loop. Infinite if no delay makes it unstable."""
    if not loop.ports:
        return inf
    steps = Spectrum(loop).delay_margin_steps() if _is_single_rate(loop) else _multirate_margin_steps(loop)
    return inf if steps is None else steps


def _is_single_rate(loop: Loop) -> bool:
    return all(port.inverter.sample_steps == 1 for port in loop.ports)


def _multirate_margin_steps(loop: Loop) -> int | None:
    """The spectrum leaves out aliasing, so its estimate is corrected with the exact model."""
    work = 0

    @cache
    def stable(extra_steps: int) -> bool:
        nonlocal work
        model = SampledLoop(loop, extra_steps)
        work += model.size**3 + model.period_steps * (10 * model.size**2 + 50_000)
        if work > _MAX_WORK:
            raise TooLarge("with these sample periods and delays the search is too long")
        return model.stable

    spectrum = Spectrum(loop)
    if spectrum.has_small_gain():
        return None
    estimate = spectrum.delay_margin_steps()
    if _aliases(loop):  # the estimate may then be far off
        period_steps = lcm(*(port.inverter.sample_steps for port in loop.ports))
        swing_steps = round(2 / loop.grid.step_s)  # a slow swing lasts about 2 s
        for steps in range(max(_SCANNED_PERIODS * period_steps, swing_steps, (estimate or 0) + 1)):
            if not stable(steps + 1):
                return steps
    if estimate is None:
        return None
    while estimate and not stable(estimate):
        estimate -= 1
    while stable(estimate + 1):
        estimate += 1
    return estimate


def _aliases(loop: Loop) -> bool:
    """Whether some inverter sees too few samples of the fastest swing."""
    swing_rad_per_s = np.abs(np.linalg.eigvals(loop.grid.a).imag).max()
    longest_s = max(port.inverter.site.sample_s for port in loop.ports)
    return bool(swing_rad_per_s * longest_s * _MIN_SAMPLES_PER_SWING > 2 * np.pi)
