"""ESST4B: the rectifier of ESST3A, with a PI regulator of the voltage and another of the field voltage.

A regulator's integral stands still while its output is at a limit.
"""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import Exciter, MachineSignals
from idroop_rt.models.device import parameter
from idroop_rt.models.exciters.rectifier import compound_source, rectified
from idroop_rt.models.signals import Signal, minimum, select

_ROUNDING = 1e-9


class ESST4B(Exciter):
    """The IEEE type ST4B exciter."""

    TR: float = parameter("s", "lag of the voltage's sensor")
    KPR: float = parameter("pu", "proportional gain of the regulator")
    KIR: float = parameter("1/s", "integral gain of the regulator")
    VRMAX: float = parameter("pu", "upper limit of the regulator")
    VRMIN: float = parameter("pu", "lower limit of the regulator")
    TA: float = parameter("s", "lag of the regulator")
    KPM: float = parameter("pu", "proportional gain of the inner loop")
    KIM: float = parameter("1/s", "integral gain of the inner loop")
    VMMAX: float = parameter("pu", "upper limit of the inner loop")
    VMMIN: float = parameter("pu", "lower limit of the inner loop")
    KG: float = parameter("pu", "feedback of the field voltage")
    KP: float = parameter("pu", "gain of the source from the voltage")
    KI: float = parameter("pu", "gain of the source from the current")
    VBMAX: float = parameter("pu", "highest output of the rectifier", positive=True)
    KC: float = parameter("pu", "loading of the rectifier", default=0.0)
    XL: float = parameter("pu", "reactance of the source", default=0.0)
    THETAP: float = parameter("degrees", "angle of KP", default=0.0)

    def field_voltage(self, blocks: Blocks, machine: MachineSignals, stabiliser: Signal) -> Signal:
        source, rest = compound_source(machine, self.KP, self.THETAP, self.KI, self.XL), machine.field_current.rest
        supply = minimum(rectified(source, self.KC * machine.field_current), self.VBMAX)
        if supply.rest <= 0:
            raise ValueError("its rectifier gives no voltage at the start; check KP, KI and KC")
        if not (self.KPR or self.KIR) or not (self.KPM or self.KIM):
            raise ValueError("both gains of a regulator are 0")
        regulator_rest = self.KG * rest + (0.0 if self.KIM else rest / supply.rest / self.KPM)
        error = (
            self.voltage_error(blocks, machine, self.TR, 0.0 if self.KIR else regulator_rest / self.KPR) + stabiliser
        )
        wanted = self.KPR * error
        if self.KIR:
            wanted += blocks.state("voltage_integral_pu", regulator_rest, self.VRMIN, self.VRMAX)
        regulator = blocks.limit("regulator_pu", wanted, self.VRMIN, self.VRMAX)
        if self.KIR:
            blocks.derivative("voltage_integral_pu", _unless_limited(self.KIR * error, wanted, regulator))
        regulator = blocks.lag("lag_pu", regulator, self.TA)
        integral = blocks.state("field_integral_pu", rest / supply.rest, self.VMMIN, self.VMMAX) if self.KIM else 0.0
        # The inner loop's proportional path has no state, and this solves it.
        wanted = (self.KPM * regulator + integral) / (1 + self.KPM * self.KG * supply)
        inner = blocks.limit("inner_loop_pu", wanted, self.VMMIN, self.VMMAX)
        output = supply * inner
        if self.KIM:
            rate = self.KIM * (regulator - self.KG * output)
            blocks.derivative("field_integral_pu", _unless_limited(rate, wanted, inner))
        return output


def _unless_limited(rate: Signal, wanted: Signal, output: Signal) -> Signal:
    return select(abs(wanted - output) - _ROUNDING, 0.0, rate)
