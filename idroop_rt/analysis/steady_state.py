"""Where the frequency ends up, which sources supply the power, and what that costs."""

from collections.abc import Mapping
from math import inf, isfinite

from idroop_rt.analysis.loop import Loop, droop_gains
from idroop_rt.analysis.types import Sharing
from idroop_rt.common.buses import Bus
from idroop_rt.common.units import BASE_MVA


def steady_omega(loop: Loop, injections_pu: Mapping[Bus, float]) -> float | None:
    """None if the droops cancel the damping, so that there is no equilibrium."""
    return loop.grid.steady_omega(injections_pu, droop_gains(loop.ports))


def steady_powers_mw(loop: Loop, omega: float, injections_pu: Mapping[Bus, float]) -> dict[Bus, float]:
    """Of each inverter. Integrators share the grid's deficit equally."""
    gains = droop_gains(loop.ports)
    share_pu = 0.0 if all(map(isfinite, gains.values())) else loop.grid.integrator_power_pu(injections_pu, gains)
    return {bus: 0.0 + (-omega * gain if isfinite(gain) else share_pu) * BASE_MVA for bus, gain in gains.items()}


def power_sharing(loop: Loop, omega: float, governor_cost: float | None) -> Sharing | None:
    gains = list(droop_gains(loop.ports).values())
    costs = [port.inverter.entry.cost for port in loop.ports]
    return None if inf in gains else loop.grid.sharing(omega, list(zip(gains, costs, strict=True)), governor_cost)
