"""A MATPOWER case's generators and DC lines as units."""

from collections import Counter
from collections.abc import Set
from math import inf

from idroop_adapters.arrays import Floats
from idroop_adapters.matpower import columns as c
from idroop_rt.extension import Bus, GeneratingUnit


def generator_units(gen: Floats, base_mva: float, buses: Set[Bus], machine_buses: Set[Bus]) -> list[GeneratingUnit]:
    """``gen`` is the whole table: rows out of service count too, so that switching one off renames no other."""
    units, seen = [], Counter[int]()
    for row in gen.tolist():
        bus = int(row[c.GEN_BUS])
        seen[bus] += 1
        if row[c.GEN_STATUS] > 0 and bus in buses:
            rating_mva = row[c.MBASE] if 0 < row[c.MBASE] < inf and row[c.MBASE] != base_mva else None
            is_fixed = bus not in machine_buses
            units.append(GeneratingUnit(bus, str(seen[bus]), rating_mva, row[c.PG], row[c.QG], is_converter=is_fixed))
    return units


def dc_units(injections_mva: dict[Bus, complex]) -> list[GeneratingUnit]:
    """One for all the DC lines that end at a bus."""
    return [
        GeneratingUnit(bus, "DC", None, power_mva.real, power_mva.imag, is_converter=True)
        for bus, power_mva in injections_mva.items()
        if power_mva
    ]
