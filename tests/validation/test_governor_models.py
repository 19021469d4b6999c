"""A new governor needs only its equations: the runs and the analysis follow from them."""

from dataclasses import dataclass

import pytest

from idroop_rt import analyze, run
from idroop_rt.models.governors.linear import LinearGovernor
from idroop_rt.models.states import SPEED
from idroop_rt.plan import build


@dataclass(frozen=True)
class ReheatTurbine(LinearGovernor):
    states = ("valve_pu", "reheater_pu")

    def power_pu(self, x):
        return 0.3 * x["valve_pu"] + 0.7 * x["reheater_pu"]

    def derivatives(self, x):
        return {
            "valve_pu": (-x[SPEED] / self.droop - x["valve_pu"]) / 0.2,
            "reheater_pu": (x["valve_pu"] - x["reheater_pu"]) / 3.0,
        }


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_a_governor_with_two_states_runs_as_predicted(model, monkeypatch):
    step = {"kind": "power_step", "at_s": 1.0, "bus": 16, "p_mw": -50.0}
    case = {"grid": {"model": model, "governor_r": 2.0}, "run": {"duration_s": 80.0, "step_s": 0.05}, "event": [step]}
    with_droop = analyze(case)
    monkeypatch.setattr(build, "select_governor", lambda grid: ReheatTurbine(grid.governor_r))
    predicted, summary = analyze(case), run(case, in_process=True).summary
    assert summary["nadir_hz"] == pytest.approx(predicted["sampled"]["nadir_hz"], abs=1e-9)
    assert summary["nadir_hz"] < with_droop["sampled"]["nadir_hz"] - 1e-3
    assert summary["final_hz"] == pytest.approx(predicted["steady_state_hz"], abs=1e-6)
