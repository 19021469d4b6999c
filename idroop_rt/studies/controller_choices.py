"""Controllers with their own parameters, which a study puts in turn on a scenario's inverters."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from idroop_rt.common.key_values import parse_assignments
from idroop_rt.controller import Controller
from idroop_rt.errors import InputError, error_context, some
from idroop_rt.plugins.loading import create_controller
from idroop_rt.scenario.events import ControlLaw, Deploy
from idroop_rt.scenario.paths import anchor_law
from idroop_rt.scenario.schema import Scenario
from idroop_rt.scenario.validation import validate

ControllerChoice = str | type[Controller] | Mapping[str, Any]
Controllers = Mapping[Any, Mapping[str, Any]] | Iterable[ControllerChoice]
"""Each controller's name with its parameters. Or a list of ``"NAME KEY=VALUE ..."``, of classes, or of dictionaries
with ``controller`` and ``params``; such a dictionary may also stand under a label of your own."""

_BEFORE_A_KEY = re.compile(r"""("(?:\\.|[^"\\])*"|'[^']*'|\[[^]]*]|\{[^}]*})|,?\s+(?=\w+\s*=)|,(?=\w+=)""")


class ControllerChoices:
    """A choice replaces the controller and all the parameters of every ``[[inverter]]`` entry.

    With a name alone, an entry that has that controller already keeps its parameters.
    """

    def __init__(self, choices: Controllers, scenarios: Sequence[Scenario]) -> None:
        with error_context("`controllers`"):
            labelled = [(label, read_law(choice)) for label, choice in _labelled(choices)]
            if not labelled:
                raise InputError("name one or more")
            plain = [label or _short_name(law) for label, law in labelled]
            self.laws: dict[str, ControlLaw] = {}
            for name, (label, law) in zip(plain, labelled, strict=True):
                if not label and plain.count(name) > 1:
                    name = " ".join([name, *(f"{key}={value}" for key, value in law.params.items())])
                if self.laws.setdefault(name, law) is not law:
                    raise InputError(f"'{name}' is there twice; give each once")
        self.names, self.notes = list(self.laws), []
        for scenario in scenarios:
            if not scenario.inverter:
                raise InputError(f"{scenario.source}: inverter: `controllers` needs an [[inverter]] entry to act on")
            if any(isinstance(event, Deploy) for event in scenario.event):
                self.notes.append("deploy events keep their own controllers")
            if len({entry.model_dump_json(include={"controller", "params"}) for entry in scenario.inverter}) > 1:
                self.notes.append("the inverter entries differ in their laws, and each controller replaces them all")
            present = {entry.controller for entry in scenario.inverter}
            own = dict.fromkeys(key for entry in scenario.inverter for key in entry.params)
            if own and (
                bare := [name for name, law in self.laws.items() if not law.params and {law.controller} != present]
            ):
                self.notes.append(f"{some(bare)}: the default parameters apply, and not the scenario's {some(own)}")
            for name, law in self.laws.items():
                same = [entry for entry in scenario.inverter if law.params and entry.controller == law.controller]
                if lost := dict.fromkeys(key for entry in same for key in entry.params if key not in law.params):
                    self.notes.append(f"{name}: the defaults of {some(lost)} apply, and not the scenario's values")
        self.notes = list(dict.fromkeys(self.notes))

    def applied(self, name: str, scenario: Scenario) -> Scenario:
        law, changes = self.laws[name], dict[str, Any]()
        for number, entry in enumerate(scenario.inverter):
            if law.params or entry.controller != law.controller:
                changes |= {f"inverter.{number}.controller": law.controller, f"inverter.{number}.params": law.params}
        return scenario.with_overrides(changes)


def read_law(choice: ControllerChoice) -> ControlLaw:
    """A file's path starts from the working folder."""
    if isinstance(choice, str):
        name, *assignments = _BEFORE_A_KEY.sub(lambda match: match[1] or "\0", choice.strip()).split("\0")
        choice = {"controller": name, "params": parse_assignments(assignments, name)}
    elif not isinstance(choice, Mapping):
        choice = {"controller": choice}
    if unknown := [key for key in choice if key not in ("controller", "params")]:
        raise InputError(f'a controller is given as {{"controller": ..., "params": {{...}}}}, without {unknown[0]!r}')
    entry = dict(choice)
    anchor_law(entry, Path.cwd())
    law = validate(ControlLaw, entry)
    create_controller(law.controller or "", law.params)
    return law


def _labelled(choices: Controllers) -> list[tuple[str | None, ControllerChoice]]:
    if isinstance(choices, str | type) or (isinstance(choices, Mapping) and "controller" in choices):
        return [(None, choices)]
    if not isinstance(choices, Mapping):
        return [(None, choice) for choice in choices]
    return [
        (str(key), value)
        if isinstance(value, str) or (isinstance(value, Mapping) and "controller" in value)
        else (None, {"controller": key, "params": value})
        for key, value in choices.items()
    ]


def _short_name(law: ControlLaw) -> str:
    return (law.controller or "").rpartition(":")[2]
