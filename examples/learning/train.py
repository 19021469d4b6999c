"""Train a policy by the cross-entropy method, then run it unchanged as one agent process for each bus.

Needs the ``gymnasium`` extra. Run it as ``python examples/learning/train.py``.
"""

from pathlib import Path

import numpy as np
from policy import WEIGHT_COUNT, Policy

import idroop_rt
from idroop_adapters.gymnasium import FrequencyControlEnv

HERE = Path(__file__).parent
GENERATIONS, POPULATION, KEPT = 8, 24, 5
TEST_SEED = 1000


def episode(env: FrequencyControlEnv, weights: list[float], seed: int) -> float:
    """The total reward, with a copy of the policy at each bus."""
    policies = [Policy(weights) for _ in env.buses]
    for policy, site in zip(policies, env.simulation.sites.values(), strict=True):
        policy.site = site
        policy.start()
    observation, _ = env.reset(seed=seed)
    total, ended = 0.0, False
    while not ended:
        action = [policy.act(deviation_hz) for policy, deviation_hz in zip(policies, observation, strict=True)]
        observation, reward, terminated, truncated, _ = env.step(np.array(action))
        total, ended = total + reward, terminated or truncated
    return total


def train(env: FrequencyControlEnv) -> list[float]:
    random = np.random.default_rng(0)
    mean, spread = np.zeros(WEIGHT_COUNT), np.ones(WEIGHT_COUNT)
    for generation in range(GENERATIONS):
        population = random.normal(mean, spread, (POPULATION, WEIGHT_COUNT))
        totals = np.array([episode(env, weights.tolist(), seed=generation) for weights in population])
        best = population[np.argsort(totals)[-KEPT:]]
        mean, spread = best.mean(axis=0), best.std(axis=0) + 0.05
        print(f"generation {generation + 1}: best total reward {totals.max():.1f}")
    return best[-1].tolist()


if __name__ == "__main__":
    scenario = idroop_rt.load_scenario(HERE / "scenario.toml", {"run.seed": TEST_SEED})
    with FrequencyControlEnv(scenario) as env:
        weights = train(env)
    with FrequencyControlEnv(scenario, record=True) as env:
        episode(env, weights, seed=TEST_SEED)
        in_training = env.simulation.close()

    law = {"inverter.controller": f"{HERE / 'policy.py'}:Policy", "inverter.params": {"weights": weights}}
    as_agents = idroop_rt.run(scenario.with_overrides(law))
    print(f"nadir with idle batteries: {idroop_rt.run(scenario, in_process=True).summary['nadir_hz']:.3f} Hz")
    print(f"nadir with the policy:     {as_agents.summary['nadir_hz']:.3f} Hz")
    print(f"the agent processes gave the same trace: {as_agents.trace().equals(in_training.trace())}")
