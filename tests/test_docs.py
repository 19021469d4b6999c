"""The docs name everything that is public, their links resolve, and their examples run."""

import inspect
import re
import sys
import tomllib
from math import tau
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel

import idroop_rt
from idroop_rt.plugins import registered
from idroop_rt.scenario.events import AnyEvent
from support import endpoint_of, scenario, write_scenario

ROOT = Path(__file__).parents[1]
DOCS = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "tests/reference/README.md", *DOCS]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# Of IEEE-39's ten machines together: (D + 1/Rᵍ) in per unit per rad/s, on 100 MVA.
GRID_MW_PER_HZ = 10 * (0.1 + 1 / 15) * tau * 100


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def examples(name, language):
    text = (ROOT / "docs" / name).read_text(encoding="utf-8")
    return [code for tag, code in FENCE.findall(text) if tag == language]


def undocumented(names):
    """A name counts only in backticks, since many are also ordinary words."""
    assert names
    quoted = " ".join(span for page in DOCS for span in re.findall(r"`([^`]+)`", prose(page)))
    return sorted(set(names) - set(re.findall(r"\w+", quoted)))


def keys_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        fields = annotation.model_fields
        return set(fields).union(*(keys_in(field.annotation) for field in fields.values()))
    return set().union(*map(keys_in, get_args(annotation)))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_scenario_key_is_documented():
    keys = keys_in(idroop_rt.Scenario)
    assert {"grid", "step_s", "jitter_s", "at_s"} <= keys
    assert undocumented(keys) == []


def test_every_event_kind_is_documented():
    assert undocumented([event.model_fields["kind"].default for event in get_args(AnyEvent)]) == []


def test_every_controller_is_documented():
    own = [name for name, target in registered("controllers").items() if target.startswith("idroop_controllers.")]
    assert undocumented(own) == []


def test_every_summary_key_is_documented():
    # In real time and with a process, since each adds keys.
    case = scenario(buses=[30], run={"duration_s": 0.05, "clock": "realtime"}, check=[{"metric": "steps", "min": 1}])
    summary = idroop_rt.run(case).summary
    assert undocumented([*summary, *summary["agents"][0], *summary["checks"][0]]) == []


def test_every_public_name_is_documented():
    classes = (idroop_rt.Controller, idroop_rt.Result, idroop_rt.Simulation, idroop_rt.Site)
    members = [name for cls in classes for name in vars(cls) if not name.startswith("_")]
    assert undocumented([*idroop_rt.__all__, *members]) == []


def test_the_readme_lists_every_page_and_extra():
    readme = prose(ROOT / "README.md")
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["optional-dependencies"]
    assert [page.name for page in DOCS if f"(docs/{page.name}) |" not in readme] == []
    assert [extra for extra in extras if f"`{extra}`" not in readme] == ["dev"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_resolve(page):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_scenario_example_runs_and_passes_its_check():
    result = idroop_rt.run(tomllib.loads(examples("scenarios.md", "toml")[0]), in_process=True)
    assert result.ok
    assert result.summary["checks"]


def test_the_controller_example_settles_where_its_gain_says():
    Path("deadband.py").write_text(examples("controllers.md", "python")[0], encoding="utf-8")
    Path("case.toml").write_text(examples("controllers.md", "toml")[0], encoding="utf-8")
    result = idroop_rt.run("case.toml", in_process=True)
    # 50 MW = grid·drop + 10·50 MW/Hz·(drop − 0.01 Hz)
    drop_hz = (50 + 500 * 0.01) / (GRID_MW_PER_HZ + 500)
    assert result.summary["final_hz"] == pytest.approx(60 - drop_hz, abs=1e-4)


@pytest.mark.parametrize("number", range(len(examples("results.md", "python"))))
def test_the_api_examples_run(number):
    names = {}
    exec(examples("results.md", "python")[number], names)
    assert names["result"].ok


def test_the_protocol_example_closes_the_loop(spawn):
    Path("agent.py").write_text(examples("protocol.md", "python")[0], encoding="utf-8")
    case = write_scenario(scenario(buses=[30], link={"external": True}))
    server = spawn("run", case, "--out", "out", "--no-figure")
    agent = spawn(endpoint_of("out"), 30, program=(sys.executable, "agent.py"))
    assert (server.wait(120), agent.wait(120)) == (0, 0)
    trace = idroop_rt.open_run("out").trace()
    assert trace["p_mw_30"].max() > 0.1
    assert trace["p_mw_30"].tolist() == pytest.approx((40 * (60 - trace["f_hz_30"])).tolist(), abs=1e-9)
