"""Reading PSS/E files, against hand calculations."""

import os
import sys
from math import tau
from pathlib import Path

import numpy as np
import pytest

from idroop_rt import InputError
from support import cli, write_scenario
from support.psse import DYR, SECTIONS, raw_text, read


def test_a_small_case_by_hand():
    network = read()
    assert (network.buses, network.machine_buses, network.f_nominal_hz) == ([10, 20, 30], [10, 20], 60.0)
    np.testing.assert_allclose(network.branch_susceptance_pu, [10, 5])
    np.testing.assert_allclose(network.machine_h_s, [4, 6])
    np.testing.assert_allclose(network.machine_rating_mva, [200, 300])
    np.testing.assert_allclose(network.machine_xd_pu, [0.25 / 2, 0.3 / 3])
    np.testing.assert_allclose(network.machine_power_pu.real, [0.5, 1.0])
    np.testing.assert_allclose(network.node_load_pu, [0, 0, 1.5 + 0.3j], atol=1e-9)


def assert_same(network, expected):
    for name in ("branch_susceptance_pu", "node_voltage_pu", "machine_power_pu", "machine_h_s", "machine_xd_pu"):
        np.testing.assert_allclose(getattr(network, name), getattr(expected, name), atol=1e-9, err_msg=name)


def test_the_system_base_changes_nothing():
    network = read(raw_text("0, 1000.0, 32, 0, 1, 50.0", branch=["10,30,'1',0,1.0", "20,30,'1',0,2.0"]))
    assert_same(network, read())
    assert network.f_nominal_hz == 50


def test_version_34_has_other_columns_and_switches():
    sections = list(SECTIONS.items())
    branch = ("branch", ["@! I, J", "10,30,'1',0,0.1,0,'name'", f"10,20,'1',0,0.1,0,'open'{',0' * 16},0"])
    sections[4:5] = [branch, ("swdev", ["20,30,'1',0.2"])]
    body = [line for _, rows in sections for line in [*rows, "0 /"]]
    head = ["@!IC,SBASE,REV", "0,100,34,0,1,60", "", "", "GENERAL, THRSHZ=0.0001", "0 / END OF SYSTEM-WIDE DATA"]
    assert_same(read("\n".join([*head, *body, "Q"])), read())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_may_be_saved_and_typed_in_other_ways(encoding):
    raw = raw_text().replace("'A'", "'Å'").replace("0 / end of load", "\n0/").replace("10,30,'1',0,", "10 30 '1' 0 ")
    dyr = DYR.replace("'GENCLS' 1", ",gencls,'1 ',\n") + "// it's a comment\n"
    assert_same(read(raw.replace("\n", "\r\n"), dyr, encoding), read())


def test_what_is_out_of_service_is_named_and_changes_nothing():
    more = {
        "bus": ["40,'off',230,4", "50,'dark',230,1"],
        "load": ["30,'2',0,1,1,500,0", "40,'1',1,1,1,500,0", "50,'1',1,1,1,500,0"],
        "branch": ["30,40,'1',0,0.1", f"10,20,'1',0,0.1{',0' * 8},0"],
        "transf": ["10,20,30,'1',1,1,1,0,0,2,'',0", "0,0.1,100,0,0.1,100,0,0.1,100", "1", "1", "1"],
    }
    network = read(raw_text(more=more))
    assert_same(network, read())
    assert all(name in " ".join(network.ignored) for name in ("40, 50", "10-20", "three-winding", "Loads out"))


@pytest.mark.parametrize(
    "record",
    [
        ["20,30,0,'1',1,1,1", "0.003,0.004", "1.05,0,30", "0.98"],
        ["20,30,0,'1',2,2,1", "0.006,0.008,200", "21,0,30", "225.4"],
        ["20,30,0,'1',3,3,1", "1.2e6,0.01,200", "1.0,21,30", "0.98,230"],
    ],
)
def test_a_transformer_is_the_same_in_any_units(record):
    network = read(raw_text(branch=["10,30,'1',0,0.1"], transf=record))
    y, first, second = 1 / (0.003 + 0.004j), 1.05 * np.exp(1j * tau / 12), 0.98
    expected = [y / 1.05**2, -y / (first.conjugate() * second), -y / (first * second), y / second**2]
    assert network.branch_susceptance_pu[1] == pytest.approx(1 / (0.004 * 1.05 * 0.98))
    np.testing.assert_allclose(network.branch_admittance_pu[1], expected)


@pytest.mark.parametrize(("status", "legs"), [(1, {0: 10, 1: 5, 2: 20}), (2, {0: 10, 2: 20}), (4, {1: 5, 2: 20})])
def test_a_three_winding_transformer_is_a_star(status, legs):
    record = [f"10,20,30,'1',2,2,1,0,0,2,'',{status}", "0,0.6,200,0,0.25,100,0,0.075,50", "20", "20", "230"]
    network = read(raw_text(transf=record))
    assert (network.node_count, network.buses) == (4, [10, 20, 30])
    assert dict(zip(network.branch_from[2:], network.branch_susceptance_pu[2:], strict=True)) == pytest.approx(legs)


