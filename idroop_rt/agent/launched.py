"""The process that the launcher starts. Its configuration comes as one JSON line.

The pipe on its standard input stays open, and its closing means that the launcher is dead.
"""

import gc
import json
import sys

from idroop_rt.agent.session import run_session
from idroop_rt.common.parent_watch import exit_with_parent
from idroop_rt.common.text import plain, plain_message
from idroop_rt.errors import IdroopError
from idroop_rt.protocol.agent import ControllerSpec
from idroop_rt.transport.interface import Target


def extend_search_path(folders: list[str]) -> None:
    sys.path += [folder for folder in folders if folder not in sys.path]


def run_launched_agent(line: bytes, memory: int | None = None) -> int:
    """``memory`` is the file descriptor of its shared memory, if it has any."""
    if not line:
        return 1
    exit_with_parent()
    config = json.loads(line)
    extend_search_path(config["sys_path"])
    specs = [ControllerSpec(**fields) for fields in config["specs"]]
    target = Target.from_dict(config["target"])
    try:
        endings = run_session(target, specs, wait_s=0, on_welcome=gc.freeze, memory=memory)
    except IdroopError as error:
        print(plain(f"agent for bus {specs[0].bus}: {error}"), file=sys.stderr)
        return 1
    for bus, ending in endings.items():
        if ending.code not in ("finished", "evicted", "crashed"):  # the server knows of those
            print(plain_message(f"agent for bus {plain(bus)}: {ending.traceback or ending.reason}"), file=sys.stderr)
    return int(any(ending.code != "finished" for ending in endings.values()))
