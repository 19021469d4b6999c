"""One axis of a rotor with two windings. These are the d axis's equations; the q axis has the current's sign changed.

E'' = k·E' + (1 − k)·ψ, where k = (X'' − Xl)/(X' − Xl)
T''·ψ' = E' − ψ − (X' − Xl)·I
"""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.signals import Signal


class TwoWindings:
    def __init__(
        self, blocks: Blocks, axis: str, reactances_pu: tuple[float, float, float, float], emf: float, current: float
    ) -> None:
        """The reactances are X, X', X'' and Xl. ``emf`` and ``current`` are at rest."""
        self._x, self._xp, self._xpp, self._xl = x, xp, xpp, xl = reactances_pu
        order = f"X{axis} ≥ X'{axis} ≥ X''d ≥ Xl"
        if min(x, xp) <= 0 or xp == xl:
            raise ValueError(
                f"its reactances must be positive and fall, as {order}, with X'{axis} above Xl, but are {reactances_pu}"
            )
        if not x >= xp >= xpp >= xl:  # no real machine has these, but public cases do, and the equations still hold
            blocks.notes.append(f"its reactances should fall, as {order}, but do not; they are used as they stand")
        self._blocks = blocks
        self.transient_name, self._damper_name = f"transient_flux_{axis}_pu", f"damper_flux_{axis}_pu"
        self.transient = blocks.state(self.transient_name, emf + (xp - xpp) * current)
        self._damper = blocks.state(self._damper_name, emf - (xpp - xl) * current)
        self.emf = self._damper + (self.transient - self._damper) * ((xpp - xl) / (xp - xl))

    def rotor_current(self, current: Signal, damper_s: float) -> Signal:
        """That of the slower winding, without saturation. This also gives the damper its equation."""
        unbalance = self.transient - self._damper - (self._xp - self._xl) * current
        self._blocks.derivative(self._damper_name, unbalance / damper_s)
        in_damper = unbalance * ((self._xp - self._xpp) / (self._xp - self._xl) ** 2)
        return self.transient + (self._x - self._xp) * (current + in_damper)
