"""A .dyr file for a network that does not come from a .raw file."""

from dataclasses import replace
from math import isnan, nan
from pathlib import Path

from idroop_adapters.psse.dyr import read_dyr
from idroop_adapters.psse.machines import SENTENCE_STARTS, Dynamics, label
from idroop_adapters.psse.ratings import rating_notes, with_ratings
from idroop_adapters.psse.units import machines_by_node, with_converters, with_every_unit
from idroop_adapters.psse.wording import some
from idroop_rt import InputError
from idroop_rt.extension import GeneratingUnit, Network, NetworkSource, error_context


def attach_dyr(network: Network, source: NetworkSource) -> Network:
    """The file's records replace any that the network has."""
    path, network = Path(str(source.dyr_file)), with_every_unit(network)
    keys = [(unit.bus, unit.id) for unit in network.units]
    with error_context(path):
        records = read_dyr(path, network.buses)
        dynamics = Dynamics(records, set(keys), keys, replace(source, machine_buses=()))
        _check_match(network, dynamics)
        before = network.units
        network = with_converters(network, [dynamics.is_converter((u.bus, u.id), u.is_converter) for u in before])
    network = _with_inertia(with_ratings(network, dict(source.ratings_mva)), dynamics)
    changed = [new for old, new in zip(before, network.units, strict=True) if old.is_converter != new.is_converter]
    return replace(
        network,
        devices=dynamics.devices(set(keys), set()),
        ignored=_without_old_sentences(network.ignored) + dynamics.ignored,
        notes=_without_old_sentences(network.notes) + _notes(network, dynamics, changed),
    )


def _without_old_sentences(sentences: list[str]) -> list[str]:
    """A run folder's network may still describe the records that it was run with."""
    return [sentence for sentence in sentences if not sentence.startswith(SENTENCE_STARTS)]


def _check_match(network: Network, dynamics: Dynamics) -> None:
    machines = machines_by_node(network)
    for bus, unit_id in dynamics.strays:
        here = machines.get(network.node(bus), []) if bus is not None and bus in network.buses else []
        if bare := [unit.label for unit in here if not dynamics.has_records((unit.bus, unit.id))]:
            raise InputError(
                f"it has machine {label((bus, unit_id))}, which {network.name} does not have in service, and no record "
                f"for {some(bare)}; the generators of a bus have the ids 1, 2, ... in the network's order, counting "
                "those out of service. Change the id in the .dyr file, or remove that machine's records"
            )
    if not any(dynamics.has_records((unit.bus, unit.id)) for unit in network.units):
        found = f"machines {some(map(label, dynamics.strays))}" if dynamics.strays else "no machines"
        raise InputError(
            f"it fits no unit of {network.name}: the file has {found}, and the network has "
            f"{some(unit.label for units in machines.values() for unit in units)}; "
            "a record must start with the bus as `idroop-rt inspect` shows it"
        )


def _with_inertia(network: Network, dynamics: Dynamics) -> Network:
    """A bus that the file says nothing about keeps the network's own H and x'd."""
    h_s, rating_mva, xd_pu = network.machine_h_s.copy(), network.machine_rating_mva.copy(), network.machine_xd_pu.copy()
    for node, units in machines_by_node(network).items():
        if not any(dynamics.has_inertia_record((unit.bus, unit.id)) for unit in units):
            continue
        index = network.machine_at_node[node]
        h_s[index], xd_pu[index] = dynamics.merged(units)
        rating_mva[index] = sum(unit.rating_mva or nan for unit in units)
        if not any(unit.rating_mva for unit in units):  # they will share the bus's rating equally, whatever it is
            h_s[index] = dynamics.merged([replace(unit, rating_mva=1.0) for unit in units])[0]
    return replace(network, machine_h_s=h_s, machine_rating_mva=rating_mva, machine_xd_pu=xd_pu)


def _notes(network: Network, dynamics: Dynamics, changed: list[GeneratingUnit]) -> list[str]:
    machines = [unit for unit in network.units if not unit.is_converter]
    h_s = dict(zip(network.machine_at_node, network.machine_h_s.tolist(), strict=True))
    lacking = [unit for unit in machines if isnan(h_s[network.node(unit.bus)])]
    described = [unit for unit in machines if dynamics.has_records((unit.bus, unit.id))]
    findings = {
        f"has machines that {network.name} does not have in service, and their records are left out": [
            label(key) for key in dynamics.strays
        ],
        "has machine records for these fixed injections, so they count as machines": [
            unit.label for unit in changed if not unit.is_converter
        ],
        "has no record for these machines, so they keep the network's own data": [
            unit.label for unit in machines if unit not in described and unit not in lacking
        ],
    }
    return [
        *rating_notes(described),
        *(f"The .dyr file {what}: {some(who)}." for what, who in findings.items() if who),
        *dynamics.notes(lacking),
        *dynamics.converter_notes([unit for unit in changed if unit.is_converter]),
    ]
