"""``analyze``."""

from typing import Annotated, Any

import typer

from idroop_rt.cli.options import Json, ScenarioArgument, Set, read_scenario
from idroop_rt.cli.tables import cell, print_json, print_rows, print_table
from idroop_rt.cli.terminal import prints_to_stderr

_MOST_MODES_SHOWN = 12


def analyze(
    scenario: ScenarioArgument,
    set_: Set = None,
    at_s: Annotated[
        float | None, typer.Option(help="Take the fleet and the grid at this time. Default: the end.")
    ] = None,
    json: Json = False,
) -> None:
    """Predict a scenario without running it: steady state, stability, variance and delay margin."""
    from idroop_rt.analysis import prediction

    with prints_to_stderr():
        found = prediction.analyze(read_scenario(scenario, set_), at_s=at_s)
    if json:
        print_json(found)
        return
    rows = [("Scenario", f"{found['scenario']}, as it stands at t = {found['at_s']:g} s")]
    unknown = [inverter for inverter in found["inverters"] if not inverter["analysable"]]
    rows += [("Not analysable", f"{one['controller']} at bus {one['bus']}: {one['reason']}") for one in unknown]
    if not unknown:
        rows += [*_steady_rows(found), *_ideal_rows(found), *_sampled_rows(found["sampled"])]
        rows.append(("Left out", "; ".join(found["left_out"])))
    print_rows(rows + [("Note", note) for note in found["notes"]])
    if found["inverters"]:
        print()
        objections = ["reason"] if not found["certified"] else []
        print_table(found["inverters"], ["bus", "controller", "steady_p_mw", "certified", *objections])
    if modes := found["ideal"]["modes"]:
        print(f"\nModes of the ideal loop, least damped first ({min(len(modes), _MOST_MODES_SHOWN)} of {len(modes)})")
        print_table(modes[:_MOST_MODES_SHOWN], {"f_hz": "f_hz", "damping_ratio": "damping_ratio", "bus": "most at bus"})


def _verdict(stable: bool | None) -> str:
    return "unknown" if stable is None else "stable" if stable else "NOT STABLE"


def _steady_rows(found: dict[str, Any]) -> list[tuple[str, str]]:
    if found["steady_state_hz"] is None:
        return [("Steady state", "none")]
    unreached = ", which the loop does not reach" if found["sampled"]["stable"] is False else ""
    rows = [("Steady state", f"{found['steady_state_hz']:.5f} Hz{unreached}")]
    if (sharing := found["sharing"]) and sharing["cost_ratio"] is not None:
        sources = ("governors", "inverters", "damping")
        rows.append(("Power sharing", ", ".join(f"{name} {sharing[f'{name}_mw']:.2f} MW" for name in sources)))
        rows.append(("Cost", f"{sharing['cost']:.5g}, which is {sharing['cost_ratio']:.4f} times the optimum"))
    return rows


def _ideal_rows(found: dict[str, Any]) -> list[tuple[str, str]]:
    ideal, failing = found["ideal"], sum(not inverter["certified"] for inverter in found["inverters"])
    no_h2 = "unknown" if ideal["stable"] is None else "unbounded"
    return [
        (
            "Certificate",
            f"not given at {failing} buses (it is sufficient only)" if failing else "every inverter passes",
        ),
        ("Ideal loop", _verdict(ideal["stable"])),
        ("  H2 squared", no_h2 if ideal["h2_squared"] is None else f"{ideal['h2_squared']:.6g} (rad/s)^2"),
    ]


def _sampled_rows(sampled: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [("Loop as it runs", _verdict(sampled["stable"]))]
    if sampled["stable"]:
        known = sampled["tolerates_any_delay"] or sampled["delay_margin_s"] is not None
        margin = "any delay" if sampled["tolerates_any_delay"] else f"{cell(sampled['delay_margin_s'])} s more"
        rows += [
            ("  Delay margin", f"{margin} on every link" if known else "unknown"),
            ("  Variance", f"{cell(sampled['variance_hz2'])} Hz^2"),
            ("  Nadir", f"{cell(sampled['nadir_hz'])} Hz"),
            ("  RoCoF", f"{cell(sampled['rocof_hz_per_s'])} Hz/s"),
            ("  Peak power", f"{cell(sampled['peak_p_mw'])} MW"),
        ]
    return rows
