"""What a scenario holds that its prediction leaves out."""

from idroop_rt.grid.system import PowerSystem
from idroop_rt.plan.plan import Plan
from idroop_rt.scenario.events import CutLink, Deploy, FreezeAgent, KillAgent, Withdraw


def omissions(plan: Plan) -> list[str]:
    inverters, events = plan.inverters, [event for _, event in plan.timeline]
    system = plan.system if isinstance(plan.system, PowerSystem) else None
    present = {
        "jitter": any(inverter.jitter_steps for inverter in inverters),
        "loss": any(inverter.entry.loss for inverter in inverters),
        "missed deadlines": plan.scenario.run.clock == "realtime",
        "changes of controller during the run": any(isinstance(event, Deploy | Withdraw) for event in events),
        "agent faults": any(isinstance(event, KillAgent | FreezeAgent | CutLink) for event in events),
        "the governor lag, in the certificate": system and system.governor.states,
        "losses and voltage changes, in the certificate": system and (system.ac or system.include_xd),
        "power limits, and whatever else is not linear in a controller": True,
        "sampling and delay, in the certificate and the ideal loop": system,
        "sampling and delay, in the ideal loop": not system,
    }
    return [name for name, is_there in present.items() if is_there]
