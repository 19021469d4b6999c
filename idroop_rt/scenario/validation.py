"""Turning pydantic's errors into one message that names the key and says how to fix it."""

import re
from collections.abc import Iterable
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from idroop_rt.common.nesting import check_nesting
from idroop_rt.errors import InputError, suggest
from idroop_rt.scenario.events import AnyEvent, Event

Model = TypeVar("Model", bound=BaseModel)

_EVENTS: dict[str, type[BaseModel]] = {kind.model_fields["kind"].default: kind for kind in get_args(AnyEvent)}
_SINGULAR_OR_PLURAL = {"bus": "buses", "buses": "bus"}
_BOUNDS = {"gt": "more than", "ge": "at least", "lt": "less than", "le": "at most"}
_EXPECTED = {
    "bool_type": "true or false",
    "dict_type": "a table, such as { r = 15.0 }",
    "finite_number": "a finite number",
    "float_type": "a number",
    "int_type": "a whole number",
    "model_attributes_type": "a table",
    "model_type": "a table, with its name in single brackets",
    "string_type": "text in quotes",
}


def validate(model: type[Model], data: Any) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InputError(_explain(error, model)) from None


def validate_event(data: Any) -> AnyEvent:
    check_nesting(data)
    try:
        return _EVENT.validate_python(data)
    except ValidationError as error:
        raise InputError(_explain(error, None)) from None


_EVENT: TypeAdapter[AnyEvent] = TypeAdapter(Event)


def _explain(error: ValidationError, model: type[BaseModel] | None) -> str:
    # A newer format explains every other finding, and a misspelt key explains a missing one.
    finding = min(error.errors(), key=lambda it: (it["loc"] != ("format",), it["type"] != "extra_forbidden"))
    parts = list(finding["loc"])
    if model is None or parts[:1] == ["event"]:
        kind_at = 0 if model is None else 2  # pydantic puts an event's kind among the keys
        del parts[kind_at : kind_at + 1]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")
    return f"{key}: {_problem(finding, model)}" if key else _problem(finding, model)


def _problem(finding: ErrorDetails, model: type[BaseModel] | None) -> str:
    kind, place, context = finding["type"], finding["loc"], finding.get("ctx", {})
    given = repr(finding["input"])[:80]
    bound = next((name for name in _BOUNDS if name in context), None)
    if place == ("format",):
        return f"this version reads scenario format 1, not {given}; upgrade idroop-rt"
    if kind == "extra_forbidden":
        return f"unknown key; {_suggest_key(place, model)}"
    if kind == "missing":
        return "this key is required"
    if kind == "union_tag_not_found":
        return f"needs a kind, one of {', '.join(_EVENTS)}"
    if kind == "union_tag_invalid":
        return f"unknown kind '{context['tag']}'; {suggest(context['tag'], _EVENTS)}"
    if kind == "literal_error":
        choices = re.findall("'([^']*)'", context["expected"])
        return f"{given} is not allowed; {suggest(finding['input'], choices)}"
    if kind == "list_type":
        return f"must be a list; write each entry under [[{place[-1]}]]" if len(place) == 1 else "must be a list"
    if kind == "too_long":
        return f"has {context['actual_length']:,} entries, over the limit of {context['max_length']:,}"
    if bound:
        return f"must be {_BOUNDS[bound]} {context[bound]:g}, not {given}"
    if kind in _EXPECTED:
        return f"must be {_EXPECTED[kind]}, not {given}"
    return finding["msg"].removeprefix("Value error, ")


def _suggest_key(place: tuple[int | str, ...], root: type[BaseModel] | None) -> str:
    model, key = root, str(place[-1])
    for part in place[:-1]:
        if isinstance(part, str) and part in _EVENTS:
            model = _EVENTS[part]
        elif isinstance(part, str) and model is not None:
            model = _table_in(model.model_fields[part].annotation)
    known = model.model_fields if model else {}
    if _SINGULAR_OR_PLURAL.get(key) in known:
        return f"did you mean '{_SINGULAR_OR_PLURAL[key]}'?"
    if key == "at_s" and "h_s" in known:
        return 'to change an inertia at a given time, use an [[event]] with kind = "inertia_change", at_s, bus and h_s'
    if key == "at_s":
        joining = "; for an inverter that starts late, use join_s" if "join_s" in known else ""
        return f"what happens at a given time is an [[event]], of kind {_either(_EVENTS)}{joining}"
    if root and key in _EVENTS:
        return f'did you mean [[event]] with kind = "{key}"?'
    if root and key in root.model_fields:
        annotation = root.model_fields[key].annotation
        if get_origin(annotation) is list or _table_in(annotation):
            return f"did you mean a table of its own, {_heading(key, annotation)}?"
        return "did you mean to put it at the top of the file, before any table?"
    if tables := _tables_with_key(key, root):
        return f"did you mean to put it under {' or '.join(tables)}?"
    hint = suggest(key, known)
    if "params" in known:
        return f"{hint}{'' if hint.endswith('?') else '.'} A controller's parameters go in params = {{ ... }}"
    return hint


def _tables_with_key(key: str, root: type[BaseModel] | None) -> list[str]:
    tables = []
    for section, field in root.model_fields.items() if root else ():
        if (table := _table_in(field.annotation)) and key in table.model_fields and section != "event":
            tables.append(_heading(section, field.annotation))
    kinds = [kind for kind, event in _EVENTS.items() if key in event.model_fields]
    if kinds:
        tables.append("[[event]]" if len(kinds) == len(_EVENTS) else f"an [[event]] of kind {_either(kinds)}")
    return tables


def _heading(section: str, annotation: Any) -> str:
    return f"[[{section}]]" if get_origin(annotation) is list else f"[{section}]"


def _either(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} or {last}" if others else last


def _table_in(annotation: Any) -> type[BaseModel] | None:
    for candidate in (annotation, *get_args(annotation)):
        if isinstance(candidate, type) and issubclass(candidate, BaseModel):
            return candidate
    return None
