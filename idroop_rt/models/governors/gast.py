"""GAST: droop, a fuel valve and a combustor. The exhaust's temperature limits the demand."""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import Governor, MachineSignals
from idroop_rt.models.device import parameter
from idroop_rt.models.signals import Signal


class GAST(Governor):
    """A simple gas turbine."""

    R: float = parameter("pu", "droop", positive=True)
    T1: float = parameter("s", "lag of the fuel valve")
    T2: float = parameter("s", "lag of the fuel system")
    T3: float = parameter("s", "lag of the exhaust's temperature", positive=True)
    AT: float = parameter("pu", "load limit at the ambient temperature")
    KT: float = parameter("pu", "gain of the load limit")
    VMAX: float = parameter("pu", "upper limit of the valve")
    VMIN: float = parameter("pu", "lower limit of the valve")
    Dturb: float = parameter("pu", "damping of the turbine", default=0.0)

    def torque(self, blocks: Blocks, machine: MachineSignals) -> Signal:
        rest = machine.electrical_torque.rest
        exhaust = blocks.state("exhaust_pu", rest)
        demand = blocks.limit("demand_pu", rest - machine.slip / self.R, high=self.AT + self.KT * (self.AT - exhaust))
        fuel = blocks.lag("fuel_pu", blocks.lag("valve_pu", demand, self.T1, self.VMIN, self.VMAX), self.T2)
        blocks.derivative("exhaust_pu", (fuel - exhaust) / self.T3)
        return fuel - self.Dturb * machine.slip

    def gain_pu(self, rating_mva: float) -> float:
        return 1 / self.R + self.Dturb

    def max_power_pu(self, rating_mva: float) -> float:
        return min(self.VMAX, self.AT)
