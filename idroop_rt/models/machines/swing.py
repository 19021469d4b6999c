"""The swing equation: θ' = ω and M·ω' = p_m + p − D·ω."""

from dataclasses import dataclass

from idroop_rt.common.arrays import Floats
from idroop_rt.models.governors.linear import LinearGovernor
from idroop_rt.models.states import ANGLE, SPEED, States


@dataclass(frozen=True, eq=False)
class SwingMachines:
    inertia: Floats
    """M of each machine, in per unit of power for each rad/s²."""
    damping: float
    """D, in per unit of power for each rad/s."""

    states = (ANGLE, SPEED)

    def derivatives(self, x: States, p_pu: Floats, governor: LinearGovernor) -> States:
        """``p_pu`` is the net power into each machine, apart from its governor's p_m."""
        acceleration = (p_pu - self.damping * x[SPEED]) / self.inertia + governor.acceleration(x, self.inertia)
        return {ANGLE: x[SPEED], SPEED: acceleration}
