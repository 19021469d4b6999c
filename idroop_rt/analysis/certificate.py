"""The local stability test, which needs nothing from any other bus."""

from idroop_rt.analysis.laws import RationalFunction
from idroop_rt.analysis.loop import Loop
from idroop_rt.analysis.swing_model import SwingModel
from idroop_rt.analysis.types import FORM_MISMATCH, NOT_COVERED
from idroop_rt.common.buses import Bus


def certificate_objections(loop: Loop) -> dict[Bus, str | None]:
    """For each port, why it is not certified, or None if it is."""
    if not isinstance(loop.grid, SwingModel):
        return {port.inverter.bus: FORM_MISMATCH if port.law.mismatch else NOT_COVERED for port in loop.ports}
    system = loop.grid.system
    inertia = dict(zip(system.machine_buses, system.inertia.tolist(), strict=True))
    if system.ac or system.include_xd:  # x'd then lies between every inverter and any machine
        inertia = {}
    found: dict[Bus, str | None] = {}
    for port in loop.ports:
        bus = port.inverter.bus
        found[bus] = _objection(port.continuous, system.steady_gain if bus in inertia else 0.0, inertia.get(bus, 0.0))
        if port.law.mismatch:
            found[bus] = FORM_MISMATCH
    return found


def _objection(law: RationalFunction, damping: float, inertia: float) -> str | None:
    """The test is sufficient only.

    ``damping`` is D + 1/Rᵍ and ``inertia`` is M, at the same bus. Both are 0 where there is no machine.
    Any first-order law is iDroop for some nu, delta and r.
    """
    model, gain = law.realisation, law.droop_gain
    if model.order > 1 or (model.order and model.e):
        return "the test covers laws of first order only"
    if model.e and inertia - model.e <= 0:
        return "M + mv is not positive"
    if law.has_pole_at_zero:
        return "delta is not positive"
    added, formula = gain, "1/r"
    if model.order:
        nu, delta = -model.d, law.denominator[1]
        if delta <= 0:
            return "delta is not positive"
        if nu + gain <= 0:
            return "nu + 1/r is not positive"
        added, formula = nu * gain / (nu + gain), "(nu/r)/(nu + 1/r)"
    if damping == 0:
        return None if added >= 0 else f"{formula} is negative, and the bus has no machine to make up for it"
    return None if damping + added > 0 else f"D + 1/Rg + {formula} is not positive"
