"""The hint for every scenario key in every place where it does not belong."""

import re
from typing import get_args

import pytest

from idroop_rt import InputError, Scenario, load_scenario
from idroop_rt.scenario.events import AnyEvent

TABLES = ("grid", "run", "noise", "agents", "metrics", "playback")
LISTS = ("machine", "device", "load", "inverter", "check")


def keys_of(section):
    annotation = Scenario.model_fields[section].annotation
    return set((get_args(annotation) or [annotation])[0].model_fields)


KINDS = {event.model_fields["kind"].default: set(event.model_fields) for event in get_args(AnyEvent)}
HEADINGS = {f"[{name}]": keys_of(name) for name in TABLES} | {f"[[{name}]]": keys_of(name) for name in LISTS}
PLACES = {"top": set(Scenario.model_fields), **HEADINGS, **KINDS}


def hint_for(key, place):
    if place in KINDS:
        data = {"event": [{"kind": place, key: 1}]}
    elif place == "top":
        data = {key: 1}
    else:
        data = {place.strip("[]"): [{key: 1}] if place.startswith("[[") else {key: 1}}
    with pytest.raises(InputError, match=f"{key}: unknown key; ") as refusal:
        load_scenario(data)
    return str(refusal.value).partition("unknown key; ")[2]


@pytest.mark.parametrize("place", PLACES)
def test_the_hint_names_every_table_that_takes_the_key_and_no_other(place):
    assert {*TABLES, *LISTS, "event", "format", "description"} == PLACES["top"]
    for key in set().union(*PLACES.values()) - PLACES[place]:
        hint = hint_for(key, place)
        named = set(re.findall(r"\[+\w+\]+", hint))
        kinds = {kind for kind, keys in KINDS.items() if key in keys}
        if key in ("bus", "buses") and PLACES[place] & {"bus", "buses"}:
            assert hint == f"did you mean '{'bus' if key == 'buses' else 'buses'}'?"
        elif key == "at_s":
            assert named == {"[[event]]"}
        elif key in ("format", "description"):
            assert "at the top of the file" in hint
        elif key in PLACES["top"]:
            assert named == {f"[{key}]" if key in TABLES else f"[[{key}]]"}
        else:
            homes = {heading for heading, keys in HEADINGS.items() if key in keys}
            assert named == homes | ({"[[event]]"} if kinds else set()), key
            assert key == "kind" or kinds == set(re.findall(r"\w+", hint)) & KINDS.keys(), key
