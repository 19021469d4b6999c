"""IEEEG1: a rate-limited valve, and four steam volumes in a row, each with its share of the power.

K1 to K8 are scaled to sum to 1. The valve's rates are on the machine's rating.
"""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import Governor, MachineSignals
from idroop_rt.models.device import parameter
from idroop_rt.models.signals import Signal, as_signal


class IEEEG1(Governor):
    """The IEEE type 1 steam turbine, on one shaft."""

    JBUS: float | str = parameter("id", "bus of a second machine; must be 0", default=0.0)
    M: float | str = parameter("id", "id of that machine; not used", default=0.0)
    K: float = parameter("pu", "gain, 1/droop")
    T1: float = parameter("s", "lag of the governor")
    T2: float = parameter("s", "lead of the governor")
    T3: float = parameter("s", "time constant of the valve's servo", positive=True)
    UO: float = parameter("pu/s", "fastest opening of the valve")
    UC: float = parameter("pu/s", "fastest closing of the valve, a negative number")
    PMAX: float = parameter("pu", "upper limit of the valve")
    PMIN: float = parameter("pu", "lower limit of the valve")
    T4: float = parameter("s", "lag of the steam chest")
    K1: float = parameter("pu", "high-pressure share after T4")
    K2: float = parameter("pu", "low-pressure share after T4", default=0.0)
    T5: float = parameter("s", "lag of the reheater", default=0.0)
    K3: float = parameter("pu", "high-pressure share after T5", default=0.0)
    K4: float = parameter("pu", "low-pressure share after T5", default=0.0)
    T6: float = parameter("s", "lag of the third volume", default=0.0)
    K5: float = parameter("pu", "high-pressure share after T6", default=0.0)
    K6: float = parameter("pu", "low-pressure share after T6", default=0.0)
    T7: float = parameter("s", "lag of the fourth volume", default=0.0)
    K7: float = parameter("pu", "high-pressure share after T7", default=0.0)
    K8: float = parameter("pu", "low-pressure share after T7", default=0.0)

    def torque(self, blocks: Blocks, machine: MachineSignals) -> Signal:
        shares = self.K1 + self.K2, self.K3 + self.K4, self.K5 + self.K6, self.K7 + self.K8
        if self.JBUS:
            raise ValueError(
                "it also drives a second machine (JBUS), which is not modelled; give each its own governor"
            )
        if sum(shares) <= 0:
            raise ValueError("K1 to K8 must have a positive sum")
        if abs(sum(shares) - 1) > 0.01:
            blocks.notes.append("K1 to K8 do not sum to 1, so they are scaled")
        if not (self.UO and self.UC):
            blocks.notes.append("UO or UC is 0, so its valve cannot move that way")
        rest = machine.electrical_torque.rest
        demand = rest - self.K * blocks.lead_lag("lead_lag_pu", machine.slip, self.T2, self.T1)
        flow = blocks.state("valve_pu", rest, self.PMIN, self.PMAX)
        blocks.derivative("valve_pu", blocks.limit("valve_rate_pu_per_s", (demand - flow) / self.T3, self.UC, self.UO))
        torque = as_signal(0.0)
        for number, (lag_s, share) in enumerate(zip((self.T4, self.T5, self.T6, self.T7), shares, strict=True), 1):
            flow = blocks.lag(f"steam_{number}_pu", flow, lag_s)
            torque += flow * (share / sum(shares))
        return torque

    def gain_pu(self, rating_mva: float) -> float:
        return self.K if self.UO else 0.0

    def max_power_pu(self, rating_mva: float) -> float:
        return self.PMAX
