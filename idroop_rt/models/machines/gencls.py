"""GENCLS: a constant voltage behind the transient reactance, which the network's data gives."""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.device import parameter
from idroop_rt.models.machines.base import Machine, Stator


class GENCLS(Machine):
    """The classical machine. With H = 0 it is an infinite bus."""

    H: float = parameter("s", "inertia constant")
    D: float = parameter("pu", "damping", default=0.0)

    @property
    def reactance_pu(self) -> None:
        return None

    def equations(self, blocks: Blocks, stator: Stator) -> None:
        stator.currents(0.0, stator.emf_at_rest.imag)
