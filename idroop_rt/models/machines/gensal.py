"""GENSAL: two windings in the d axis, and one in the q axis. Saturation acts on E'q alone."""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.device import parameter
from idroop_rt.models.machines.base import Machine, Stator
from idroop_rt.models.machines.winding import TwoWindings
from idroop_rt.models.saturation import Saturation


class GENSAL(Machine):
    """The salient-pole machine, with X''q = X''d."""

    Tdop: float = parameter("s", "T'do, transient time constant of the d axis", positive=True)
    Tdopp: float = parameter("s", "T''do, subtransient time constant of the d axis", positive=True)
    Tqopp: float = parameter("s", "T''qo, subtransient time constant of the q axis", positive=True)
    H: float = parameter("s", "inertia constant", positive=True)
    D: float = parameter("pu", "damping", default=0.0)
    Xd: float = parameter("pu", "synchronous reactance of the d axis")
    Xq: float = parameter("pu", "synchronous reactance of the q axis")
    Xdp: float = parameter("pu", "X'd, transient reactance of the d axis")
    Xdpp: float = parameter("pu", "X''d, subtransient reactance", positive=True)
    Xl: float = parameter("pu", "leakage reactance")
    S10: float = parameter("pu", "saturation at a flux of 1.0", default=0.0)
    S12: float = parameter("pu", "saturation at a flux of 1.2", default=0.0)

    @property
    def reactance_pu(self) -> float:
        return self.Xdpp

    def q_axis(self, emf: complex, current: complex) -> complex:
        return emf + 1j * (self.Xq - self.Xdpp) * current

    def equations(self, blocks: Blocks, stator: Stator) -> None:
        emf, current = stator.emf_at_rest, stator.current_at_rest
        d = TwoWindings(blocks, "d", (self.Xd, self.Xdp, self.Xdpp, self.Xl), emf.imag, current.real)
        ed = blocks.state("damper_flux_q_pu", emf.real)
        id, iq = stator.currents(ed, d.emf)
        saturation = Saturation.through(1.0, self.S10, 1.2, self.S12)
        field_current = d.rotor_current(id, self.Tdopp) + saturation.excess(d.transient)
        blocks.derivative(d.transient_name, (stator.field_voltage(field_current) - field_current) / self.Tdop)
        blocks.derivative("damper_flux_q_pu", ((self.Xq - self.Xdpp) * iq - ed) / self.Tqopp)
