"""EXST1: a rectifier that is fed from the terminals.

The regulator has a lead-lag, a lag and rate feedback. Its output is cut to between Vt·VRMIN − KC·Ifd and
Vt·VRMAX − KC·Ifd.
"""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import Exciter, MachineSignals
from idroop_rt.models.device import parameter
from idroop_rt.models.signals import Signal


class EXST1(Exciter):
    """The IEEE type ST1 exciter of 1981."""

    TR: float = parameter("s", "lag of the voltage's sensor")
    VIMAX: float = parameter("pu", "upper limit of the error")
    VIMIN: float = parameter("pu", "lower limit of the error")
    TC: float = parameter("s", "lead of the lead-lag", default=0.0)
    TB: float = parameter("s", "lag of the lead-lag", default=0.0)
    KA: float = parameter("pu", "gain of the regulator", positive=True)
    TA: float = parameter("s", "lag of the regulator")
    VRMAX: float = parameter("pu", "upper limit of the output")
    VRMIN: float = parameter("pu", "lower limit of the output")
    KC: float = parameter("pu", "loading of the rectifier", default=0.0)
    KF: float = parameter("s", "gain of the rate feedback", default=0.0)
    TF: float = parameter("s", "lag of the rate feedback", default=0.0)

    def field_voltage(self, blocks: Blocks, machine: MachineSignals, stabiliser: Signal) -> Signal:
        rest, drop = machine.field_current.rest, self.KC * machine.field_current
        error = self.voltage_error(blocks, machine, self.TR, rest / self.KA) + stabiliser
        if self.TA:
            output = blocks.state("regulator_pu", rest)
            error -= blocks.washout("rate_feedback_pu", output, self.KF, self.TF)
            shaped = blocks.lead_lag("lead_lag_pu", self._limited(blocks, error), self.TC, self.TB)
            blocks.derivative("regulator_pu", (self.KA * shaped - output) / self.TA)
        elif self.KF and self.TF:
            output = self._without_lag(blocks, error, rest)
        else:
            error -= blocks.washout("rate_feedback_pu", error, self.KF, self.TF)  # 0, or an error that says why
            output = self.KA * blocks.lead_lag("lead_lag_pu", self._limited(blocks, error), self.TC, self.TB)
        low, high = (limit * machine.voltage - drop for limit in (self.VRMIN, self.VRMAX))
        return blocks.limit("field_voltage_pu", output, low, high)

    def _limited(self, blocks: Blocks, error: Signal) -> Signal:
        return blocks.limit("error_pu", error, self.VIMIN, self.VIMAX)

    def _without_lag(self, blocks: Blocks, error: Signal, rest: float) -> Signal:
        """The rate feedback then closes a loop with no state in it, which is solved here."""
        direct, feedback = self.TC / self.TB if self.TB else 1.0, self.KF / self.TF
        lagged = blocks.state("lead_lag_pu", error.rest) if self.TB else 0.0
        filtered = blocks.state("rate_feedback_pu", rest)
        from_state = self.KA * (1 - direct) * lagged
        limited = self._limited(
            blocks, (error - feedback * (from_state - filtered)) / (1 + feedback * self.KA * direct)
        )
        output = from_state + self.KA * direct * limited
        if self.TB:
            blocks.derivative("lead_lag_pu", (limited - lagged) / self.TB)
        else:
            blocks.lead_lag("lead_lag_pu", limited, self.TC, self.TB)  # only for its note on a lead with no lag
        blocks.derivative("rate_feedback_pu", (output - filtered) / self.TF)
        return output
