"""ESST3A: a rectifier that is fed from the terminals' voltage and current, with an inner loop on the field voltage.

Efd = VB·VM, where VB is the rectifier's output, and TM·VM' = KM·(VR − KG·Efd) − VM.
"""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import Exciter, MachineSignals
from idroop_rt.models.device import parameter
from idroop_rt.models.exciters.rectifier import compound_source, rectified
from idroop_rt.models.signals import Signal, maximum, minimum


class ESST3A(Exciter):
    """The IEEE type ST3A exciter."""

    TR: float = parameter("s", "lag of the voltage's sensor")
    VIMAX: float = parameter("pu", "upper limit of the error")
    VIMIN: float = parameter("pu", "lower limit of the error")
    KM: float = parameter("pu", "gain of the inner loop", positive=True)
    TC: float = parameter("s", "lead of the lead-lag", default=0.0)
    TB: float = parameter("s", "lag of the lead-lag", default=0.0)
    KA: float = parameter("pu", "gain of the regulator", positive=True)
    TA: float = parameter("s", "lag of the regulator")
    VRMAX: float = parameter("pu", "upper limit of the regulator")
    VRMIN: float = parameter("pu", "lower limit of the regulator")
    KG: float = parameter("pu", "feedback of the field voltage")
    KP: float = parameter("pu", "gain of the source from the voltage")
    KI: float = parameter("pu", "gain of the source from the current")
    VBMAX: float = parameter("pu", "highest output of the rectifier", positive=True)
    KC: float = parameter("pu", "loading of the rectifier", default=0.0)
    XL: float = parameter("pu", "reactance of the source", default=0.0)
    VGMAX: float = parameter("pu", "upper limit of the feedback")
    THETAP: float = parameter("degrees", "angle of KP", default=0.0)
    TM: float = parameter("s", "lag of the inner loop")
    VMMAX: float = parameter("pu", "upper limit of the inner loop")
    VMMIN: float = parameter("pu", "lower limit of the inner loop")

    def field_voltage(self, blocks: Blocks, machine: MachineSignals, stabiliser: Signal) -> Signal:
        source, rest = compound_source(machine, self.KP, self.THETAP, self.KI, self.XL), machine.field_current.rest
        supply = minimum(rectified(source, self.KC * machine.field_current), self.VBMAX)
        if supply.rest <= 0:
            raise ValueError("its rectifier gives no voltage at the start; check KP, KI and KC")
        regulator_rest = rest / supply.rest / self.KM + min(self.KG * rest, self.VGMAX)
        error = self.voltage_error(blocks, machine, self.TR, regulator_rest / self.KA) + stabiliser
        shaped = blocks.lead_lag(
            "lead_lag_pu", blocks.limit("error_pu", error, self.VIMIN, self.VIMAX), self.TC, self.TB
        )
        regulator = blocks.lag("regulator_pu", self.KA * shaped, self.TA, self.VRMIN, self.VRMAX)
        if not self.TM:  # the inner loop then has no state, and this solves it
            inner = self.KM * maximum(regulator / (1 + self.KM * self.KG * supply), regulator - self.VGMAX)
            return supply * blocks.limit("inner_loop_pu", inner, self.VMMIN, self.VMMAX)
        inner = blocks.state("inner_loop_pu", rest / supply.rest, self.VMMIN, self.VMMAX)
        output = supply * inner
        feedback = minimum(self.KG * output, self.VGMAX)
        blocks.derivative("inner_loop_pu", (self.KM * (regulator - feedback) - inner) / self.TM)
        return output
