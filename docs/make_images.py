"""Remake the pictures in docs/images from the bundled scenarios.

Usage: python docs/make_images.py [NAME ...]

Without a name, it remakes them all. The two screenshots, "report" and "dashboard", need Chromium and the dev extra.
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image
from playwright.sync_api import Page, sync_playwright

IMAGES = Path(__file__).resolve().parent / "images"
PLAIN_AGENT = shlex.join([sys.executable, str(IMAGES.parents[1] / "examples" / "plain_agent.py")])
COLOURS = 128  # A palette makes a file about a third of its size.

LOW_INERTIA = "run ieee39-low-inertia --in-process"
GOVERNOR_LAG = "run ieee39-idroop --in-process --set run.clock=lockstep --set grid.governor_lag_s=5"

# Each picture's name, the file that it is copied from, and the commands that write that file.
FIGURES = {
    "run": ("mixed/figure.png", ["run ieee39-mixed --in-process --out mixed"]),
    "ieee118": ("ieee118/figure.png", ["run ieee118 --in-process --out ieee118"]),
    "playback": ("step/figure.png", ["run playback-step --in-process --out step"]),
    "unstable": (
        "late/figure.png",
        ["run ieee39-idroop --in-process --set run.clock=lockstep --set inverter.delay_s=0.1 --out late"],
    ),
    "rollout": ("rollout/figure.png", ["rollout ieee39-rollout --in-process --out rollout"]),
    "tuning": (
        "tuned/figure.png",
        [
            f"{GOVERNOR_LAG} --out before",
            f"{GOVERNOR_LAG} --set inverter.params.nu=0.1071 --set inverter.params.delta=0.04495 --out after",
            "compare before after --out tuned",
        ],
    ),
    "sweep": (
        "nu/figure.png",
        ["sweep ieee39-low-inertia --vary inverter.params.nu=0.4,0.7,1.0 --vary inverter.delay_s=0,0.02 --out nu"],
    ),
    "compare": (
        "compared/figure.png",
        [
            f"{LOW_INERTIA} --out idroop",
            f"{LOW_INERTIA} --set inverter.controller=droop --set inverter.params={{r=6.28}} --out droop",
            "compare droop idroop --out compared",
        ],
    ),
    "bode": ("bode.png", [f"conformance --controller droop --figure bode.png -- {PLAIN_AGENT} {{url}} {{bus}}"]),
    "paper-frequency": ("paper/figure-frequency.png", ["paper --out paper"]),
    "paper-power": ("paper/figure-power.png", ["paper --out paper"]),
}


def command_line(arguments: str) -> list[str]:
    return [sys.executable, "-m", "idroop_rt", *shlex.split(arguments)]


def idroop_rt(arguments: str) -> None:
    done = subprocess.run(command_line(arguments), capture_output=True, text=True, check=False)
    # Status 1 is a failed check, which some pictures are meant to show.
    if done.returncode not in (0, 1):
        sys.exit(f"idroop-rt {arguments}\n{done.stderr}")


@contextlib.contextmanager
def browser_page(url: str, width: int, height: int) -> Iterator[Page]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=os.environ.get("CHROMIUM") or shutil.which("chromium"))
        page = browser.new_page(viewport={"width": width, "height": height})
        page.goto(url)
        yield page


def report_screenshot() -> str:
    idroop_rt(f"{LOW_INERTIA} --out low-inertia")
    idroop_rt("report low-inertia")
    with browser_page(Path("low-inertia/report.html").resolve().as_uri(), 1000, 900) as page:
        page.screenshot(path="report.png")
    return "report.png"


def dashboard_screenshot() -> str:
    command = command_line("run ieee39-idroop --dashboard --no-figure --out live")
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as server:
        assert server.stderr is not None
        url = next(found[0] for line in server.stderr if (found := re.search(r"http://\S+", line)))
        with browser_page(url, 1366, 644) as page:
            page.get_by_text(re.compile(r"^[4-9]\.\d of 20 s")).wait_for()
            idroop_rt("ctl deploy --connect live --bus 16 --controller idroop")
            page.wait_for_timeout(2500)
            page.screenshot(path="dashboard.png")
        server.communicate()
    return "dashboard.png"


def study_figure(file: str) -> str:
    if not Path(file).exists():
        subprocess.run([sys.executable, IMAGES.parents[1] / "examples" / "detailed_study.py"], check=True)
    return file


def notebook_figure(file: str) -> str:
    if not Path(file).exists():
        notebook = nbformat.read(IMAGES.parents[1] / "examples" / "deployment_study.ipynb", as_version=4)
        NotebookClient(notebook, timeout=600).execute()
    return file


IN_NOTEBOOK = ("study-siting", "study-models", "study-laws", "study-trade-off", "study-contingencies")
SCRIPTED = {
    **{name: partial(notebook_figure, f"{name}.png") for name in IN_NOTEBOOK},
    "report": report_screenshot,
    "dashboard": dashboard_screenshot,
    **{name: partial(study_figure, f"{name}.png") for name in ("detailed-response", "detailed-trade-off")},
}


def make(name: str) -> None:
    if name in SCRIPTED:
        source = SCRIPTED[name]()
    else:
        source, commands = FIGURES[name]
        if not Path(source).exists():
            for arguments in commands:
                idroop_rt(arguments)
    target = IMAGES / f"{name}.png"
    with Image.open(source) as picture:
        picture.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)
    print(f"{target.name}: {target.stat().st_size // 1000} kB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in sys.argv[1:] or [*FIGURES, *SCRIPTED]:
            make(name)
