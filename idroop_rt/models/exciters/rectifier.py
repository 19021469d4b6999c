"""The rectifier of IEEE 421.5, and the source that feeds it in a static exciter."""

from cmath import rect
from math import hypot as magnitude
from math import radians

from idroop_rt.models.controls import MachineSignals
from idroop_rt.models.signals import Signal, as_signal, hypot, maximum, select, sqrt


def rectified(source: Signal, load: Signal) -> Signal:
    """VE·FEX(IN), where ``source`` is VE, ``load`` is KC·Ifd, and IN is their ratio."""
    if not (load.terms or load.rest):
        return source
    heavy = select(
        load - 0.75 * source, maximum(1.732 * (source - load), 0.0), sqrt(0.75 * source * source - load * load)
    )
    return select(load - 0.433 * source, heavy, source - 0.577 * maximum(load, 0.0))


def source_for(output: float, load: float) -> float:
    """The VE that gives this output."""
    candidates = output + 0.577 * max(load, 0.0), magnitude(output, load) / 0.75**0.5, output / 1.732 + load
    return min(candidates, key=lambda source: abs(rectified(as_signal(source), as_signal(load)).rest - output))


def compound_source(machine: MachineSignals, kp: float, angle_deg: float, ki: float, xl: float) -> Signal:
    """VE = |KP·Vt + j·(KI + KP·XL)·It|, where KP has an angle."""
    by_voltage = rect(kp, radians(angle_deg))
    by_current = 1j * (ki + by_voltage * xl)
    if not by_current:
        return abs(kp) * machine.voltage
    pairs = ((by_voltage, machine.vd, machine.vq), (by_current, machine.id, machine.iq))
    return hypot(sum(k.real * d - k.imag * q for k, d, q in pairs), sum(k.real * q + k.imag * d for k, d, q in pairs))
