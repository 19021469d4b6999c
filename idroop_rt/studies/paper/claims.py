"""Each claim of the paper, with a verdict that follows from what is computed here."""

from collections.abc import Iterator, Mapping
from math import inf, isclose, nan, tau
from typing import Any, TypedDict

from idroop_rt.analysis.prediction import Prediction
from idroop_rt.analysis.steady_state import power_sharing
from idroop_rt.common.units import BASE_MVA
from idroop_rt.studies.paper.case import DELTA, K1, K2, QUIET_NU, STEP_MW, Predictor, R

Rows = Mapping[str, Mapping[str, Any]]

_MIN_REDUCTION = 0.01
"""A reduction counts from this fraction on."""


class Claim(TypedDict):
    key: str
    claim: str
    holds: bool
    result: str


def judge_claims(predict: Predictor, steps: Rows, noisy: Rows) -> list[Claim]:
    """``steps`` and ``noisy`` hold the row of each mode's run."""
    return [
        *_steady_state(predict, steps),
        *_norms(predict),
        _stability(predict),
        *_illustrations(predict, steps, noisy),
    ]


def _claim(key: str, claim: str, holds: bool, result: str) -> Claim:
    return {"key": key, "claim": claim, "holds": bool(holds), "result": result}


def _reduces(value: float, baseline: float) -> bool:
    return value < (1 - _MIN_REDUCTION) * baseline


def _steady_omega(prediction: Prediction) -> float:
    return ((prediction.steady_state_hz or nan) - prediction.plan.network.f_nominal_hz) * tau


def _cost_ratio(prediction: Prediction, governor_cost: float | None = None) -> float:
    sharing = power_sharing(prediction.loop, _steady_omega(prediction), governor_cost)
    return (sharing["cost_ratio"] or nan) if sharing else nan


def _damping(predict: Predictor) -> float:
    return predict.system.steady_gain


def _steady_state(predict: Predictor, steps: Rows) -> Iterator[Claim]:
    count = len(predict.system.machine_buses)
    formula_mhz = 1e3 * STEP_MW / BASE_MVA / (count * (_damping(predict) + 1 / R)) / tau
    final_mhz = {mode: 1e3 * (row["final_hz"] - row["f_nominal_hz"]) for mode, row in steps.items()}
    yield _claim(
        "synchronous_frequency",
        "The frequency settles at the imbalance over the summed damping and droop gains",
        isclose(final_mhz["droop"], formula_mhz, rel_tol=1e-3),
        f"the formula gives {formula_mhz:.1f} mHz, and the droop run ends at {final_mhz['droop']:.1f} mHz",
    )
    matched, mismatched = _cost_ratio(predict("droop")), _cost_ratio(predict("droop"), 2 * R)
    yield _claim(
        "droop_optimal",
        "Theorem 1: droop shares power at least cost when each droop equals its cost coefficient",
        isclose(matched, 1) and mismatched > matched,
        f"cost over the optimum is {matched:.6f}; it is {mismatched:.3f} if the governors cost twice their droop",
    )
    ratio = _cost_ratio(predict("idroop"))
    yield _claim(
        "idroop_optimal",
        "Theorem 3: iDroop has droop's steady state, and so its least cost",
        isclose(ratio, 1) and isclose(_steady_omega(predict("idroop")), _steady_omega(predict("droop"))),
        f"cost over the optimum is {ratio:.6f}, and the iDroop run ends at {final_mhz['idroop']:.1f} mHz",
    )


