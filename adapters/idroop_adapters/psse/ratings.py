"""The ratings that a .dyr file's per-unit data is taken to be on, where no .raw file gives MBASE."""

from dataclasses import replace
from math import isnan

from idroop_adapters.psse.units import machines_by_node
from idroop_adapters.psse.wording import some
from idroop_rt import InputError
from idroop_rt.extension import Bus, GeneratingUnit, Network

_TAKEN = "The .dyr data is taken to be on"
_MOST_LOADING = 1.2  # public cases do run machines a little over MBASE


def with_ratings(network: Network, given_mva: dict[Bus, float]) -> Network:
    """``given_mva`` holds the joint rating of a bus's machines, and replaces the network's."""
    given = {network.node(bus): rating_mva for bus, rating_mva in given_mva.items()}
    rated: dict[GeneratingUnit, GeneratingUnit] = {}
    for node, units in machines_by_node(network).items():
        total_mva = given.get(node)
        if total_mva is None and not all(unit.rating_mva for unit in units):
            total_mva = float(network.machine_rating_mva[network.machine_at_node[node]])
        if total_mva is not None and not isnan(total_mva):
            rated.update(zip(units, _sharing(units, total_mva), strict=True))
    return replace(network, units=[rated.get(unit, unit) for unit in network.units])


def _sharing(units: list[GeneratingUnit], total_mva: float) -> list[GeneratingUnit]:
    """Units without a rating share equally what the others leave. If all have one, they keep their proportions."""
    known_mva, unrated = sum(unit.rating_mva or 0.0 for unit in units), sum(not unit.rating_mva for unit in units)
    if not unrated:
        return [_scaled(unit, total_mva / known_mva) for unit in units]
    if total_mva <= known_mva:
        raise InputError(
            f"rating_mva = {total_mva:g} at bus {units[0].bus} is for all its machines together, so it must be above "
            f"the {known_mva:g} MVA that the network gives for some of them"
        )
    return [replace(unit, rating_mva=unit.rating_mva or (total_mva - known_mva) / unrated) for unit in units]


def _scaled(unit: GeneratingUnit, factor: float) -> GeneratingUnit:
    """Impedances from the network keep their values in ohms."""
    return replace(
        unit,
        rating_mva=unit.rating_mva and unit.rating_mva * factor,
        armature_r_pu=unit.armature_r_pu * factor,
        source_x_pu=unit.source_x_pu and unit.source_x_pu * factor,
        step_up_r_pu=unit.step_up_r_pu * factor,
        step_up_x_pu=unit.step_up_x_pu * factor,
    )


def rating_notes(machines: list[GeneratingUnit]) -> list[str]:
    """A wrong base changes every result and causes no error, so each run states it."""
    notes = []
    if rated := [f"{unit.rating_mva:g} MVA for {unit.label}" for unit in machines if unit.rating_mva]:
        notes.append(
            f"{_TAKEN} these ratings: {some(rated)}. "
            "If its MBASE differs, give that as rating_mva in [[machine]] or the machine table."
        )
    if small := [unit.label for unit in machines if unit.rating_mva and unit.p_mw > _MOST_LOADING * unit.rating_mva]:
        notes.append(
            f"{_TAKEN} a rating far below the output of machine {some(small)}. "
            "That is right only if the file is on a system base; otherwise give rating_mva."
        )
    if unrated := [unit.label for unit in machines if not unit.rating_mva]:
        notes.append(
            f"{_TAKEN} the rating_mva of [[machine]] or the machine table for machine {some(unrated)}, "
            "since the network gives no rating. It must be the MBASE that the file was written for."
        )
    return notes
