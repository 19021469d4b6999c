"""Runs a test once on each transport of launched agents. ``support.scenario`` then gives that transport."""

import sys

import psutil
import pytest

import support
from idroop_rt.plan.build import make_plan
from idroop_rt.runtime.session import Options, Session
from idroop_rt.scenario.load import load_scenario

SHARED = {"transport": "shared_memory"}

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has shared memory and forked agents")
both_transports = pytest.mark.usefixtures("agent_transport")
both_transports_slowly = pytest.mark.usefixtures("slow_agent_transport")
"""Shared memory gets its turn only among the slow tests."""


def _choose(name, monkeypatch):
    monkeypatch.setattr(support, "TRANSPORT", {"transport": name})
    return name


@pytest.fixture(params=["zeromq", pytest.param("shared_memory", marks=linux_only)])
def agent_transport(request, monkeypatch):
    return _choose(request.param, monkeypatch)


@pytest.fixture(params=["zeromq", pytest.param("shared_memory", marks=[linux_only, pytest.mark.slow])])
def slow_agent_transport(request, monkeypatch):
    return _choose(request.param, monkeypatch)


def bits(result, without=()):
    trace = result.trace(all_columns=True).drop(columns=list(without))
    return list(trace), trace.to_numpy(float).tobytes()


def session_of(data, *, start=True):
    """Unlike a ``Simulation``, it can be stepped in real time too."""
    session = Session(make_plan(load_scenario(data)), Options(out="out"))
    if start:
        session.start()
    return session


def agent_processes(count):
    """The first agents that the run in the folder ``out`` started."""
    support.wait_until(lambda: len(support.logged("out", "agent_started")) >= count)
    return [psutil.Process(event["pid"]) for event in support.logged("out", "agent_started")[:count]]
