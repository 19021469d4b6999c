"""How agents are launched, how long they are waited for, and what their failure leads to."""

from dataclasses import dataclass

from idroop_rt.common.buses import Bus
from idroop_rt.scenario.events import FreezeAgent, KillAgent
from idroop_rt.scenario.schema import Scenario

LOCKSTEP_TIMEOUT_S = 10.0
REALTIME_TIMEOUT_S = 2.0
MAX_PINNED_TICK_S = 0.005
"""With a longer tick a core has time to wake, and an unpinned run suffers less on a busy machine."""


@dataclass(frozen=True)
class Policy:
    lockstep: bool
    on_failure: str
    timeout_s: float
    join_timeout_s: float
    per_process: int
    placement: str
    shared_memory: bool
    unshared_buses: frozenset[Bus]
    """Buses whose agent an event will kill or freeze. Each needs a process of its own."""

    @classmethod
    def of(cls, scenario: Scenario) -> "Policy":
        run, agents = scenario.run, scenario.agents
        lockstep = run.clock == "lockstep"
        # A slowed clock gives an agent longer for each answer.
        usual_s = LOCKSTEP_TIMEOUT_S if lockstep else max(REALTIME_TIMEOUT_S, 2 * run.step_s / run.speed)
        long_tick = not lockstep and run.step_s / run.speed > MAX_PINNED_TICK_S
        return cls(
            lockstep=lockstep,
            on_failure=agents.on_failure or ("abort" if lockstep else "continue"),
            timeout_s=usual_s if agents.timeout_s is None else agents.timeout_s,
            join_timeout_s=agents.join_timeout_s,
            per_process=agents.per_process,
            placement="free" if long_tick and agents.placement == "auto" else agents.placement,
            shared_memory=agents.transport == "shared_memory",
            unshared_buses=frozenset(
                event.bus for event in scenario.event if isinstance(event, KillAgent | FreezeAgent)
            ),
        )
