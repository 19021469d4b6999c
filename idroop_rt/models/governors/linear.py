"""What a governor of the linear and AC models implements."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from idroop_rt.common.arrays import Floats
from idroop_rt.models.states import States


@dataclass(frozen=True)
class LinearGovernor(ABC):
    """``x`` holds the governor's own states and its machine's. The linear and AC models need linear equations."""

    droop: float
    """R, in rad/s for each per unit of power. In the steady state, p_m = −ω/R."""

    states: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def power_pu(self, x: States) -> Floats:
        """The mechanical power p_m."""

    def derivatives(self, x: States) -> States:
        """One for each of ``states``."""
        return {}

    def acceleration(self, x: States, inertia: Floats) -> Floats:
        return self.power_pu(x) / inertia
