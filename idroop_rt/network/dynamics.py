"""A network's generating units and the records of their dynamic models, as plain data."""

from dataclasses import dataclass

from idroop_rt.common.buses import Bus


@dataclass(frozen=True)
class GeneratingUnit:
    """One machine or converter that is in service. Impedances are in per unit on its rating."""

    bus: Bus
    """The bus that it feeds."""
    id: str
    """Tells the units of one bus apart, as in a ``.dyr`` record."""
    rating_mva: float | None
    """None if the source gives none."""
    p_mw: float
    """As scheduled. The machines of a bus share by rating whatever else the power flow asks of that bus."""
    q_mvar: float
    """As scheduled, in the same way."""
    is_converter: bool = False
    """A converter's power is part of ``Network.node_load_pu``, with the opposite sign."""
    armature_r_pu: float = 0.0
    """The stator's resistance."""
    source_x_pu: float | None = None
    """The reactance that a classical machine stands behind."""
    step_up_r_pu: float = 0.0
    """The resistance of a step-up transformer that has no bus of its own."""
    step_up_x_pu: float = 0.0
    """Its reactance."""

    @property
    def label(self) -> str:
        """As messages name it."""
        return f"{self.bus} '{self.id}'"


@dataclass(frozen=True)
class DeviceRecord:
    """One dynamic model with its parameters, as a ``.dyr`` file gives it."""

    bus: Bus | None
    """None if the record belongs to no bus, as that of a DC line."""
    id: str
    """The unit's, or whatever else the record names at that bus."""
    model: str
    """In capitals, such as ``TGOV1``."""
    values: list[float | str]
    """The parameters in the model's order. One that is left out is an empty string."""
    origin: str
    """As messages cite it, such as ``kundur.dyr, line 3``."""
