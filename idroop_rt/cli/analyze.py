"""``analyze``."""

from collections import Counter
from typing import Annotated

import typer

from idroop_rt.analysis.types import FORM_MISMATCH, NOT_COVERED, Analysis, Margin, Mode, SampledAnalysis
from idroop_rt.cli.options import Json, ScenarioArgument, Set, read_scenario
from idroop_rt.cli.tables import cell, print_json, print_rows, print_table
from idroop_rt.cli.terminal import prints_to_stderr

_MAX_MODES_SHOWN = 12


def analyze(
    scenario: ScenarioArgument,
    set_: Set = None,
    at_s: Annotated[
        float | None, typer.Option(help="Take the fleet and the grid at this time. Default: the end.")
    ] = None,
    json: Json = False,
) -> None:
    """Predict a scenario without running it: steady state, stability, variance and delay margin."""
    from idroop_rt.analysis.analyze import analyze

    with prints_to_stderr():
        found = analyze(read_scenario(scenario, set_), at_s=at_s)
    if json:
        print_json(found)
        return
    throughout = found["throughout"]
    rows = [
        ("Scenario", found["scenario"]),
        ("Throughout", f"{_verdict(throughout['stable'])}: {throughout['reason']}"),
    ]
    if throughout["stable"]:
        rows.append(("  Delay margin", _margin(throughout)))
    if found["ignored_dynamics"]:
        rows.append(("Warning", found["ignored_dynamics"]))
    rows.append(("One moment", f"all that follows is for the grid and the fleet at t = {found['at_s']:g} s"))
    if any(inverter["reason"] == FORM_MISMATCH for inverter in found["inverters"]):
        rows.append(("", "NONE OF IT APPLIES, since it comes from a linear_form() that does not match update()"))
    unknown = [inverter for inverter in found["inverters"] if not inverter["analysable"]]
    rows += [("Not analysable", f"{one['controller']} at bus {one['bus']}: {one['reason']}") for one in unknown]
    if not unknown:
        rows += [*_steady_rows(found), *_ideal_rows(found), *_sampled_rows(found["sampled"], found["caveats"])]
        rows.append(("Left out", "; ".join(found["left_out"])))
    print_rows(rows + [("Note", note) for note in found["notes"] if note != found["ignored_dynamics"]])
    if found["inverters"]:
        print()
        certificate = [] if _is_beyond_certificate(found) else ["certified", *["reason"] * (not found["certified"])]
        print_table(found["inverters"], ["bus", "controller", "steady_p_mw", *certificate])
    if modes := found["ideal"]["modes"]:
        print(f"\nModes of the ideal loop, least damped first ({min(len(modes), _MAX_MODES_SHOWN)} of {len(modes)})")
        columns = {"f_hz": "f_hz", "damping_ratio": "damping_ratio", "bus": "most at bus"}
        columns["devices"] = "largest participation"
        print_table([{**mode, "devices": _largest_participation(mode)} for mode in modes[:_MAX_MODES_SHOWN]], columns)


def _largest_participation(mode: Mode) -> str:
    by_device = Counter[str]()
    for part in mode["participation"]:
        by_device[part["device"]] += round(1000 * part["factor"])
    return ", ".join(f"{device} {per_mille / 1000:.2f}" for device, per_mille in by_device.most_common(3))


def _is_beyond_certificate(found: Analysis) -> bool:
    return not found["certified"] and all(inverter["reason"] == NOT_COVERED for inverter in found["inverters"])


def _verdict(stable: bool | None) -> str:
    return "unknown" if stable is None else "stable" if stable else "NOT STABLE"


def _steady_rows(found: Analysis) -> list[tuple[str, str]]:
    if found["steady_state_hz"] is None:
        return [("Steady state", "none")]
    unreached = ", which the loop does not reach" if found["sampled"]["stable"] is False else ""
    rows = [
        (
            "Steady state",
            f"{found['steady_state_hz']:.5f} Hz{unreached}{_caveat_text(found['caveats']['steady_state'])}",
        )
    ]
    if (sharing := found["sharing"]) and (sharing["cost_ratio"] is not None or sharing["cost"] is None):
        governors, inverters, damping = sharing["governors_mw"], sharing["inverters_mw"], sharing["damping_mw"]
        shares = f"governors {governors:.2f} MW, inverters {inverters:.2f} MW, damping {damping:.2f} MW"
        rows.append(("Power sharing", shares))
        if sharing["cost"] is not None:
            rows.append(("Cost", f"{sharing['cost']:.5g}, which is {sharing['cost_ratio']:.4f} times the optimum"))
    return rows


def _ideal_rows(found: Analysis) -> list[tuple[str, str]]:
    ideal, failing = found["ideal"], sum(not inverter["certified"] for inverter in found["inverters"])
    certificate = f"not given at {failing} buses (it is sufficient only)" if failing else "every inverter passes"
    no_h2 = "unknown" if ideal["stable"] is None else "unbounded"
    return [
        ("Certificate", "it does not cover the detailed model" if _is_beyond_certificate(found) else certificate),
        ("Ideal loop", _verdict(ideal["stable"])),
        ("  H2 squared", no_h2 if ideal["h2_squared"] is None else f"{ideal['h2_squared']:.6g} (rad/s)^2"),
    ]


def _sampled_rows(sampled: SampledAnalysis, caveats: dict[str, list[str]]) -> list[tuple[str, str]]:
    rows, doubt = [("Loop as it runs", _verdict(sampled["stable"]))], _caveat_text(caveats["response"])
    if sampled["stable"]:
        rows += [
            ("  Delay margin", _margin(sampled)),
            ("  Variance", f"{cell(sampled['variance_hz2'])} Hz^2{_caveat_text(caveats['variance'])}"),
            ("  Nadir", f"{cell(sampled['nadir_hz'])} Hz{doubt}"),
            ("  RoCoF", f"{cell(sampled['rocof_hz_per_s'])} Hz/s{doubt}"),
            ("  Peak power", f"{cell(sampled['peak_p_mw'])} MW{doubt}"),
        ]
    return rows


def _margin(margin: Margin) -> str:
    if margin["tolerates_any_delay"]:
        return "any delay on every link"
    if margin["delay_margin_s"] == 0:
        return "less than one step: one more step of delay makes it unstable"
    return "unknown" if margin["delay_margin_s"] is None else f"{cell(margin['delay_margin_s'])} s more on every link"


def _caveat_text(caveats: list[str]) -> str:
    return f" (DOES NOT APPLY: {'; '.join(caveats)})" if caveats else ""
