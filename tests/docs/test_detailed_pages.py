"""The figures on the detailed model's pages are what the product gives."""

import re
import runpy
import tomllib

import pytest

import idroop_rt
from idroop_rt.network.data import Network
from support import ROOT
from support.detailed import detailed

EVENTS = {
    "kundur": {"kind": "impedance_step", "bus": 8, "p_mw": -200.0},
    "ieee14": {"kind": "generator_trip", "bus": 2},
    "npcc": {"kind": "generator_trip", "bus": 86},
    "wecc": {"kind": "generator_trip", "bus": 8},
}


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_the_example_runs():
    result = idroop_rt.run(tomllib.loads(page("reference/detailed-model.md").split("```")[1][4:]), in_process=True)
    assert result.ok
    assert result.trace()["v_pu_16"].min() < 0.5


@pytest.mark.parametrize("case", EVENTS)
def test_the_table_that_compares_the_models(case):
    dips_mhz = []
    for model in ("detailed", "ac", "linear"):
        result = idroop_rt.run(detailed(case, EVENTS[case], duration_s=15.0, grid={"model": model}), in_process=True)
        network, tripped = Network.load(result.path / "network.npz"), case != "kundur" and EVENTS[case]["bus"]
        energy = network.machine_h_s * network.machine_rating_mva * [bus != tripped for bus in network.machine_buses]
        mean_hz = result.trace().filter(like="f_hz_").to_numpy() @ energy / energy.sum()
        dips_mhz.append(f"−{1000 * (60 - mean_hz.min()):.0f}")
    assert f"| {' | '.join(dips_mhz)} |" in page("reference/model.md")


@pytest.mark.slow
def test_the_tables_of_the_study():
    study, text = runpy.run_path(ROOT / "examples" / "detailed_study.py"), page("guide/real-grid-study.md")
    rows = re.findall(r"^\| [^|]+ (\| \d.*)$", text, re.MULTILINE)
    laws, expected = study["compare_laws"](), []
    for name in study["LAWS"]:
        pair = laws.loc[name].to_dict("records")
        margins = [
            "unstable" if not it["stable"] else f"{it['delay_margin_s']:.2f}".replace("nan", "any") for it in pair
        ]
        cells = [[it["dip_mhz"] for it in pair], [it["peak_p_mw"] for it in pair], margins]
        expected.append("".join(f"| {first}, {second} " for first, second in cells) + "|")
    expected += [f"| {exact} | {noisy} |" for exact, noisy in study["compare_in_noise"]().to_numpy()]
    assert rows == expected
