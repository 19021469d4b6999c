"""ESAC1A: an alternator with a diode rectifier.

TE·VE' = VR − VFE, where VFE = (KE + SE(VE))·VE + KD·Ifd. The rate feedback is from VFE.
"""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import Exciter, MachineSignals
from idroop_rt.models.device import parameter
from idroop_rt.models.exciters.rectifier import rectified, source_for
from idroop_rt.models.saturation import Saturation
from idroop_rt.models.signals import Signal


class ESAC1A(Exciter):
    """The IEEE type AC1A exciter."""

    TR: float = parameter("s", "lag of the voltage's sensor")
    TB: float = parameter("s", "lag of the lead-lag", default=0.0)
    TC: float = parameter("s", "lead of the lead-lag", default=0.0)
    KA: float = parameter("pu", "gain of the regulator", positive=True)
    TA: float = parameter("s", "lag of the regulator")
    VAMAX: float = parameter("pu", "upper limit of the amplifier")
    VAMIN: float = parameter("pu", "lower limit of the amplifier")
    TE: float = parameter("s", "time constant of the exciter", positive=True)
    KF: float = parameter("s", "gain of the rate feedback")
    TF: float = parameter("s", "lag of the rate feedback")
    KC: float = parameter("pu", "loading of the rectifier", default=0.0)
    KD: float = parameter("pu", "demagnetising factor", default=0.0)
    KE: float = parameter("pu", "constant of the exciter's field")
    E1: float = parameter("pu", "first voltage of the saturation curve", default=0.0)
    SE1: float = parameter("pu", "saturation there; 0 for none", default=0.0)
    E2: float = parameter("pu", "second voltage of the saturation curve", default=0.0)
    SE2: float = parameter("pu", "saturation there", default=0.0)
    VRMAX: float = parameter("pu", "upper limit of the regulator")
    VRMIN: float = parameter("pu", "lower limit of the regulator")

    def field_voltage(self, blocks: Blocks, machine: MachineSignals, stabiliser: Signal) -> Signal:
        current = machine.field_current
        source = blocks.state("alternator_pu", source_for(current.rest, self.KC * current.rest), low=0.0)
        saturation = Saturation.through(self.E1, self.SE1, self.E2, self.SE2)
        needed = self.KE * source + saturation.excess(source) + self.KD * current
        error = self.voltage_error(blocks, machine, self.TR, needed.rest / self.KA) + stabiliser
        error -= blocks.washout("rate_feedback_pu", needed, self.KF, self.TF)
        shaped = blocks.lead_lag("lead_lag_pu", error, self.TC, self.TB)
        amplifier = blocks.lag("amplifier_pu", self.KA * shaped, self.TA, self.VAMIN, self.VAMAX)
        regulator = blocks.limit("regulator_pu", amplifier, self.VRMIN, self.VRMAX)
        blocks.derivative("alternator_pu", (regulator - needed) / self.TE)
        return rectified(source, self.KC * current)
