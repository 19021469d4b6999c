"""Whether a plan's controllers can run in this process, or in processes of their own."""

from collections.abc import Collection
from math import ceil

from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError
from idroop_rt.plan.plan import Plan
from idroop_rt.transport.shared_memory.semaphore import why_unavailable

_OWN_FILES, _FILES_PER_PROCESS = 64, 4


def refuse_outside_agents(plan: Plan, *, launch: bool = True, controlled: Collection[Bus] = ()) -> None:
    for bus, law in plan.laws():
        if (law.external or not launch) and bus not in controlled:
            raise InputError(f"bus {bus} has an external agent, which cannot run in-process")


def refuse_unimportable_classes(plan: Plan) -> None:
    for _, law in plan.laws():
        if not law.external and (law.controller or "").startswith("__main__:"):
            raise InputError(
                f"no other process can import '{law.controller}', since it is defined in a script or notebook; "
                "move it to a file of its own, or pass in_process=True"
            )


def check_transport(plan: Plan, *, on_cluster: bool) -> None:
    if plan.scenario.agents.transport != "shared_memory":
        return
    if on_cluster:
        plan.notes.append('agents on a cluster use ZeroMQ, although agents.transport is "shared_memory"')
    elif reason := why_unavailable():
        raise InputError(f'agents.transport: shared memory cannot be used here: {reason}; use "zeromq"')
    else:
        _allow_open_files(_OWN_FILES + _FILES_PER_PROCESS * ceil(len(plan.laws()) / plan.scenario.agents.per_process))


def _allow_open_files(count: int) -> None:
    """ZeroMQ aborts the whole process if it finds none left for a new connection."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < count:
        if hard != resource.RLIM_INFINITY and hard < count:
            raise InputError(
                f"agents.transport: these agents need {count} open files on shared memory, and the limit is {hard}; "
                'raise it with ulimit -n, raise agents.per_process, or use "zeromq"'
            )
        resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))
