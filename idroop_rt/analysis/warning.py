"""The quick look that a run takes before it starts. It gives up rather than fail or hold up the run."""

from contextlib import suppress
from threading import Event, Thread

from threadpoolctl import threadpool_limits

from idroop_rt.analysis.loop import GridModel
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.plan import Plan
from idroop_rt.scenario.events import Deploy, Switching, Withdraw

MOST_MACHINES = 60
MOST_FLEETS = 50
MOST_STATES = 500
MOST_DELAY_STEPS = 1000
MOST_WAIT_S = 2.0


def instability_warning(plan: Plan, wait_s: float = MOST_WAIT_S) -> str | None:
    """Looks at each fleet that the scenario goes through, in a thread, since a user's linear form may never return."""
    if len(plan.system.machine_buses) > MOST_MACHINES:
        return None
    unstable_steps: list[int] = []
    given_up = Event()

    def look() -> None:
        with suppress(Exception, SystemExit):
            grid = GridModel(plan.system, plan.scenario.run.step_s)
            steps = sorted(
                {0} | {step for step, event in plan.timeline if isinstance(event, Deploy | Withdraw | Switching)}
            )
            for step in steps[:MOST_FLEETS]:
                prediction = Prediction(plan, plan.time_s(step), grid=grid)
                if given_up.is_set():
                    return
                if prediction.is_within(MOST_STATES, MOST_DELAY_STEPS) and prediction.grows:
                    unstable_steps.append(step)
                    return

    with threadpool_limits(1):
        thread = Thread(target=look, name="instability-warning", daemon=True)
        thread.start()
        thread.join(wait_s)
        given_up.set()
    if not unstable_steps:
        return None
    at_s = plan.time_s(unstable_steps[0])
    since = f" from t = {at_s:g} s" if at_s else ""
    flag = (
        f" --at-s {at_s:.12g}"
        if any(isinstance(event, Deploy | Withdraw | Switching) for _, event in plan.timeline)
        else ""
    )
    return f"this loop is predicted to be unstable{since}; 'idroop-rt analyze{flag}' says more"
