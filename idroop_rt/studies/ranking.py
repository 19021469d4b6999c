"""Which metric ranks the cases of a study, and which way is better."""

from collections.abc import Sequence
from math import inf

from idroop_rt.errors import InputError, suggest
from idroop_rt.scenario.schema import Scenario

_MORE_IS_BETTER = ("nadir_hz", "delay_margin_s")


def has_noise(scenario: Scenario) -> bool:
    return bool(scenario.noise.power or scenario.noise.frequency)


def choose_metric(scenario: Scenario, metric: str | None, choices: Sequence[str], *, has_steps: bool) -> str:
    """Refuses one that nothing in the scenario excites."""
    if metric is None:
        return "nadir_hz" if has_steps else "variance_hz2" if has_noise(scenario) else "delay_margin_s"
    if metric not in choices:
        raise InputError(f"unknown metric '{metric}'; {suggest(metric, choices)}")
    if metric == "variance_hz2" and not has_noise(scenario):
        raise InputError(f"{scenario.source}: noise: {metric} needs noise; set noise.power or noise.frequency")
    if metric not in ("variance_hz2", "delay_margin_s") and not has_steps:
        raise InputError(f'{scenario.source}: event: {metric} needs a disturbance, such as kind = "power_step"')
    return metric


def cost(metric: str, value: float | None) -> float:
    """Lower is better. A missing value is the worst."""
    return inf if value is None else -value if metric in _MORE_IS_BETTER else value
