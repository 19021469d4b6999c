"""The guide's files and commands are taken from its pages, and do what the pages say.

A block marked ``sh`` is run, and a ``text`` block after it is an excerpt of its output. One marked ``bash`` is not run.
"""

import re
import shlex
import shutil
import subprocess
import sys
from math import tau
from pathlib import Path

import pytest

import idroop_rt
from support import ROOT, cli, logged

GUIDE = {page.stem: page.read_text(encoding="utf-8") for page in sorted((ROOT / "docs/guide").glob("*.md"))}
ONE_HOST, TWO_HOSTS = GUIDE["tutorial"].split("## 5. Go to two hosts")
SLOW_PAGES = {"contingencies", "learning", "rollout", "siting", "sweeps", "testing", "tuning", "your-grid"}
TASK_PAGES = [
    pytest.param(name, marks=[pytest.mark.slow] if name in SLOW_PAGES else [])
    for name, text in GUIDE.items()
    if name != "tutorial" and "```sh\n" in text
]
BLOCK = re.compile(r"(?:(Save this as|Add this to)\s`(\S+)`:\n\n)?^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# Numbers, and words such as FAILED. Other words may be reworded without making a page wrong.
FACT = re.compile(r"-?\d+(?:\.\d+)?(?:e-?\d+)?|\b(?:[A-Z]{3,}|yes|no|passed|identical)\b")
WALL_CLOCK_LINES = ("Steps ", "Round trip ")
# Of IEEE-39's ten machines together: (D + 1/Rᵍ) in per unit per rad/s, on 100 MVA.
GRID_MW_PER_HZ = 10 * (0.1 + 1 / 15) * tau * 100


def blocks(text):
    """Save each file as the reader comes to it, and yield the language and body of every other block."""
    for verb, name, language, body in BLOCK.findall(text):
        if verb:
            with Path(name).open("w" if verb == "Save this as" else "a", encoding="utf-8") as file:
                file.write(body)
        else:
            assert language in ("sh", "bash", "text"), f"a block that is neither saved nor run:\n{body}"
            yield language, body


def commands(body):
    """Yield each command's words and exit status."""
    for line in body.replace("\\\n", "").splitlines():
        yield shlex.split(line, comments=True), int(line.endswith("# exits with 1"))


def run(program, words, status):
    if program == "idroop-rt":
        done = cli(*(sys.executable if word == "python" else word for word in words), status=status)
    else:
        python = {"python": [sys.executable], "pytest": [sys.executable, "-m", "pytest"]}[program]
        done = subprocess.run([*python, *words], capture_output=True, text=True, timeout=150)
        assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def assert_excerpt(shown, printed):
    printed_facts = [FACT.findall(line) for line in printed.splitlines()]
    for line in shown.splitlines():
        facts = FACT.findall(line)
        if facts and not line.startswith(WALL_CLOCK_LINES):
            length = len(facts) if line.endswith("...") else None
            assert facts in [found[:length] for found in printed_facts], f"{line!r} is not in:\n{printed}"


def follow(text):
    """Do what a page says. Return each command's output, by the command's last word."""
    said, printed = {}, None
    for language, body in blocks(text):
        if language == "sh":
            printed = ""
            for (program, *words), status in commands(body):
                said[words[-1]] = run(program, words, status)
                printed += said[words[-1]]
        elif language == "bash":
            printed = None
        elif printed is not None:
            assert_excerpt(body, printed)
    return said


@pytest.mark.parametrize("name", TASK_PAGES)
def test_a_page_shows_what_its_commands_print(name):
    shutil.copytree(ROOT / "examples", "examples")
    assert follow(GUIDE[name])


def test_the_index_of_examples_is_complete():
    page = (ROOT / "docs/examples.md").read_text(encoding="utf-8")
    names = [path.stem for path in (ROOT / "scenarios/idroop_scenarios").glob("*.toml")]
    names += [path.name for path in (ROOT / "examples").glob("[!._]*")]
    assert [name for name in names if not re.search(f"`{re.escape(name)}/?`", page)] == []


@pytest.mark.slow
def test_the_tutorial_on_one_host():
    said = follow(ONE_HOST)

    assert len(idroop_rt.open_run("runs/first").summary["agents"]) == 10
    assert Path("runs/first/report.html").stat().st_size > 0
    final_hz = 60 - 50 / (GRID_MW_PER_HZ + 2 * 300)
    assert f"{final_hz:.3f} Hz" in ONE_HOST
    assert f"{final_hz:.5f}" in said["case.toml"]
    assert re.search(r"Delay margin +(\S+ s)", said["case.toml"])[1] in ONE_HOST
    assert idroop_rt.open_run("runs/mine").summary["final_hz"] == pytest.approx(final_hz, abs=1e-4)
    assert len(Path("runs/rollout/table.csv").read_text(encoding="utf-8").splitlines()) == 1 + 3
    assert re.search("as it runs +NOT STABLE", said["inverter.delay_s=0.3"])
    assert idroop_rt.open_run("runs/slow").summary["checks"][0]["passed"] is False
    assert "DEGRADED" in said["runs/killed"]
    assert [event["bus"] for event in logged("runs/killed", "agent_restarted")] == [34]


def test_the_tutorial_on_two_hosts(network, spawn):
    grid, rig = network.host(), network.host()
    assert network.join(grid, rig).near_address in TWO_HOSTS
    list(blocks(ONE_HOST))  # for the controller's file
    keys, copy, serve, agent = (words for _, body in blocks(TWO_HOSTS) for words, _ in commands(body))

    cli(*keys[1:])
    assert (*copy[:2], copy[-1]) == ("scp", "-p", "rig:")
    Path("rig").mkdir()
    for file in copy[2:-1]:
        shutil.copy2(file, "rig")
    for process in (spawn(*serve[1:], program=grid.command), spawn(*agent[1:], program=rig.command, cwd="rig")):
        said = process.communicate(timeout=120)
        assert process.returncode == 0, said

    # A missed step holds an older answer, so each is set against the measurement that it answers.
    trace = idroop_rt.open_run("runs/rig").trace(all_columns=True)
    step, p_mw = max(zip(trace["answered_step_30"], trace["setpoint_mw_30"], strict=True))
    assert p_mw > 0
    assert p_mw == pytest.approx(100 * (60 - trace["measured_hz_30"][int(step)]))
