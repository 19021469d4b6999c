"""Predicted beside measured, from the run folder alone."""

from math import inf

from threadpoolctl import threadpool_limits

from idroop_rt.analysis.omissions import omissions
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.errors import InputError
from idroop_rt.grid.network import Network
from idroop_rt.plan import make_plan
from idroop_rt.plugins import installed_code_params, registered
from idroop_rt.report.content import Section, Table
from idroop_rt.results.folder import RunFolder
from idroop_rt.results.result import Result, trace_of
from idroop_rt.results.trace import INPUT
from idroop_rt.scenario.schema import Scenario, control_laws

_KEY, _TITLE = "prediction", "Predicted beside measured"
_RESPONSE = {
    "nadir_hz": "Nadir (Hz)",
    "zenith_hz": "Zenith (Hz)",
    "rocof_hz_per_s": "RoCoF (Hz/s)",
    "peak_p_mw": "Peak inverter power (MW)",
}


def prediction_section(result: Result, *, allow_code: bool) -> Section:
    scenario = result.scenario
    if scenario.playback:
        return _none("a playback imposes the frequency, so there is no grid to predict.")
    if not allow_code and (names := _users_code(scenario)):
        return _none(
            f"it would run code that the folder names ({', '.join(names)}). "
            "If you trust that code, make the report again with --allow-code."
        )
    try:
        with threadpool_limits(1):
            prediction = Prediction(make_plan(scenario, complete=Network.load(RunFolder(result.path).network_file)))
            for bus, reason in prediction.not_analysable.items():
                count = len(prediction.not_analysable)
                others = f" ({count} inverters are not analysable in all)" if count > 1 else ""
                return _none(f"the controller at bus {bus} is not analysable: {reason}{others}.")
            table = _table(prediction, result)
    except InputError as error:
        return _none(f"{error}.")
    notes = [*_caveats(prediction, result), *prediction.notes]
    return Section(
        _KEY, _TITLE, [*notes, f"The prediction leaves out: {'; '.join(omissions(prediction.plan))}."], table
    )


def _none(reason: str) -> Section:
    return Section(_KEY, _TITLE, [f"There is no prediction: {reason}"])


def _users_code(scenario: Scenario) -> list[str]:
    """Only a controller that is installed, and that loads no file of code itself, is trusted."""
    installed = {*registered("controllers"), *registered("controllers").values()}
    names = (law.controller for _, _, law in control_laws(scenario))
    return [name for name in dict.fromkeys(names) if name and (name not in installed or installed_code_params(name))]


def _table(prediction: Prediction, result: Result) -> Table:
    summary, noise = result.summary, result.scenario.noise
    pairs = [(label, prediction.response[key], summary[key]) for key, label in _RESPONSE.items()]
    steady_hz = prediction.steady_state_hz if prediction.stable else None
    pairs.append(("Steady state, beside the final frequency (Hz)", steady_hz, summary["final_hz"]))
    if noise.power or noise.frequency:
        pairs.append(("Variance (Hz²)", prediction.variance_hz2, summary["variance_hz2"]))
    rows: list[list[object]] = [
        [label, predicted, measured, None if None in (predicted, measured) else float(f"{measured - predicted:.2g}")]
        for label, predicted, measured in pairs
    ]
    margin_s = prediction.delay_margin_s
    rows += [
        ["Stable as it runs", prediction.stable, None, None],
        ["Every inverter certified", prediction.certified, None, None],
        ["Delay margin (s)", "any delay" if margin_s == inf else margin_s, None, None],
    ]
    return Table(["Figure", "Predicted", "Measured", "Difference"], rows)


def _caveats(prediction: Prediction, result: Result) -> list[str]:
    noise = result.scenario.noise
    by_ctl = any(event.get("origin") == "ctl" for event in RunFolder(result.path).read_events())
    applies = {
        "The loop is predicted NOT to be stable, so no response is predicted.": prediction.stable is False,
        "The run did not complete, but the prediction is of all of it.": result.status != "completed",
        "The run was degraded, and the prediction assumes that every answer came.": result.summary["degraded"],
        "The run was changed while it ran, and the prediction is of the scenario without those changes.": by_ctl,
        "A program injected power, which the prediction does not include.": trace_of(result).named(INPUT),
        "The run has noise and events together; the predicted response has no noise, and the predicted variance "
        "no events.": (noise.power or noise.frequency) and result.scenario.event,
    }
    return [text for text, holds in applies.items() if holds]
