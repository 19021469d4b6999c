"""The same scenario in several grid models, so that a study can show what depends on the choice."""

from collections.abc import Iterable
from typing import Any

from idroop_rt.common.key_values import split_list
from idroop_rt.errors import InputError, suggest
from idroop_rt.plan.build import make_plan
from idroop_rt.plan.plan import Plan
from idroop_rt.scenario.schema import Scenario

MODELS: dict[str, dict[str, Any]] = {
    "linear": {"grid.model": "linear", "grid.include_xd": False},
    "linear_xd": {"grid.model": "linear", "grid.include_xd": True},
    "ac": {"grid.model": "ac"},
    "detailed": {"grid.model": "detailed"},
}


def model_name(scenario: Scenario) -> str:
    grid = scenario.grid
    return "linear_xd" if grid.model == "linear" and grid.include_xd else grid.model


def plans_by_model(scenario: Scenario, models: str | Iterable[str] | None) -> tuple[dict[str, Plan], list[str]]:
    """None means the scenario's own. "all" puts that first, and leaves out, with a note, those that lack data."""
    own = model_name(scenario)
    is_all = isinstance(models, str) and models == "all"
    listed = split_list(models) if isinstance(models, str) else models
    names = [own] if listed is None else [own, *MODELS] if is_all else listed
    plans, notes = {}, []
    for name in dict.fromkeys(names):
        if name not in MODELS:
            raise InputError(f"`models`: unknown model {name!r}; {suggest(name, MODELS)}")
        try:
            plans[name] = make_plan(scenario.with_overrides(MODELS[name]))
        except InputError as error:
            if name == own:
                raise
            reason = str(error).removeprefix(f"{scenario.source}: ")
            if not is_all:
                raise InputError(f"`models`: {name}: {reason}") from None
            notes.append(f"the model {name} is left out: {reason}")
    if not plans:
        raise InputError(f"`models`: name one or more of {', '.join(MODELS)}")
    return plans, notes
