"""What the linear and AC models cannot do, and what they leave out of the user's data."""

from collections import Counter

from idroop_rt.errors import InputError, some
from idroop_rt.network.data import Network
from idroop_rt.network.dynamics import DeviceRecord
from idroop_rt.plan.plan import NEEDS_DETAILED, Plan
from idroop_rt.scenario.schema import Scenario


def refuse_detailed_keys(scenario: Scenario) -> None:
    """What only describes the grid is allowed, so that one scenario serves every model."""
    if scenario.run.record_voltages is not None:
        raise InputError(f"run.record_voltages: recording voltages {NEEDS_DETAILED}")
    for number, entry in enumerate(scenario.inverter):
        if entry.sensor == "pll":
            raise InputError(f'inverter[{number}].sensor: a PLL {NEEDS_DETAILED}; with this one, use "ideal"')


def ignored_dynamics(scenario: Scenario, network: Network) -> str | None:
    if scenario.playback or scenario.grid.model == "detailed":
        return None
    controls = Counter(record.model for record in _machine_controls(network))
    ignored = [f"{count} {model}" for model, count in controls.most_common()]
    ignored = [f"the controls in its data ({some(ignored)})"] if ignored else []
    ignored += [f"[[{section}]]" for section in ("device", "load") if getattr(scenario, section)]
    if not ignored:
        return None
    return (
        f"the {scenario.grid.model} model ignores {' and '.join(ignored)}, so the real response may be several times "
        'larger or smaller; grid.model = "detailed" runs them'
    )


def all_notes(plan: Plan) -> list[str]:
    """As a result stores them, so that a program that reads only the notes misses nothing."""
    return [*filter(None, [plan.ignored_dynamics]), *plan.notes]


def _machine_controls(network: Network) -> list[DeviceRecord]:
    """The detailed model would not run a converter's records either."""
    converters = {(unit.bus, unit.id) for unit in network.units if unit.is_converter}
    return [
        record
        for record in network.devices
        if record.bus is not None and not record.model.startswith("GEN") and (record.bus, record.id) not in converters
    ]
