"""EXDC2: the equations of ``dc.py``. The limits are multiplied by the terminal voltage, and the output by the speed."""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import MachineSignals
from idroop_rt.models.exciters.dc import DcExciter
from idroop_rt.models.signals import Signal


class EXDC2(DcExciter):
    """The IEEE type DC2 exciter of 1981, on the machine's shaft."""

    limits_follow_voltage = True

    def field_voltage(self, blocks: Blocks, machine: MachineSignals, stabiliser: Signal) -> Signal:
        return super().field_voltage(blocks, machine, stabiliser) * (1 + machine.slip)
