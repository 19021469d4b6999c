"""What to try after a real-time run that missed many steps."""

from idroop_rt.results.records import RunSummary
from idroop_rt.scenario.events import CutLink, FreezeAgent, KillAgent
from idroop_rt.scenario.schema import Scenario, control_laws
from idroop_rt.transport.shared_memory.semaphore import why_unavailable

MAX_MISSED_PERCENT = 1.0
WORTH_PACKING = 20
"""From this many agents on."""
_MIN_MISSED_STEPS = 10


def deadline_advice(scenario: Scenario, summary: RunSummary, *, launched_here: bool, had_faults: bool) -> str | None:
    """None if few were missed, or if a failure or a fault would explain it."""
    missed, agents = summary["missed_steps"] or 0, scenario.agents
    if scenario.run.clock != "realtime" or missed < max(_MIN_MISSED_STEPS, summary["steps"] * MAX_MISSED_PERCENT / 100):
        return None
    planned = any(isinstance(event, KillAgent | FreezeAgent | CutLink) for event in scenario.event)
    if summary["agent_failures"] or had_faults or planned:
        return None
    launches = launched_here and any(not law.external for _, _, law in control_laws(scenario))
    worst = max(summary["agents"], key=lambda agent: agent["missed"])
    tries = []
    if len(summary["agents"]) > 1 and worst["missed"] > 0.75 * sum(agent["missed"] for agent in summary["agents"]):
        tries.append(f"a quicker controller at bus {worst['bus']}, which missed most of them")
    if launches and agents.transport == "zeromq" and not why_unavailable():
        tries.append('agents.transport = "shared_memory"')
    if launches and agents.per_process == 1 and len(summary["agents"]) >= WORTH_PACKING:
        tries.append("several controllers in each process (agents.per_process)")
    if launches and agents.per_process > 1:
        tries.append("agents.per_process = 1, to see whether one slow controller holds up the others in its process")
    tries += ["closing other programs", "a longer run.step_s or a lower run.speed"]
    return (
        f"{100 * missed / summary['steps']:.3g} % of the steps were missed. Try {'; '.join(tries)}. "
        "'idroop-rt doctor' finds the step that this machine holds; lockstep misses none"
    )
