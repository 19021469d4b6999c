"""The paper's case: its gains, its load step and its noise, on IEEE-39."""

from dataclasses import replace
from typing import Any

from idroop_rt.analysis.prediction import Prediction, scheduled_grid
from idroop_rt.grid.system import PowerSystem
from idroop_rt.plan.build import make_plan
from idroop_rt.scenario.events import ControlLaw
from idroop_rt.scenario.load import load_scenario
from idroop_rt.scenario.schema import Scenario

R, MV, DELTA, NU, QUIET_NU = 15.0, 0.15, 6.0, 0.9, 0.01
K1, K2 = 0.1, 5.0
STEP_AT_S, STEP_BUS, STEP_MW = 1.0, 30, -50.0
FIRST_SWING_S = 0.5
GAINS: dict[str, dict[str, float]] = {
    "constant": {},
    "droop": {"r": R},
    "virtual_inertia": {"r": R, "mv": MV},
    "idroop": {"r": R, "delta": DELTA, "nu": NU},
}
TITLES = {"constant": "Constant power", "droop": "Droop", "virtual_inertia": "Virtual inertia", "idroop": "iDroop"}
NOISY_MODES = ("constant", "droop", "idroop")

_STEP = {"kind": "power_step", "at_s": STEP_AT_S, "bus": STEP_BUS, "p_mw": STEP_MW}
_NOISE = {"power": K1, "frequency": K2}


def _scenario(mode: str, gains: dict[str, float], **tables: Any) -> Scenario:
    inverter = {"buses": "generators", "controller": mode, "params": GAINS[mode] | gains}
    return load_scenario({"inverter": [inverter], **tables})


def step_scenario(mode: str) -> Scenario:
    return _scenario(mode, {}, run={"duration_s": 20.0, "step_s": 0.001}, event=[_STEP])


def noise_scenario(mode: str) -> Scenario:
    gains = {"nu": QUIET_NU} if mode == "idroop" else {}
    run = {"duration_s": 300.0, "step_s": 0.01, "seed": 0}
    return _scenario(mode, gains, run=run, noise=_NOISE, metrics={"variance_from_s": 10.0})


class Predictor:
    """Predicts the case, with its step and its noise, under any gains. ``tables`` are added to the scenario."""

    def __init__(self, **tables: Any) -> None:
        self.plan = make_plan(_scenario("constant", {}, noise=_NOISE, event=[_STEP], **tables))
        assert isinstance(self.plan.system, PowerSystem)
        self.system = self.plan.system
        self._grid = scheduled_grid(self.plan)

    def __call__(self, mode: str, **gains: float) -> Prediction:
        law = ControlLaw(controller=mode, params=GAINS[mode] | gains)
        inverters = [replace(inverter, law=law) for inverter in self.plan.inverters]
        return Prediction(replace(self.plan, inverters=inverters), grid=self._grid)

    def h2_squared(self, mode: str, **gains: float) -> float:
        """Infinite if it is unbounded."""
        ideal = self(mode, **gains).ideal
        return float("inf") if ideal is None or ideal.h2_squared is None else ideal.h2_squared
