import re
import subprocess
import sys
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import idroop_rt
from idroop_adapters.gymnasium import ENVIRONMENT_ID, FrequencyControlEnv
from idroop_rt import InputError
from support import ROOT, scenario
from support.detailed import detailed

LINK = {"rating_mw": 10.0, "sample_s": 0.03, "delay_s": 0.02, "loss": 0.1}


def noisy(controller="droop", **tables):
    return scenario(controller, [30, 31], link=LINK, noise={"frequency": 1e-3}, **tables)


@pytest.mark.parametrize(
    "data", [noisy(), detailed("ieee14", inverter=[{"buses": [4], "controller": "droop", "rating_mw": 10.0}])]
)
def test_it_passes_gymnasiums_checker_without_a_warning(data):
    with gymnasium.make(ENVIRONMENT_ID, scenario=data) as env, warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped)


def test_a_snapshot_at_the_start_holds_the_episodes_disturbance():
    with FrequencyControlEnv(noisy()) as env:
        env.reset(options={"inject_mw": {16: -100.0}})
        start = env.simulation.snapshot()
        first = [env.step(np.zeros(2))[1] for _ in range(20)]
        env.simulation.restore(start)
        assert [env.step(np.zeros(2))[1] for _ in range(20)] == first and first[-1] < 0.999


@pytest.mark.parametrize("model", ["linear", "ac"])
def test_an_episode_is_the_run_of_the_same_law_and_seed(model):
    expected = idroop_rt.run(noisy(params={"r": 15.0}, run={"seed": 4}, grid={"model": model}), in_process=True).trace(
        all_columns=True
    )
    with FrequencyControlEnv(noisy(grid={"model": model}), [31, 30], record=True) as env:
        env.reset(seed=1)
        env.step(np.ones(2))
        (observation, _), seen, rewards, truncated = env.reset(seed=4), [], [], False
        while not truncated:
            seen.append(observation)
            observation, reward, terminated, truncated, info = env.step(-2 * np.pi * observation / 15 * 100 / 10)
            rewards.append(reward)
            assert not terminated
        with pytest.raises(gymnasium.error.ResetNeeded):
            env.step(np.zeros(2))
    assert (len(seen), info["t_s"]) == (67, 2.0)
    np.testing.assert_allclose(seen, expected[["measured_hz_31", "measured_hz_30"]][::3] - 60, atol=1e-12)
    np.testing.assert_allclose(env.simulation.close().trace(all_columns=True), expected, atol=1e-9)
    deviation = ((expected.filter(like="f_hz_").iloc[150] - 60) ** 2).mean() / 0.2**2
    effort = ((expected.filter(like="p_mw_").iloc[149] / 10) ** 2).mean()
    assert rewards[49] == pytest.approx(1 / (1 + deviation + 0.1 * effort), rel=1e-9)


def test_losing_the_grid_ends_the_episode_and_the_next_one_begins():
    options = {"reward": lambda simulation: -1.0, "failure_reward": -500.0}
    with FrequencyControlEnv(noisy(run={"max_deviation_hz": 0.5}), **options) as env:
        env.reset(options={"inject_mw": {16: -1e5}})
        while not (answer := env.step(np.zeros(2)))[2]:
            assert answer[1] == -1.0
        assert answer[0] in env.observation_space and answer[1] == -500.0 and "diverged" in answer[4]["reason"]
        first, second = env.reset()[0], env.reset()[0]
        assert (first != second).all() and not env.step(np.zeros(2))[2]


@pytest.mark.process
def test_copies_run_in_processes_of_their_own():
    with warnings.catch_warnings(action="ignore"):
        envs = gymnasium.make_vec(ENVIRONMENT_ID, 2, vectorization_mode="async", scenario=noisy())
    observations, _ = envs.reset(seed=[3, 4])
    envs.close()
    with FrequencyControlEnv(noisy()) as env:
        assert (observations[1] == env.reset(seed=4)[0]).all()


def test_mistakes_are_named():
    with pytest.raises(InputError, match="bus 30 needs a rating_mw"):
        FrequencyControlEnv(scenario())
    with pytest.raises(InputError, match="no inverter to control"):
        FrequencyControlEnv({})
    with pytest.raises(InputError, match="needs a failure_reward"):
        FrequencyControlEnv(noisy(), reward=lambda simulation: 0.0)
    mixed = noisy()
    mixed["inverter"].append({"buses": [31], "controller": "droop", "rating_mw": 1.0})
    with pytest.raises(InputError, match=r"0\.03 s at bus 30, 0\.01 s at bus 31"):
        FrequencyControlEnv(mixed)
    with FrequencyControlEnv(noisy()) as env:
        with pytest.raises(InputError, match="unknown option 'inject'"):
            env.reset(options={"inject": {}})
        env.reset()
        with pytest.raises(InputError, match="one value for each"):
            env.step(np.zeros(3))


@pytest.mark.process
def test_the_example_learns_and_its_policy_runs_unchanged_as_agents():
    script = ROOT / "examples" / "learning" / "train.py"
    printed = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True).stdout
    idle_hz, trained_hz = map(float, re.findall(r"nadir .*: +([\d.]+) Hz", printed))
    assert 60 - trained_hz < 0.75 * (60 - idle_hz)
    assert "the same trace: True" in printed
