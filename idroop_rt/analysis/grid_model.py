"""A grid's linear model, as the analysis of a loop needs it."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from idroop_rt.analysis.participation import StateLabel
from idroop_rt.analysis.types import Sharing
from idroop_rt.common.arrays import Complexes, Floats
from idroop_rt.common.buses import Bus
from idroop_rt.network.outages import Outages
from idroop_rt.plan.plan import Inverter

_VARIANTS_KEPT = 16


class TooLarge(Exception):
    """The message names the limit."""


@dataclass(frozen=True, eq=False)
class Channels:
    """How the ports close the loop, through as few inputs and outputs as the grid allows.

    A step is x ← Φ·x + gamma·u, with u = shares·(the ports' power). The ports measure weights·c·x.
    With noise, the first inputs are the machines' power, and the first outputs their ω.
    """

    gamma: Floats
    shares: Floats
    c: Floats
    weights: Floats


class GridModel(ABC):
    """x' = a·x + b·p and ω = c·x, where p and ω are at the machines in service.

    The common angle has no zero eigenvalue here, since that would spoil every verdict.
    """

    a: Floats
    b: Floats
    c: Floats
    machine_buses: list[Bus]
    step_s: float

    @abstractmethod
    def drive(self, buses: Sequence[Bus]) -> Floats:
        """States × buses: x' for a unit of power at each."""

    @abstractmethod
    def sensors(self, inverters: Sequence[Inverter]) -> Floats:
        """Inverters × states: the ω that each measures."""

    @abstractmethod
    def channels(self, inverters: Sequence[Inverter], *, with_noise: bool) -> Channels: ...

    @property
    @abstractmethod
    def stepped(self) -> tuple[Floats, Floats]:
        """Φ, and Γ for p."""

    @abstractmethod
    def steady_omega(self, injections_pu: Mapping[Bus, float], gains: Mapping[Bus, float]) -> float | None:
        """None if there is no equilibrium. A gain is a port's steady power for each rad/s below nominal."""

    @abstractmethod
    def integrator_power_pu(self, injections_pu: Mapping[Bus, float], gains: Mapping[Bus, float]) -> float:
        """What each port with an infinite gain gives in the steady state."""

    @abstractmethod
    def sharing(self, omega: float, ports: Sequence[tuple[float, float | None]], cost: float | None) -> Sharing:
        """Given each port's finite gain and its cost coefficient, and the governors' coefficient."""

    @abstractmethod
    def with_every_angle(self) -> "GridModel":
        """The same model with its zero eigenvalues, for participation factors. It has ``state_labels`` and ``idle``."""

    state_labels: list[StateLabel]
    idle: Floats
    """States × directions in which the state can move with no effect."""

    has_corners = False
    """Whether the grid itself has limits or deadbands."""

    def corner_reached(self, covariance: Floats, deviations: float) -> str | None:
        """What reaches a limit or a deadband within so many standard deviations of the states, if anything does."""
        return None

    def devices_at_a_limit(self) -> list[str]:
        """Those with a state that touches its limit. The model counts it as free, which holds in one direction only."""
        return []

    @cached_property
    def stepped_modes(self) -> tuple[Complexes, Complexes]:
        poles, shapes = np.linalg.eig(self.stepped[0])
        return poles, shapes


class ScheduledGrid(ABC):
    """Gives a system's linear model under any conditions. Share one between the predictions of a study."""

    def __init__(self) -> None:
        self._variants: deque[tuple[object, GridModel]] = deque(maxlen=_VARIANTS_KEPT)

    @property
    @abstractmethod
    def at_rest(self) -> GridModel: ...

    def linearised_under(
        self, outages: Outages, injections_pu: Mapping[Bus, float], gains: Mapping[Bus, float]
    ) -> GridModel:
        """The last results are cached, since a study asks for the same ones many times. May raise Collapse."""
        if (conditions := self._conditions(outages, injections_pu, gains)) is None:
            return self.at_rest
        for cached, model in self._variants:
            if cached == conditions:
                return model
        self._variants.append((conditions, self._linearise(outages, injections_pu, gains)))
        return self._variants[-1][1]

    @abstractmethod
    def _conditions(self, outages: Outages, injections_pu: Mapping[Bus, float], gains: Mapping[Bus, float]) -> object:
        """What the model depends on. None if it is the one at rest."""

    @abstractmethod
    def _linearise(
        self, outages: Outages, injections_pu: Mapping[Bus, float], gains: Mapping[Bus, float]
    ) -> GridModel: ...
