"""Whole public cases in the detailed model: against ANDES's traces, and at rest."""

import pandas as pd
import pytest

from idroop_rt import load_scenario
from idroop_rt.plan.build import make_plan
from support import REFERENCE
from support.detailed import CASES, detailed, run_detailed


def gap_mhz(name, case, event, **tables):
    reference = pd.read_csv(REFERENCE / "detailed" / f"{name}.csv")
    result = run_detailed(case, event, duration_s=15.01, **tables)
    assert result.ok
    trace = result.trace()[reference.columns].iloc[::2].to_numpy()
    assert trace[:, 0] == pytest.approx(reference["t_s"])
    return 1e3 * abs(trace - reference.to_numpy())[:, 1:].max()


def trip(bus):
    return {"kind": "generator_trip", "bus": bus}


@pytest.mark.parametrize(
    ("name", "case", "event", "tolerance_mhz"),
    [
        ("kundur_load_8_200", "kundur", {"kind": "impedance_step", "bus": 8, "p_mw": -200.0}, 0.1),
        ("ieee14_trip_2", "ieee14", trip(2), 0.1),
        ("npcc_trip_86", "npcc", trip(86), 1.0),
    ],
)
def test_a_case_follows_andes(name, case, event, tolerance_mhz):
    assert gap_mhz(name, case, event) < tolerance_mhz


def wecc_as_andes_reads_it():
    """ANDES ignores ESDC2A's TR, and gives ESST3A the stator current on 100 MVA in place of the machine's rating."""
    network = make_plan(load_scenario(detailed("wecc"))).network
    ratings_mva = {unit.bus: unit.rating_mva for unit in network.units}
    for record in network.devices:
        entry = {"buses": [record.bus], "model": record.model}
        if record.model == "ESDC2A":
            yield entry | {"params": {"TR": 0.0}}
        elif record.model == "ESST3A":
            scale = ratings_mva[record.bus] / 100
            yield entry | {"params": {"KI": record.values[12] * scale, "XL": record.values[15] * scale}}


def test_wecc_follows_andes_where_andes_follows_the_diagrams():
    assert gap_mhz("weccmbase_trip_8", "wecc", trip(8), device=list(wecc_as_andes_reads_it())) < 1.0


def test_wecc_as_it_stands_differs_by_what_the_manual_says():
    assert gap_mhz("weccmbase_trip_8", "wecc", trip(8)) == pytest.approx(3.7, abs=0.1)


@pytest.mark.parametrize("case", [*CASES, "case39"])
def test_a_case_stays_at_rest_for_a_minute(case):
    result = run_detailed(case, duration_s=60.0, run={"record_voltages": "all", "step_s": 0.1})
    trace = result.trace()
    voltages = trace.filter(like="v_pu_").to_numpy()
    assert result.ok
    assert abs(trace.filter(like="f_hz_").to_numpy() - 60).max() < 1e-6
    assert abs(voltages - voltages[0]).max() < 1e-6
