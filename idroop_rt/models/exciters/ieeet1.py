"""IEEET1: the equations of ``dc.py``, with fixed limits and no lead-lag."""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import Exciter, MachineSignals
from idroop_rt.models.device import parameter
from idroop_rt.models.exciters.dc import DcExciter
from idroop_rt.models.signals import Signal


class IEEET1(Exciter):
    """The IEEE type 1 exciter of 1968."""

    TR: float = parameter("s", "lag of the voltage's sensor")
    KA: float = parameter("pu", "gain of the regulator", positive=True)
    TA: float = parameter("s", "lag of the regulator")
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
        return DcExciter.from_names(self.values()).field_voltage(blocks, machine, stabiliser)
