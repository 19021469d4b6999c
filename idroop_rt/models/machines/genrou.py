"""GENROU: two windings in each axis. Saturation acts on |ψ''|, scaled by (Xq − Xl)/(Xd − Xl) in the q axis."""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.device import parameter
from idroop_rt.models.machines.base import Machine, Stator
from idroop_rt.models.machines.winding import TwoWindings
from idroop_rt.models.saturation import Saturation
from idroop_rt.models.signals import Signal, Value, hypot


class GENROU(Machine):
    """The round-rotor machine, with X''q = X''d."""

    Tdop: float = parameter("s", "T'do, transient time constant of the d axis", positive=True)
    Tdopp: float = parameter("s", "T''do, subtransient time constant of the d axis", positive=True)
    Tqop: float = parameter("s", "T'qo, transient time constant of the q axis", positive=True)
    Tqopp: float = parameter("s", "T''qo, subtransient time constant of the q axis", positive=True)
    H: float = parameter("s", "inertia constant", positive=True)
    D: float = parameter("pu", "damping", default=0.0)
    Xd: float = parameter("pu", "synchronous reactance of the d axis")
    Xq: float = parameter("pu", "synchronous reactance of the q axis")
    Xdp: float = parameter("pu", "X'd, transient reactance of the d axis")
    Xqp: float = parameter("pu", "X'q, transient reactance of the q axis")
    Xdpp: float = parameter("pu", "X''d, subtransient reactance", positive=True)
    Xl: float = parameter("pu", "leakage reactance")
    S10: float = parameter("pu", "saturation at a flux of 1.0", default=0.0)
    S12: float = parameter("pu", "saturation at a flux of 1.2", default=0.0)

    @property
    def reactance_pu(self) -> float:
        return self.Xdpp

    @property
    def _q_share(self) -> float:
        return (self.Xq - self.Xl) / (self.Xd - self.Xl)

    def _saturation(self, flux: Value) -> Signal:
        return Saturation.through(1.0, self.S10, 1.2, self.S12).excess(flux) / flux

    def q_axis(self, emf: complex, current: complex) -> complex:
        return emf * (1 + self._q_share * self._saturation(abs(emf)).rest) + 1j * (self.Xq - self.Xdpp) * current

    def equations(self, blocks: Blocks, stator: Stator) -> None:
        emf, current = stator.emf_at_rest, stator.current_at_rest
        d = TwoWindings(blocks, "d", (self.Xd, self.Xdp, self.Xdpp, self.Xl), emf.imag, current.real)
        q = TwoWindings(blocks, "q", (self.Xq, self.Xqp, self.Xdpp, self.Xl), emf.real, -current.imag)
        id, iq = stator.currents(q.emf, d.emf)
        saturation = self._saturation(hypot(d.emf, q.emf))
        field_current = d.rotor_current(id, self.Tdopp) + saturation * d.emf
        q_current = q.rotor_current(-iq, self.Tqopp) + saturation * q.emf * self._q_share
        blocks.derivative(d.transient_name, (stator.field_voltage(field_current) - field_current) / self.Tdop)
        blocks.derivative(q.transient_name, -q_current / self.Tqop)