@pytest.mark.parametrize(
    ("winding", "table", "factor"),
    [("1.05,0,0", "0.9,2,1.1,4", 3.5), ("1,0,15", "-30,2,0,1,30,3,0,0", 2), ("1.2,0,0", "0.9,2,1.1,4", 4)],
)
def test_a_correction_table_scales_the_impedance(winding, table, factor):
    record = ["20,30,0", "0,0.05", f"{winding}{',' * 11}7", "1"]
    network = read(raw_text(branch=["10,30,'1',0,0.1"], transf=record, impedcorr=[f"7,{table}"]))
    assert network.branch_admittance_pu[1, 3] == pytest.approx(1 / (0.05j * factor))


def test_a_line_from_a_bus_to_itself_is_left_out():
    network = read(raw_text(more={"branch": ["30,30,'1',0,0.1,0.5"]}))
    assert_same(network, read())
    assert "30-30" in network.notes[0]


def test_island_bus_chooses_an_island():
    network = read(raw_text(branch=["20,30,'1',0,0.2"]), island_bus=30)
    assert (network.buses, network.machine_buses) == ([20, 30], [20])
    assert network.machine_power_pu.real == pytest.approx([1.5])
    assert "20, is the slack" in " ".join(network.notes)


@pytest.mark.parametrize(
    ("raw", "dyr", "message"),
    [
        (raw_text("0, 100.0, 36, 0, 1, 60"), DYR, "grid.raw: .*version 36"),
        (raw_text("0, 100.0 / old"), DYR, "no version is named"),
        (raw_text("0, 100.0 / PSS/E-29.3"), DYR, "version 29"),
        (raw_text().replace("'A'", "'A"), DYR, "line 4: a quote is not closed"),
        (raw_text().replace("'A',20,3", "'A',20,5,3"), DYR, r"line 4: field 4 \(IDE\) should be one of"),
        (raw_text(branch=["10,30,'1',0"]), DYR, r"field 5 \(X\) is missing"),
        (raw_text(more={"gen": SECTIONS["gen"][1:]}), DYR, "two units 20 '1'"),
        (raw_text(), DYR.replace("4.0 0", "4.0,,0"), "should have 2 numbers"),
        (raw_text("2, 100.0, 33"), DYR, "IC should be 0 or 1"),
        (raw_text("1, 100.0, 33", bus=SECTIONS["bus"][:2]), DYR, "IC = 1 .* bus 30 is not in"),
        (raw_text("1, 100.0, 33", bus=["10,'A',20,2", *SECTIONS["bus"][1:]]), DYR, "IC = 1 .* no bus of type 3"),
        (raw_text("1, 100.0, 33", branch=SECTIONS["branch"][:1]), DYR, "IC = 1 .* no branch reaches bus 20"),
        (raw_text("1, 100.0, 33", load=["30,'1',1,1,1,,30"]), DYR, r"IC = 1 .* \(PL\) is left"),
        (raw_text(gen=[], branch=SECTIONS["branch"][1:]), DYR, "no slack"),
        ("hello", DYR, "not a PSS/E"),
        (raw_text().partition("20,-30")[0], DYR, "cut short"),
        (raw_text(gen=[], bus=["10,'A',20,2", *SECTIONS["bus"][1:]]), DYR, "no slack"),
        (raw_text(branch=["10,30,'1',0,0.1"]), DYR, "islands.*bus 20"),
        (raw_text(load=["31,'1',1,1,1,150,30"]), DYR, "line 8: bus 31"),
        (raw_text(load=["30,'1',1,1,1,nan,30"]), DYR, "line 8: field 6"),
        (raw_text(), DYR + DYR, "grid.dyr: .*two generator models"),
        (raw_text(), DYR.replace("/", "", 1), "GENCLS at bus 10 should have 2 numbers"),
        (raw_text(), DYR.rstrip("/\n"), "line 2: .*no closing"),
        (raw_text(), "", "no records"),
    ],
    ids=lambda value: value if len(value) < 25 else "",
)
def test_bad_files_are_refused(raw, dyr, message):
    with pytest.raises(InputError, match=message):
        read(raw, dyr)


def test_reading_needs_no_andes(monkeypatch):
    monkeypatch.setitem(sys.modules, "andes", None)
    assert read().machine_buses == [10, 20]


@pytest.mark.process
def test_reading_leaves_no_files_and_says_nothing(tmp_path):
    read()
    write_scenario({"grid": {"network": "grid.raw", "dyr_file": "grid.dyr"}, "run": {"duration_s": 1.0}})
    Path("home").mkdir()
    places = {"HOME": "home", "USERPROFILE": "home", "IDROOP_RT_CACHE": "cache"}
    done = cli("inspect", "case.toml", env=os.environ | {key: str(tmp_path / name) for key, name in places.items()})
    assert done.stderr == ""
    assert sorted(path.name for path in Path().iterdir()) == ["cache", "case.toml", "grid.dyr", "grid.raw", "home"]
    assert not any(Path("home").iterdir())


def test_a_whole_case_that_is_marked_as_changes_is_read_with_a_note():
    network = read(raw_text("1, 100.0, 33"))
    np.testing.assert_allclose(network.machine_power_pu.real, [0.5, 1.0], atol=1e-8)
    assert any("IC = 1" in note for note in network.notes)
