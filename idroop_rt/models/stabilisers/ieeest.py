"""IEEEST: a filter, two lead-lags and a washout.

The filter is (1 + A5·s + A6·s²)/((1 + A1·s + A2·s²)·(1 + A3·s + A4·s²)).
"""

from numpy.polynomial.polynomial import polymul

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import MachineSignals, Stabiliser
from idroop_rt.models.device import parameter
from idroop_rt.models.signals import Signal
from idroop_rt.models.stabilisers.parts import INPUT_CODES, INPUT_MEANING, chosen_input, cut_out, washout_or_lag


class IEEEST(Stabiliser):
    """The IEEE stabiliser with one input."""

    ICS: float = parameter("flag", INPUT_MEANING, choices=INPUT_CODES)
    IB: float | str = parameter("id", "the bus that is measured; 0 for the machine's", default=0.0)
    A1: float = parameter("s", "first denominator of the filter", default=0.0)
    A2: float = parameter("s²", "first denominator of the filter", default=0.0)
    A3: float = parameter("s", "second denominator of the filter", default=0.0)
    A4: float = parameter("s²", "second denominator of the filter", default=0.0)
    A5: float = parameter("pu·s", "numerator of the filter", default=0.0)
    A6: float = parameter("s²", "numerator of the filter", default=0.0)
    T1: float = parameter("s", "first lead", default=0.0)
    T2: float = parameter("s", "first lag", default=0.0)
    T3: float = parameter("s", "second lead", default=0.0)
    T4: float = parameter("s", "second lag", default=0.0)
    T5: float = parameter("s", "numerator of the washout")
    T6: float = parameter("s", "lag of the washout")
    KS: float = parameter("pu", "gain")
    LSMAX: float = parameter("pu", "upper limit of the output")
    LSMIN: float = parameter("pu", "lower limit of the output")
    VCU: float = parameter("pu", "voltage above which it is cut out; 0 for none", default=0.0)
    VCL: float = parameter("pu", "voltage below which it is cut out; 0 for none", default=0.0)

    def output(self, blocks: Blocks, machine: MachineSignals, mechanical_torque: Signal) -> Signal:
        signal = chosen_input(blocks, "rate_filter_pu", self.ICS, self.IB, machine, mechanical_torque)
        denominator = polymul((1, self.A1, self.A2), (1, self.A3, self.A4)).tolist()
        signal = blocks.filter("filter", signal, (1, self.A5, self.A6), denominator)
        signal = blocks.lead_lag("lead_lag_1_pu", signal, self.T1, self.T2)
        signal = blocks.lead_lag("lead_lag_2_pu", signal, self.T3, self.T4)
        signal = self.KS * washout_or_lag(blocks, signal, self.T5, self.T6)
        signal = blocks.limit("output_pu", signal, self.LSMIN, self.LSMAX)
        return cut_out(blocks, signal, machine.voltage, self.VCL or None, self.VCU or None)