def _norms(predict: Predictor) -> Iterator[Claim]:
    equal = Predictor(machine=[{"buses": "generators", "h_s": 30.0, "rating_mva": BASE_MVA}])
    inertia = equal.system.inertia
    for key, mode, gain, claim in (
        ("h2_droop", "droop", 1 / R, "Theorem 2: a closed form gives droop's H2² for equal machines"),
        ("h2_swing", "constant", 0.0, "A closed form gives the H2² of equal machines with no inverter control"),
    ):
        formula = len(inertia) * (K1**2 + (K2 * gain) ** 2) / (2 * inertia[0] * (_damping(equal) + gain))
        solved = equal.h2_squared(mode)
        result = f"with H = 30 s the formula gives {formula:.4f}, and the Lyapunov equation {solved:.4f}"
        yield _claim(key, claim, isclose(formula, solved), result)
    ideal, *filtered = (predict.h2_squared("virtual_inertia", filter_s=lag_s) for lag_s in (0.0, 0.1, 0.01, 0.001))
    yield _claim(
        "h2_virtual_inertia",
        "Theorem 2: measurement noise makes virtual inertia's H2² unbounded",
        ideal == inf and filtered == sorted(filtered),
        "with filters of 100, 10 and 1 ms it is {:.0f}, {:.0f} and {:.0f}; with none, ".format(*filtered)
        + ("unbounded" if ideal == inf else f"{ideal:.0f}"),
    )
    none, weak, strong = (
        predict.h2_squared("constant"),
        predict.h2_squared("droop", r=1000.0),
        predict.h2_squared("droop"),
    )
    yield _claim(
        "droop_trade_off",
        "Droop adds damping, but a strong droop adds more noise than it damps",
        weak < none < strong,
        f"H2² is {none:.3f} with no droop, {weak:.3f} at r = 1000 and {strong:.2f} at r = {R:g}",
    )


def _stability(predict: Predictor) -> Claim:
    """Looks for gains that meet the printed condition and are unstable."""
    findings = []
    for nu, delta in ((-1.0, DELTA), (-0.03, -DELTA)):
        printed = nu / (delta * (nu + 1 / R)) > 0 and _damping(predict) + nu / R / (nu + 1 / R) > 0
        ideal = predict("idroop", nu=nu, delta=delta).ideal
        if printed and ideal and not ideal.stable:
            findings.append(f"nu = {nu:g}, delta = {delta:g} meets it and grows at {ideal.growth_per_s:.1f}/s")
    claim = "Theorem 4: iDroop converges whenever the printed condition is met"
    return _claim("stability_condition", claim, not findings, "; ".join(findings) or "no counterexample was found")


def _illustrations(predict: Predictor, steps: Rows, noisy: Rows) -> Iterator[Claim]:
    for key, column, claim in (
        ("nadir", "nadir_hz", "Virtual inertia and iDroop raise the lowest frequency above droop's"),
        ("first_swing", "first_swing_hz", "The same, read as the lowest frequency within 0.5 s of the step"),
    ):
        fall = {mode: 1e3 * (row["f_nominal_hz"] - row[column]) for mode, row in steps.items()}
        yield _claim(
            key,
            claim,
            _reduces(max(fall["virtual_inertia"], fall["idroop"]), fall["droop"]),
            "the fall is {constant:.1f} mHz with constant power, {droop:.1f} with droop, "
            "{virtual_inertia:.1f} with virtual inertia and {idroop:.1f} with iDroop".format(**fall),
        )
    peak_mw = {mode: row["peak_p_mw"] for mode, row in steps.items()}
    yield _claim(
        "peak_power",
        "iDroop needs less peak power than virtual inertia",
        _reduces(peak_mw["idroop"], peak_mw["virtual_inertia"]),
        "{idroop:.1f} MW against {virtual_inertia:.1f} MW; droop needs {droop:.1f} MW".format(**peak_mw),
    )
    quiet, droop = predict.h2_squared("idroop", nu=QUIET_NU), predict.h2_squared("droop")
    yield _claim(
        "h2_against_droop",
        "Under strong measurement noise, iDroop can have a lower H2² than droop",
        _reduces(quiet, droop),
        f"{quiet:.3f} at nu = {QUIET_NU:g} against {droop:.2f}; "
        f"with the gains of the step response it is {predict.h2_squared('idroop'):.1f}",
    )
    for mode, name in (("droop", "droop"), ("constant", "constant power")):
        ours, theirs = noisy["idroop"], noisy[mode]
        yield _claim(
            f"variance_against_{mode}",
            f"In that noise, iDroop at nu = {QUIET_NU:g} has less frequency variance than {name}",
            _reduces(ours["variance_hz2"], theirs["variance_hz2"]),
            f"measured {ours['variance_hz2']:.4f} Hz² against {theirs['variance_hz2']:.4f}; "
            f"predicted {ours['predicted_variance_hz2']:.4f} against {theirs['predicted_variance_hz2']:.4f}",
        )
