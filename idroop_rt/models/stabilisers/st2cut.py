"""ST2CUT: the sum of two lagged inputs, a washout and three lead-lags."""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import MachineSignals, Stabiliser
from idroop_rt.models.device import parameter
from idroop_rt.models.signals import Signal
from idroop_rt.models.stabilisers.parts import INPUT_CODES, INPUT_MEANING, chosen_input, cut_out, washout_or_lag


class ST2CUT(Stabiliser):
    """The stabiliser with two inputs."""

    ICS1: float = parameter("flag", INPUT_MEANING, choices=INPUT_CODES)
    IB1: float | str = parameter("id", "the bus that the first input measures; 0 for the machine's", default=0.0)
    ICS2: float = parameter("flag", "the second input, in the same way", choices=INPUT_CODES, default=0.0)
    IB2: float | str = parameter("id", "the bus that the second input measures", default=0.0)
    K1: float = parameter("pu", "gain of the first input")
    K2: float = parameter("pu", "gain of the second input", default=0.0)
    T1: float = parameter("s", "lag of the first input", default=0.0)
    T2: float = parameter("s", "lag of the second input", default=0.0)
    T3: float = parameter("s", "numerator of the washout")
    T4: float = parameter("s", "lag of the washout")
    T5: float = parameter("s", "first lead", default=0.0)
    T6: float = parameter("s", "first lag", default=0.0)
    T7: float = parameter("s", "second lead", default=0.0)
    T8: float = parameter("s", "second lag", default=0.0)
    T9: float = parameter("s", "third lead", default=0.0)
    T10: float = parameter("s", "third lag", default=0.0)
    LSMAX: float = parameter("pu", "upper limit of the output")
    LSMIN: float = parameter("pu", "lower limit of the output")
    VCU: float = parameter("pu", "rise of the voltage at which it is cut out; 0 for none", default=0.0)
    VCL: float = parameter(
        "pu", "fall of the voltage at which it is cut out, a negative number; 0 for none", default=0.0
    )

    def output(self, blocks: Blocks, machine: MachineSignals, mechanical_torque: Signal) -> Signal:
        first = chosen_input(blocks, "rate_filter_1_pu", self.ICS1, self.IB1, machine, mechanical_torque)
        second = chosen_input(blocks, "rate_filter_2_pu", self.ICS2, self.IB2, machine, mechanical_torque)
        signal = blocks.lag("input_1_pu", self.K1 * first, self.T1) + blocks.lag(
            "input_2_pu", self.K2 * second, self.T2
        )
        signal = washout_or_lag(blocks, signal, self.T3, self.T4)
        for number, (lead_s, lag_s) in enumerate(((self.T5, self.T6), (self.T7, self.T8), (self.T9, self.T10)), 1):
            signal = blocks.lead_lag(f"lead_lag_{number}_pu", signal, lead_s, lag_s)
        signal = blocks.limit("output_pu", signal, self.LSMIN, self.LSMAX)
        return cut_out(blocks, signal, machine.voltage - machine.voltage.rest, self.VCL or None, self.VCU or None)
