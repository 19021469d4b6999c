"""What the stabilisers share: the choice of an input, the washout, and the cut-out on voltage."""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import MachineSignals
from idroop_rt.models.signals import Signal, as_signal, select

INPUT_CODES = (0, 1, 2, 3, 4, 5, 6)
INPUT_MEANING = "input: 1 speed, 2 bus frequency, 3 power, 4 accelerating power, 5 bus voltage, 6 its rate, 0 none"
_RATE_FILTER_S = 0.02


def chosen_input(
    blocks: Blocks, name: str, code: float, bus: float | str, machine: MachineSignals, torque: Signal
) -> Signal:
    """As a change from its value at rest."""
    match code:
        case 1:
            signal = machine.slip
        case 2:
            signal = machine.bus(bus).slip
        case 3:
            signal = machine.power
        case 4:
            signal = torque - machine.electrical_torque
        case 5:
            signal = machine.bus(bus).voltage
        case 6:
            signal = blocks.washout(name, machine.bus(bus).voltage, 1.0, _RATE_FILTER_S)
        case _:
            signal = as_signal(0.0)
    return signal - signal.rest


def washout_or_lag(blocks: Blocks, signal: Signal, gain_s: float, lag_s: float) -> Signal:
    """As in PSS/E, a numerator of 0·s counts as 1."""
    return blocks.washout("washout_pu", signal, gain_s, lag_s) if gain_s else blocks.lag("washout_pu", signal, lag_s)


def cut_out(blocks: Blocks, output: Signal, voltage: Signal, low: float | None, high: float | None) -> Signal:
    """The output is 0 while the voltage is outside its band."""
    for beyond in ([] if low is None else [low - voltage]) + ([] if high is None else [voltage - high]):
        if beyond.rest > 0:
            blocks.notes.append("the voltage is outside VCL and VCU at the start, so it begins cut out")
        output = select(beyond, 0.0, output)
    return output
