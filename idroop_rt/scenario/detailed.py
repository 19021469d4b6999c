"""The ``[[device]]`` and ``[[load]]`` entries, which describe the grid for the detailed model."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from idroop_rt.scenario.fields import Buses, Params, Table, UnitId

Percent = Annotated[float, Field(ge=0, le=100)]
FrequencyGain = Annotated[float, Field(ge=-100, le=100)]


class DeviceEntry(Table):
    """A machine, governor, exciter or stabiliser of the detailed model. See detailed-model.md#data.

    It replaces the unit's device of the same kind. If that is the same model, only the given parameters change.
    """

    buses: Buses
    """The machines' buses."""
    unit: UnitId | None = None
    """The id of one unit at each of those buses. Default: all their units."""
    model: str
    """The model's name, such as ``"TGOV1"``. See device-models.md."""
    params: Params = Field(default_factory=dict)
    """Its parameters, by name."""
    enabled: bool = True
    """Use false to take this model out wherever those units have it. Its output then stays constant."""


class LoadEntry(Table):
    """How loads follow the voltage and the frequency in the detailed model. See detailed-model.md#loads.

    What is not constant current or power is a constant impedance. A later entry replaces an earlier one.
    """

    buses: Buses = "all"
    """The loads' buses."""
    current_percent: Percent = 0.0
    """The part of the load that is a constant current."""
    power_percent: Percent = 0.0
    """The part of the load that is a constant power."""
    q_current_percent: Percent | None = None
    """The same for the reactive power alone. Default: ``current_percent``."""
    q_power_percent: Percent | None = None
    """The same for the reactive power alone. Default: ``power_percent``."""
    frequency_gain: FrequencyGain = 0.0
    """The percent by which the active power rises when the frequency rises by 1 %."""
    q_frequency_gain: FrequencyGain = 0.0
    """The same for the reactive power."""

    @property
    def shares(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """For P and then for Q: the parts of constant current and of constant power."""
        q_current = self.current_percent if self.q_current_percent is None else self.q_current_percent
        q_power = self.power_percent if self.q_power_percent is None else self.q_power_percent
        return (self.current_percent / 100, self.power_percent / 100), (q_current / 100, q_power / 100)

    @model_validator(mode="after")
    def _within_the_whole(self) -> Self:
        for what, shares in zip(("active", "reactive"), self.shares, strict=True):
            if sum(shares) > 1 + 1e-9:
                raise ValueError(f"constant current and power add up to {100 * sum(shares):g} % of the {what} power")
        return self
