"""HYGOV: a governor with a temporary droop, and a rigid water column.

h = (q/g)², TW·q' = 1 − h, and the torque is At·h·(q − qNL) − Dturb·g·(ω − 1).
"""

from math import inf

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import Governor, MachineSignals
from idroop_rt.models.device import parameter
from idroop_rt.models.signals import Signal, maximum

_LEAST_OPENING_S = 0.01
"""Over TW. The flow through a gate that is nearly shut would change faster than any step could follow."""


class HYGOV(Governor):
    """A hydro turbine."""

    R: float = parameter("pu", "permanent droop")
    Rtemp: float = parameter("pu", "r, temporary droop", positive=True)
    Tr: float = parameter("s", "time constant of the governor", positive=True)
    Tf: float = parameter("s", "lag of the filter", positive=True)
    Tg: float = parameter("s", "lag of the gate's servo")
    VELM: float = parameter("pu/s", "fastest movement of the gate")
    GMAX: float = parameter("pu", "upper limit of the gate")
    GMIN: float = parameter("pu", "lower limit of the gate")
    TW: float = parameter("s", "time constant of the water", positive=True)
    At: float = parameter("pu", "gain of the turbine", positive=True)
    Dturb: float = parameter("pu", "damping of the turbine", default=0.0)
    qNL: float = parameter("pu", "flow at no load")

    def torque(self, blocks: Blocks, machine: MachineSignals) -> Signal:
        if not self.VELM:
            blocks.notes.append("VELM = 0, so its gate cannot move")
        rest = machine.electrical_torque.rest
        wanted = blocks.state("wanted_gate_pu", rest / self.At + self.qNL, self.GMIN, self.GMAX)
        error = blocks.state("error_pu", 0.0)
        error_rate = (self.R * (wanted.rest - wanted) - machine.slip - error) / self.Tf
        blocks.derivative("error_pu", error_rate)
        rate = (error / self.Tr + error_rate) / self.Rtemp
        blocks.derivative("wanted_gate_pu", blocks.limit("gate_rate_pu_per_s", rate, -self.VELM, self.VELM))
        gate = blocks.lag("gate_pu", wanted, self.Tg)
        opening = maximum(gate, _LEAST_OPENING_S / self.TW)
        flow = blocks.state("flow_pu", opening.rest)
        velocity = flow / opening
        head = velocity * velocity
        blocks.derivative("flow_pu", (1 - head) / self.TW)
        leak = opening.rest - gate.rest  # 0, unless it starts shut
        return self.At * head * (flow - self.qNL - leak) - self.Dturb * gate * machine.slip

    def gain_pu(self, rating_mva: float) -> float:
        if not self.VELM:
            return 0.0
        return self.At / self.R if self.R else inf

    def max_power_pu(self, rating_mva: float) -> float:
        return self.At * (self.GMAX - self.qNL)
