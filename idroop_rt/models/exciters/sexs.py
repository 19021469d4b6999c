"""SEXS: a lead-lag, and a gain with a lag and limits."""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import Exciter, MachineSignals
from idroop_rt.models.device import parameter
from idroop_rt.models.signals import Signal


class SEXS(Exciter):
    """The simplified excitation system."""

    TA_TB: float = parameter("pu", "TA/TB, the lead as a part of the lag")
    TB: float = parameter("s", "lag of the regulator")
    K: float = parameter("pu", "gain", positive=True)
    TE: float = parameter("s", "lag of the exciter")
    EMIN: float = parameter("pu", "lowest field voltage")
    EMAX: float = parameter("pu", "highest field voltage")

    def field_voltage(self, blocks: Blocks, machine: MachineSignals, stabiliser: Signal) -> Signal:
        error = self.voltage_error(blocks, machine, 0.0, machine.field_current.rest / self.K) + stabiliser
        shaped = blocks.lead_lag("lead_lag_pu", error, self.TA_TB * self.TB, self.TB)
        return blocks.lag("field_voltage_pu", self.K * shaped, self.TE, self.EMIN, self.EMAX)
