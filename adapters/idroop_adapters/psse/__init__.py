"""Networks from PSS/E: a .raw file. A .dyr file gives the machines of that or of any other network."""

from pathlib import Path

from idroop_adapters.psse.attach import attach_dyr
from idroop_adapters.psse.convert import convert_case
from idroop_adapters.psse.dyr import MAX_FILE_BYTES, read_dyr
from idroop_adapters.psse.machines import Dynamics
from idroop_adapters.psse.raw import parse_raw
from idroop_rt.extension import Network, NetworkSource, error_context, read_text

__all__ = ["attach_dyr", "read_raw"]


def read_raw(source: NetworkSource) -> Network:
    with error_context(source.name):
        case = parse_raw(read_text(Path(source.name), MAX_FILE_BYTES))
    with error_context(source.dyr_file or source.name):
        records = read_dyr(Path(source.dyr_file)) if source.dyr_file else []
        running = [(unit.bus, unit.id) for unit in case.units if unit.record["STAT"]]
        dynamics = Dynamics(records, {(unit.bus, unit.id) for unit in case.units}, running, source)
    with error_context(source.name):
        return convert_case(case, dynamics, source)
