"""What the exciters with a DC machine share.

TE·Efd' = VR − (KE + SE(Efd))·Efd. The regulator has a lead-lag, a lag with limits, and rate feedback from Efd.
"""

from math import inf
from typing import ClassVar

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import Exciter, MachineSignals
from idroop_rt.models.device import parameter
from idroop_rt.models.saturation import Saturation
from idroop_rt.models.signals import Signal


class DcExciter(Exciter):
    limits_follow_voltage: ClassVar[bool] = False
    lowest_output_pu: ClassVar[float] = -inf

    TR: float = parameter("s", "lag of the voltage's sensor")
    KA: float = parameter("pu", "gain of the regulator", positive=True)
    TA: float = parameter("s", "lag of the regulator")
    TB: float = parameter("s", "lag of the lead-lag", default=0.0)
    TC: float = parameter("s", "lead of the lead-lag", default=0.0)
    VRMAX: float = parameter("pu", "upper limit of the regulator; 0 for none")
    VRMIN: float = parameter("pu", "lower limit of the regulator")
    KE: float = parameter("pu", "constant of the exciter's field; 0 has it chosen")
    TE: float = parameter("s", "time constant of the exciter", positive=True)
    KF: float = parameter("s", "gain of the rate feedback")
    TF: float = parameter("s", "lag of the rate feedback")
    SWITCH: float = parameter("flag", "not used", default=0.0)
    E1: float = parameter("pu", "first voltage of the saturation curve", default=0.0)
    SE1: float = parameter("pu", "saturation there; 0 for none", default=0.0)
    E2: float = parameter("pu", "second voltage of the saturation curve", default=0.0)
    SE2: float = parameter("pu", "saturation there", default=0.0)

    def field_voltage(self, blocks: Blocks, machine: MachineSignals, stabiliser: Signal) -> Signal:
        output = blocks.state("field_voltage_pu", machine.field_current.rest, low=self.lowest_output_pu)
        excess = Saturation.through(self.E1, self.SE1, self.E2, self.SE2).excess(output)
        ke = self.KE
        if not self.VRMAX:
            also = "" if ke else ", and KE = 0 is used as it stands"
            blocks.notes.append(f"VRMAX = 0 is read as no limit{also}; PSS/E would choose for itself")
        elif not ke:  # as in PSS/E, the field's rheostat is set so that the regulator starts at a tenth of VRMAX
            ke = (self.VRMAX / 10 - excess.rest) / output.rest
        needed = ke * output + excess
        error = self.voltage_error(blocks, machine, self.TR, needed.rest / self.KA) + stabiliser
        error -= blocks.washout("rate_feedback_pu", output, self.KF, self.TF)
        shaped = blocks.lead_lag("lead_lag_pu", error, self.TC, self.TB)
        supply = machine.voltage if self.limits_follow_voltage else 1.0
        high = self.VRMAX * supply if self.VRMAX else inf
        regulator = blocks.lag("regulator_pu", self.KA * shaped, self.TA, self.VRMIN * supply, high)
        blocks.derivative("field_voltage_pu", (regulator - needed) / self.TE)
        return output
