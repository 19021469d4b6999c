"""What a controller is. This module is all that a controller needs to import."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import tau
from typing import ClassVar


@dataclass(frozen=True, kw_only=True)
class Site:
    """Where a controller runs, and how often it is asked."""

    bus: int | str
    """The inverter's bus: a number or a name."""
    sample_s: float
    """The time between measurements."""
    f_nominal_hz: float
    """The grid's nominal frequency."""
    base_mva: float
    """The base of per-unit power."""
    rating_mw: float | None = None
    """The inverter's power limit, or None if the server gives none."""

    def omega(self, f_hz: float) -> float:
        """A frequency as the paper's ω: its deviation from nominal, in rad/s."""
        return tau * (f_hz - self.f_nominal_hz)


@dataclass(frozen=True)
class TransferFunction:
    """From ω in rad/s to injected power in per unit. Coefficients go from the highest power down."""

    numerator: Sequence[float]
    """The coefficients of the numerator."""
    denominator: Sequence[float] = (1.0,)
    """The coefficients of the denominator."""


class Controller(ABC):
    """One inverter's control law. The scenario's ``params`` are passed to ``__init__``.

    ``__init__`` also runs in the launcher, to check the parameters: raise ValueError there for
    a bad one, and leave opening files or devices to ``start``.
    """

    site: Site
    """Where the controller runs. It is set after ``__init__``, and before any other method is called."""

    code_params: ClassVar[tuple[str, ...]] = ()
    """The parameters that name a file of code to run. See controllers.md#parameters-that-name-code."""

    tuning_ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """The parameters that ``tune`` chooses unless it is told others, each with its lowest and its highest value."""

    needs_own_process: bool | None = None
    """Whether it must not share a process; None decides from its code. See controllers.md#what-is-still-shared."""

    def site_notes(self) -> Sequence[str]:
        """Warnings about ``site``, for the run's notes. Asked before the run, without ``start``."""
        return ()

    def start(self) -> None:  # noqa: B027
        """Get ready for the first measurement."""

    @abstractmethod
    def update(self, t_s: float, f_hz: float) -> float:
        """Answer one measurement with the change from scheduled power, in MW. Positive is more injection."""

    def take_over(self, f_hz: float, p_mw: float) -> None:  # noqa: B027
        """On joining a run that is under way, set the state so that the answer to ``f_hz`` is near ``p_mw``."""

    def stop(self) -> None:  # noqa: B027
        """Release whatever ``start`` acquired."""

    def linear_form(self) -> TransferFunction | None:
        """The law as a function of s, for analysis. None means that it cannot be analysed."""
        return None

    def sampled_form(self) -> TransferFunction | None:
        """The law as a function of z, if ``update`` is not the exact discretisation of ``linear_form``."""
        return None
