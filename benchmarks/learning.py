"""Stepping a run from a program: the Gymnasium environment, and the cost of a reset."""

import json
import sys
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import idroop_rt
from benchmarks.contenders import ROOT, output_of
from benchmarks.rounds import interleave, ratios, spread
from benchmarks.works import compare_rates

_EPISODES = 20


def _ieee14(period_s):
    folder = Path(find_spec("andes").origin).parent / "cases" / "ieee14"
    files = {"network": str(folder / "ieee14.raw"), "dyr_file": str(folder / "ieee14.dyr")}
    return {
        "grid": {"model": "detailed", "backend": "numba", **files},
        "run": {"duration_s": 10.0, "step_s": period_s},
        "inverter": [{"buses": "generators", "controller": "constant", "rating_mw": 20.0}],
        "event": [{"kind": "generator_trip", "at_s": 1.0, "bus": 2}],
    }


def _our_episodes(period_s):
    from idroop_adapters.gymnasium import FrequencyControlEnv

    with FrequencyControlEnv(_ieee14(period_s)) as env:
        action, steps, start_s = np.zeros(env.action_space.shape), 0, time.perf_counter()
        for _ in range(_EPISODES):
            env.reset()
            truncated = False
            while not truncated:
                truncated, steps = env.step(action)[3], steps + 1
        return {"steps": steps, "loop_wall_s": time.perf_counter() - start_s, "final_hz": env.simulation.f_hz()[1]}


def _andes_episodes(period_s):
    command = [sys.executable, "-m", "benchmarks.peers.andes_rl", str(period_s)]
    return json.loads(output_of(command, OPENBLAS_NUM_THREADS="1").splitlines()[-1])


def gymnasium(rounds):
    """Whole episodes with their resets. ANDES takes one step of its solver for each action, which is its quickest."""
    for period_s in (0.1, 1 / 32):  # at 0.02 s, andes.rl fails at the trip
        contenders = {"ours": partial(_our_episodes, period_s), "andes.rl": partial(_andes_episodes, period_s)}
        yield from compare_rates(f"an action each {period_s:g} s", interleave(contenders, rounds), within_hz=2e-3)


def reset(rounds):
    cases = {
        "IEEE-39, ten iDroop": ("ieee39-idroop", False),
        "IEEE-39, ten iDroop, recording": ("ieee39-idroop", True),
        "IEEE-39 with noise": ("ieee39-noise", False),
        "the learning example": (ROOT / "examples" / "learning" / "scenario.toml", False),
        "IEEE 14, detailed": (_ieee14(0.01), False),
    }
    for name, (scenario, record) in cases.items():
        lockstep = idroop_rt.load_scenario(scenario, {"run.clock": "lockstep"})
        with idroop_rt.Simulation(lockstep, in_process=True, record=record) as simulation:
            step_s, reset_s = zip(*(_step_and_reset_s(simulation) for _ in range(rounds)), strict=True)
        yield f"{name}, a reset in steps", spread(ratios(reset_s, step_s), 1)


def _step_and_reset_s(simulation, steps=200):
    stepping_s = resetting_s = 0.0
    for seed in range(_EPISODES):
        start_s = time.perf_counter()
        for _ in range(steps):
            simulation.step()
        middle_s = time.perf_counter()
        simulation.reset(seed)
        stepping_s, resetting_s = stepping_s + middle_s - start_s, resetting_s + time.perf_counter() - middle_s
    return stepping_s / steps, resetting_s
