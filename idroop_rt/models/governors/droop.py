"""The droop governor, without a lag and with one."""

from dataclasses import dataclass

from idroop_rt.common.arrays import Floats
from idroop_rt.models.governors.linear import LinearGovernor
from idroop_rt.models.states import SPEED, States


class Droop(LinearGovernor):
    """p_m = −ω/R."""

    def power_pu(self, x: States) -> Floats:
        return -x[SPEED] / self.droop

    def acceleration(self, x: States, inertia: Floats) -> Floats:
        """Two divisions would round differently, and stored runs must replay bit for bit."""
        return -x[SPEED] / (self.droop * inertia)


@dataclass(frozen=True)
class LaggedDroop(LinearGovernor):
    """τ·p_m' = −p_m − ω/R."""

    lag_s: float

    states = ("mechanical_pu",)

    def power_pu(self, x: States) -> Floats:
        return x["mechanical_pu"]

    def derivatives(self, x: States) -> States:
        return {"mechanical_pu": -x["mechanical_pu"] / self.lag_s - x[SPEED] / (self.droop * self.lag_s)}
