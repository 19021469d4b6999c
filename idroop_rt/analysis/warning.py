"""The quick look that a run takes before it starts."""

from idroop_rt.analysis.loop import GridModel
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.plan import Plan
from idroop_rt.scenario.events import Deploy, Withdraw

MOST_MACHINES = 60
MOST_FLEETS = 50


def instability_warning(plan: Plan) -> str | None:
    """Looks at each fleet that the scenario goes through. Large grids are skipped: they would delay the start."""
    if len(plan.system.machine_buses) > MOST_MACHINES:
        return None
    grid = GridModel(plan.system, plan.scenario.run.step_s)
    steps = sorted({0} | {step for step, event in plan.timeline if isinstance(event, Deploy | Withdraw)})
    for step in steps[:MOST_FLEETS]:
        if Prediction(plan, plan.time_s(step), grid=grid).grows:
            since, flag = (f" from t = {plan.time_s(step):g} s", f" --at-s {plan.time_s(step):g}") if step else ("", "")
            return f"this loop is predicted to be unstable{since}; 'idroop-rt analyze{flag}' says more"
    return None
