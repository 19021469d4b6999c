"""Predicted beside measured, from the run folder alone."""

from typing import Any

from threadpoolctl import threadpool_limits

from idroop_rt.analysis.caveats import caveats_by_metric
from idroop_rt.analysis.forms import is_installed
from idroop_rt.analysis.omissions import omissions
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.analysis.stability import Stability, judge_stability
from idroop_rt.analysis.types import NOT_COVERED
from idroop_rt.errors import InputError
from idroop_rt.report.content import Section, Table
from idroop_rt.results.flags import margin_text
from idroop_rt.results.folder import RunFolder
from idroop_rt.results.labels import capitalised, label
from idroop_rt.results.response import RESPONSE_KEYS
from idroop_rt.results.result import Result, trace_of
from idroop_rt.results.trace import INPUT
from idroop_rt.runtime.stability import recorded_prediction
from idroop_rt.scenario.events import ControlLaw
from idroop_rt.scenario.schema import control_laws, device_classes

_KEY, _TITLE = "prediction", "Predicted beside measured"


def prediction_section(result: Result, *, allow_code: bool) -> Section:
    scenario = result.scenario
    if scenario.playback:
        return _none("a playback imposes the frequency, so there is no grid to predict.")
    if not allow_code and (names := _users_code(result)):
        return _none(
            f"it would run code that the folder names ({', '.join(names)}). "
            "If you trust that code, make the report again with --allow-code."
        )
    try:
        with threadpool_limits(1):
            prediction = recorded_prediction(result, allow_code=allow_code)
            for bus, reason in prediction.not_analysable.items():
                count = len(prediction.not_analysable)
                others = f" ({count} inverters are not analysable in all)" if count > 1 else ""
                return _none(f"the controller at bus {bus} is not analysable: {reason}{others}.")
            verdict = judge_stability(prediction)
            table = _table(prediction, verdict, result)
    except InputError as error:
        return _none(f"{error}.")
    notes = [f"Throughout the run: {verdict.reason}.", *_caveats(prediction, result)]
    notes += [*prediction.law_notes, *prediction.notes]
    return Section(
        _KEY, _TITLE, [*notes, f"The prediction leaves out: {'; '.join(omissions(prediction.plan))}."], table
    )


def _none(reason: str) -> Section:
    return Section(_KEY, _TITLE, [f"There is no prediction: {reason}"])


def _users_code(result: Result) -> list[str]:
    laws = [law for _, _, law in control_laws(result.scenario)]
    deployed = [event for event in RunFolder(result.path).read_events() if event["kind"] == "deploy"]
    laws += [ControlLaw(controller=event.get("controller"), external=True) for event in deployed]
    controllers = [law.controller or "" for law in laws if not is_installed(law)]
    return list(dict.fromkeys([*device_classes(result.scenario), *controllers]))


def _table(prediction: Prediction, verdict: Stability, result: Result) -> Table:
    summary, noise, caveats = result.summary, result.scenario.noise, caveats_by_metric(prediction)
    metrics: list[tuple[str, Any, Any, str]]
    metrics = [(label(key), prediction.response[key], summary.get(key), "response") for key in RESPONSE_KEYS]
    steady_hz = prediction.steady_state_hz if prediction.stable else None
    metrics.append(("Steady state, beside the final frequency (Hz)", steady_hz, summary["final_hz"], "steady_state"))
    if noise.power or noise.frequency:
        metrics.append((label("variance_hz2"), prediction.variance_hz2, summary["variance_hz2"], "variance"))
    rows: list[list[object]] = []
    for name, predicted, measured, group in metrics:
        difference = None if None in (predicted, measured) else float(f"{measured - predicted:.2g}")
        doubt = f"does not apply: {'; '.join(caveats[group])}" if caveats[group] and predicted is not None else ""
        rows.append([name, predicted, measured, difference, doubt])
    margin, has_certificate = margin_text(verdict.as_dict()), result.scenario.grid.model != "detailed"
    rows += [
        ["Stable as it runs", verdict.stable, None, None, "" if verdict.stable else verdict.reason],
        *([["Every inverter certified", prediction.certified, None, None, ""]] if has_certificate else []),
        [label("delay_margin_s"), "any delay" if margin == "any" else margin, None, None, ""],
    ]
    marked, width = [bool(row[-1]) for row in rows], 5 if any(row[-1] for row in rows) else 4
    headings = ["Figure", "Predicted", "Measured", "Difference", "Warning"]
    return Table(headings[:width], [row[:width] for row in rows], marked)


def _caveats(prediction: Prediction, result: Result) -> list[str]:
    noise = result.scenario.noise
    applies = {
        f"{capitalised(NOT_COVERED)}.": result.scenario.grid.model == "detailed",
        "The loop is predicted NOT to be stable, so no response is predicted.": prediction.stable is False,
        "The run did not complete, but the prediction is of all of it.": result.status != "completed",
        "The run was degraded, and the prediction assumes that every answer came.": result.summary["degraded"],
        "An outside agent took part, and the prediction is of the controller that the scenario names for it.": any(
            law.external for _, law in prediction.plan.laws()
        ),
        "A program injected power, which the prediction does not include.": trace_of(result).named(INPUT),
        "The run has noise and events together; the predicted response has no noise, and the predicted variance "
        "no events.": (noise.power or noise.frequency) and result.scenario.event,
    }
    return [text for text, holds in applies.items() if holds]
