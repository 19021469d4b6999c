"""The figures of each kind of study. They are drawn from what its folder stores, so a report can draw them again."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from matplotlib.figure import Figure

from idroop_rt.errors import InputError
from idroop_rt.figures.comparison import comparison_figure
from idroop_rt.figures.paper import h2_figure, noise_figure, step_figure
from idroop_rt.figures.ranking import contingencies_figure, siting_figure
from idroop_rt.figures.rollout import rollout_figure, screen_figure
from idroop_rt.figures.style import AxesChoice, Metrics
from idroop_rt.figures.sweep import sweep_figure
from idroop_rt.results.result import open_run
from idroop_rt.results.trace import FREQUENCY, POWER
from idroop_rt.studies.compare import read_curves
from idroop_rt.studies.folder import StudyFolder
from idroop_rt.studies.paper.case import DELTA, NU, QUIET_NU, STEP_AT_S, STEP_BUS, STEP_MW, TITLES
from idroop_rt.studies.paper.study import PaperRow

Study = Mapping[str, Any]
Figures = Iterator[tuple[str, Figure, str]]
"""For each figure: the stem of its file's name, the figure, and its caption."""

# For each kind: what draws the content of its study.json, and the caption.
_FIGURES: dict[str, tuple[Callable[[Study, Metrics, AxesChoice], Figure], str]] = {
    "rollout": (rollout_figure, "Each stage, predicted and measured."),
    "screen": (screen_figure, "Each subset's prediction, by the number of buses changed."),
    "compare": (
        lambda study, metrics, ax: comparison_figure(
            study["rows"], study["curves"], metrics, ax, checks=study.get("checks", [])
        ),
        "The runs, overlaid.",
    ),
    "siting": (siting_figure, "The best sets of buses."),
    "contingencies": (contingencies_figure, "The contingencies, the worst first."),
    "sweep": (sweep_figure, "The metrics against the varied values."),
}


def study_figure(folder: StudyFolder, study: Study, metrics: Metrics = None, ax: AxesChoice = None) -> Figure:
    if study["kind"] not in _FIGURES:
        raise InputError(f"a study of kind '{study['kind']}' has no single figure; see the report of {folder.path}")
    if not study["rows"]:
        raise InputError("the study has no rows to plot")
    if study["kind"] == "compare":
        study = {**study, "curves": read_curves(folder)}
    return _FIGURES[study["kind"]][0](study, metrics, ax)


def study_figures(folder: StudyFolder, study: Study) -> Figures:
    if study["kind"] in _FIGURES and study["rows"]:
        yield "figure", study_figure(folder, study), _FIGURES[study["kind"]][1]
    elif study["kind"] == "paper" and "h2_squared" in study:
        yield from _paper_figures(folder, study)


def _paper_figures(folder: StudyFolder, study: Study) -> Figures:
    runs = {title: open_run(folder.case_folder(f"step-{mode}")) for mode, title in TITLES.items()}
    title, span_s = f"{-STEP_MW:g} MW more load at bus {STEP_BUS}", (STEP_AT_S - 0.5, STEP_AT_S + 9)
    for name, prefix, shown in (
        ("frequency", FREQUENCY, "machines' frequencies"),
        ("power", POWER, "inverters' powers"),
    ):
        caption = f"The {shown} after the step, under each controller."
        yield f"figure-{name}", step_figure(runs, prefix, title, span_s), caption
    h2 = h2_figure(study["h2_squared"], DELTA, {"step response": NU, "noisy run": QUIET_NU})
    yield "figure-h2", h2, "The squared H2 norm over iDroop's gains."
    runs = {
        _noise_title(row): open_run(folder.case_folder(row["name"])) for row in study["rows"] if row["part"] == "noise"
    }
    yield "figure-noise", noise_figure(runs), "The machines' frequencies under noise."


def _noise_title(row: PaperRow) -> str:
    gains = f" (delta = {DELTA:g}, nu = {QUIET_NU:g})" if row["mode"] == "idroop" else ""
    variances = f"variance {row['variance_hz2']:.4f} Hz², predicted {row['predicted_variance_hz2']:.4f}"
    return f"{TITLES[row['mode']]}{gains}: {variances}"
