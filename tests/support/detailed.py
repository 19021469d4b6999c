"""Cases and scenarios for tests of the detailed model."""

from importlib.util import find_spec
from pathlib import Path

import idroop_rt

# Importing ANDES takes seconds, and only its files are needed.
ANDES_CASES = Path(find_spec("andes").origin).parent / "cases"
CASES = {
    "kundur": ("kundur/kundur.raw", "kundur/kundur_full.dyr"),
    "ieee14": ("ieee14/ieee14.raw", "ieee14/ieee14.dyr"),
    "npcc": ("npcc/npcc.raw", "npcc/npcc_full.dyr"),
    "wecc": ("wecc/wecc.raw", "wecc/wecc_full.dyr"),
}


def case_files(case):
    """The .raw and the .dyr file."""
    return tuple(ANDES_CASES / name for name in CASES[case])


def detailed(case="kundur", *events, duration_s=5.0, grid=None, run=None, **tables):
    """A scenario. ``case`` is one of CASES, a pair of files, or a network's name. Events act at 1 s by default."""
    files = case_files(case) if case in CASES else case
    source = {"network": files} if isinstance(files, str) else {"network": str(files[0]), "dyr_file": str(files[1])}
    return {
        "grid": {"model": "detailed", **source, **(grid or {})},
        "run": {"duration_s": duration_s, "clock": "lockstep", **(run or {})},
        "event": [{"at_s": 1.0, **event} for event in events],
        **tables,
    }


def run_detailed(*args, **options):
    """The result of ``detailed(...)``, through the public API."""
    return idroop_rt.run(detailed(*args, **options), in_process=True)
