"""TGOV1: droop, a valve with a lag and limits, and a reheater."""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import Governor, MachineSignals
from idroop_rt.models.device import parameter
from idroop_rt.models.signals import Signal


class TGOV1(Governor):
    """A simple steam turbine."""

    R: float = parameter("pu", "droop", positive=True)
    T1: float = parameter("s", "lag of the valve")
    VMAX: float = parameter("pu", "upper limit of the valve")
    VMIN: float = parameter("pu", "lower limit of the valve")
    T2: float = parameter("s", "lead of the turbine")
    T3: float = parameter("s", "lag of the reheater")
    Dt: float = parameter("pu", "damping of the turbine", default=0.0)

    def torque(self, blocks: Blocks, machine: MachineSignals) -> Signal:
        demand = machine.electrical_torque.rest - machine.slip / self.R
        valve = blocks.lag("valve_pu", demand, self.T1, self.VMIN, self.VMAX)
        return blocks.lead_lag("reheater_pu", valve, self.T2, self.T3) - self.Dt * machine.slip

    def gain_pu(self, rating_mva: float) -> float:
        return 1 / self.R + self.Dt

    def max_power_pu(self, rating_mva: float) -> float:
        return self.VMAX
