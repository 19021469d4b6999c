"""A scenario as a Gymnasium environment, in which a policy is the controller of some inverters."""

from collections.abc import Callable, Iterable, Mapping
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import NDArray

from idroop_rt import InputError, Simulation, Site, load_scenario
from idroop_rt.extension import Bus, CheckedScenario, Diverged, ScenarioSource, requires_extra

with requires_extra("gymnasium", "the Gymnasium environment"):
    import gymnasium

__all__ = ["ENVIRONMENT_ID", "FrequencyControlEnv"]

ENVIRONMENT_ID = "idroop_rt/FrequencyControl-v0"
DEVIATION_SCALE_HZ = 0.2
EFFORT_WEIGHT = 0.1

Vector = NDArray[np.float64]


class FrequencyControlEnv(gymnasium.Env[Vector, NDArray[np.floating[Any]]]):
    """One step is one sample period. ``buses`` defaults to every inverter, and the others keep their controllers.

    The observation is each bus's measured frequency less nominal, in Hz. The action is each bus's setpoint, as a share
    of its ``rating_mw`` from −1 to 1. ``reward`` is called with ``simulation`` after each step. A step that diverges
    ends the episode with ``failure_reward``.
    """

    def __init__(
        self,
        scenario: ScenarioSource,
        buses: Iterable[Bus] | None = None,
        *,
        reward: Callable[[Simulation], float] | None = None,
        failure_reward: float | None = None,
        record: bool = False,
    ) -> None:
        if reward is not None and failure_reward is None:
            raise InputError(
                "a reward of your own needs a failure_reward, for the step in which the grid is lost; "
                "make it lower than any episode's total, or a policy may learn to end the episode early"
            )
        checked = CheckedScenario(load_scenario(scenario, {"run.clock": "lockstep"}))
        controlled = checked.inverter_buses if buses is None else buses
        self.simulation = Simulation(checked.scenario, in_process=True, controlled=controlled, record=record)
        self._sites = self.simulation.sites
        self.buses = list(self._sites)
        """The order of the observation and of the action."""
        self._ratings_mw = np.array([_rating_mw(site) for site in self._sites.values()])
        self._nominal_hz, self.sample_s = _common_timing(self._sites)
        self._sample_steps = round(self.sample_s / checked.time_s(1))
        self._reward, self._failure_reward = reward or self._default_reward, failure_reward or 0.0
        self._observation: Vector | None = None
        self.observation_space = gymnasium.spaces.Box(
            -self._nominal_hz, self._nominal_hz, (len(self.buses),), np.float64
        )
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (len(self.buses),), np.float32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Vector, dict[str, Any]]:
        """``seed`` is the episode's ``run.seed``. ``options={"inject_mw": {bus: p_mw}}`` adds a step at t = 0."""
        if unknown := set(options or {}) - {"inject_mw"}:
            raise InputError(f"unknown option {min(unknown)!r}; the only one is 'inject_mw'")
        super().reset(seed=seed)
        run_seed = int(self.np_random.integers(2**63)) if seed is None else seed
        self.simulation.reset(run_seed, inject_mw=(options or {}).get("inject_mw"))
        return self._observe(), {"t_s": 0.0, "seed": run_seed}

    def step(self, action: NDArray[np.floating[Any]]) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        simulation, shares = self.simulation, np.asarray(action, dtype=float)
        if self._observation is None:
            raise gymnasium.error.ResetNeeded("call reset() before the first step, and after the end of an episode")
        if shares.shape != self._ratings_mw.shape:
            raise InputError(f"the action needs one value for each of the buses {self.buses}, not shape {shares.shape}")
        setpoint_mw = dict(zip(self.buses, (shares * self._ratings_mw).tolist(), strict=True))
        try:
            simulation.step(setpoint_mw=setpoint_mw)
            for _ in range(self._sample_steps - 1):
                if not simulation.done:
                    simulation.step()
            observation = self._observe()
        except Diverged as error:
            observation, self._observation = self._observation.copy(), None
            return observation, self._failure_reward, True, False, {"t_s": simulation.t_s, "reason": str(error)}
        if not isfinite(reward := float(self._reward(simulation))):
            raise InputError(f"the reward at t = {simulation.t_s:g} s is {reward}, which is not a finite number")
        if simulation.done:
            self._observation = None
        return observation, reward, False, simulation.done, {"t_s": simulation.t_s}

    def close(self) -> None:
        self.simulation.close()

    def _observe(self) -> Vector:
        observation: Vector = np.array(list(self.simulation.measured_hz().values())) - self._nominal_hz
        self._observation = observation
        return observation.copy()

    def _default_reward(self, simulation: Simulation) -> float:
        """Above 0, so that losing the grid never pays."""
        f_hz, p_mw = simulation.machine_hz().values(), simulation.p_mw
        deviation = sum((one_hz - self._nominal_hz) ** 2 for one_hz in f_hz) / len(f_hz) / DEVIATION_SCALE_HZ**2
        shares = [p_mw[bus] / rating_mw for bus, rating_mw in zip(self.buses, self._ratings_mw.tolist(), strict=True)]
        return float(1 / (1 + deviation + EFFORT_WEIGHT * sum(share**2 for share in shares) / len(shares)))


def _rating_mw(site: Site) -> float:
    if site.rating_mw is None:
        raise InputError(f"the inverter at bus {site.bus} needs a rating_mw, since an action is a share of it")
    return site.rating_mw


def _common_timing(sites: Mapping[Bus, Site]) -> tuple[float, float]:
    """The nominal frequency and the sample period."""
    timings = {(site.f_nominal_hz, site.sample_s) for site in sites.values()}
    if not timings:
        raise InputError("the policy has no inverter to control; add an [[inverter]] with a rating_mw")
    if len(timings) > 1:
        periods = ", ".join(f"{site.sample_s:g} s at bus {bus}" for bus, site in sites.items())
        raise InputError(f"the policy's inverters need one sample_s, and they have {periods}")
    return timings.pop()


gymnasium.register(ENVIRONMENT_ID, entry_point=f"{__name__}:FrequencyControlEnv")
