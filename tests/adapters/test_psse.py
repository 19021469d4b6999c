"""PSS/E files, against hand calculations."""

import os
import sys
from math import tau
from pathlib import Path

import numpy as np
import pytest

import idroop_rt
from idroop_adapters.psse import read_raw
from idroop_rt import InputError
from idroop_rt.extension import DeviceRecord, GeneratingUnit
from idroop_rt.network.loading import NetworkSource, load_network
from idroop_rt.plan.machines import gather_machines
from support import cli, write_scenario

GENROU = "7 0.03 0.4 0.05 {h} 0 1.8 1.7 {xd} 0.55 0.25 0.2 0 0"
DYR = f"10 'GENCLS' 1 4.0 0 /\n20 'GENROU' 1 {GENROU.format(h=6, xd=0.3)} /\n"
SECTIONS = {
    "bus": ["10,'A',20,3", "20,'B, or/and',20,2", "30,'C',230,1"],
    "load": ["30,'1',1,1,1,150,30"],
    "fshunt": [],
    "gen": ["10,'1',0,0,99,-99,1.0,0,200,0,0.25", "20,'1',100,0,99,-99,1.0,0,300,0,0.2"],
    "branch": ["10,30,'1',0,0.1", "20,-30,'1',0,0.2"],
    **{name: [] for name in ("transf", "area", "twotermdc", "vscdc", "impedcorr", "mtdc")},
    **{name: [] for name in ("multisection", "zone", "transfer", "owner", "facts", "swshunt", "gne", "indmach")},
}


def raw_text(header="0, 100.0, 33, 0, 1, 60.0", *, more=None, **replaced):
    lines = [header, "title", ""]
    for name, rows in (SECTIONS | replaced).items():
        lines += [*rows, *(more or {}).get(name, []), f"0 / end of {name}"]
    return "\n".join([*lines, "Q", ""])


def read(raw=None, dyr=DYR, encoding="utf-8", **keys):
    Path("grid.raw").write_bytes((raw or raw_text()).encode(encoding))
    Path("grid.dyr").write_bytes(dyr.encode(encoding))
    return read_raw(NetworkSource("grid.raw", dyr_file="grid.dyr", **keys))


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


def test_machines_on_one_bus_are_merged_and_idle_ones_left_out():
    more = {"gen": ["20,'G2',20,0,99,-99,1.0,0,100,0,0.2", "20,'3',50,0,99,-99,1.0,0,900,0,0.2,0,0,1,0"]}
    network = read(raw_text(more=more), DYR + "20 'GENSAL' G2 5 0.05 0.1 2.0 0 1 0.6 0.5 0.2 0.1 0 0 /")
    assert network.machine_rating_mva[1] == 400
    assert network.machine_h_s[1] == pytest.approx((6 * 300 + 2 * 100) / 400)
    assert network.machine_xd_pu[1] == pytest.approx(1 / (3 / 0.3 + 1 / 0.5))
    assert network.machine_power_pu[1].real == pytest.approx(1.2)
    assert "20 '3'" in " ".join(network.ignored)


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


def test_controls_unknown_models_and_dc_lines_are_named():
    dyr = DYR + "10 'SEXS' 1 1 2 /\n10 'TGOV1' 1 1 /\n20 'PSS9Z' 1 1 /\n20 'USRMDL' 1 'MINE' 4 0 /\n7 'GENCLS' 1 1 0 /"
    network = read(raw_text(twotermdc=["'DC',1,5,100", "10,2,90", "30,2,90"]), dyr)
    for name in ("SEXS at bus 10", "TGOV1", "model PSS9Z", "MINE", "two-terminal DC"):
        assert name in " ".join(network.ignored)
    assert all(name in " ".join(network.notes) for name in ("two-terminal DC", "7 '1'"))


@pytest.mark.parametrize(
    ("record", "said"),
    [("20 'GENXYZ' 1 1 2 3 /", "GENXYZ"), ("", "no generator record"), ("20 'GENCLS' 1 0 0 /", "infinite bus")],
)
def test_inertia_is_never_guessed(record, said):
    network = read(dyr=f"10 'GENCLS' 1 4.0 0 /\n{record}")
    assert np.isnan(network.machine_h_s).tolist() == [False, True]
    assert any(said in note and "20 '1'" in note for note in network.notes)
    with pytest.raises(InputError, match="h_s"):
        idroop_rt.run({"grid": {"network": "grid.raw", "dyr_file": "grid.dyr"}, "run": {"duration_s": 1}})


def test_a_converter_is_a_negative_load():
    network = read(dyr="10 'GENCLS' 1 4.0 0 /\n20 'REGCA1' 1 1 /")
    assert network.machine_buses == [10]
    assert network.node_load_pu[1].real == pytest.approx(-1.0)


def unit(bus, name, p_mw, q_mvar=0, limits=(99, -99), vs=1.0, remote=0, mode=0, factor=1):
    head = f"{bus},'{name}',{p_mw},{q_mvar},{limits[0]},{limits[1]},{vs},{remote},300,0,0.2"
    return f"{head}{',' * 16}{mode},{factor}"


def test_a_wind_unit_with_no_record_is_a_converter_and_its_neighbour_keeps_its_inertia():
    network = read(raw_text(more={"gen": [unit(20, "W", 20, mode=1)]}))
    assert network.machine_h_s @ network.machine_rating_mva == pytest.approx(4 * 200 + 6 * 300)
    assert network.node_load_pu[1].real == pytest.approx(-0.2)


@pytest.mark.parametrize(
    ("mode", "record", "choice", "h_s"),
    [
        (0, "", None, np.nan),
        (0, "", "machines", np.nan),
        (0, "", "converters", 6),
        (0, "20 'CLODBL' X 1 /", "converters", 6),
        (0, "20 'GENXYZ' X 1 /", "converters", np.nan),
        (1, "20 'WT1G1' X 1 /", None, np.nan),
        (1, "20 'GENCLS' X 2 0 /", None, 4),
    ],
)
def test_one_key_says_what_the_units_without_a_record_are(mode, record, choice, h_s):
    read(raw_text(more={"gen": [unit(20, "X", 20, mode=mode)]}), DYR + record)
    grid = {"network": "grid.raw", "dyr_file": "grid.dyr"} | ({"units_without_dyr": choice} if choice else {})
    np.testing.assert_allclose(gather_machines(idroop_rt.load_scenario({"grid": grid})).machine_h_s, [4, h_s])


def test_a_wind_unit_is_a_machine_if_the_scenario_gives_it_inertia():
    read(raw_text(gen=[SECTIONS["gen"][0], unit(20, "X", 20, mode=1)]), "10 'GENCLS' 1 4 0 /")
    grid = {"network": "grid.raw", "dyr_file": "grid.dyr"}
    assert gather_machines(idroop_rt.load_scenario({"grid": grid})).machine_buses == [10]
    network = gather_machines(idroop_rt.load_scenario({"grid": grid, "machine": [{"buses": [20], "h_s": 1.5}]}))
    assert (network.machine_buses, network.machine_h_s.tolist()) == ([10, 20], [4, 1.5])


@pytest.mark.parametrize("start", ["20 'GENTPJ1' 1", "20 'USRMDL' 1 'GENTPJU1' 1 1 0 16 6 1"])
def test_a_gentpj_machine(start):
    network = read(dyr=f"10 'GENCLS' 1 4 0 /\n{start} 7 .04 .8 .06 6.5 0 1.9 1.8 .27 .5 .21 .21 .14 .08 .35 0 /")
    assert (network.machine_h_s[1], network.machine_xd_pu[1]) == pytest.approx((6.5, 0.27 / 3))


@pytest.mark.parametrize(
    ("second", "q_pu"),
    [
        (unit(20, 1, 100, 5, limits=(-20, -20)), -0.2),
        (unit(20, 1, 40, mode=3, factor=0.8), 0.3),
        (unit(20, 1, 20, mode=3, factor=-0.8), -0.15),
    ],
)
def test_a_unit_with_a_fixed_q_holds_it(second, q_pu):
    assert read(raw_text(gen=[SECTIONS["gen"][0], second])).machine_power_pu[1].imag == pytest.approx(q_pu)


def solved_by_hand(voltage, *, kind=2, second=lambda s: unit(20, 1, s.real, s.imag), hidden_mva=0, **sections):
    """The small case with the generation and the load that these voltages need. Bus 30's load lacks ``hidden_mva``."""
    currents = (voltage[0] - voltage[2]) / 0.1j, (voltage[1] - voltage[2]) / 0.2j
    first, other = (100 * voltage[at] * np.conj(currents[at]) for at in (0, 1))
    load = 100 * voltage[2] * np.conj(sum(currents)) - hidden_mva
    stored = zip((10, 20, 30), (3, kind, 1), np.abs(voltage), np.angle(voltage, deg=True), strict=True)
    return raw_text(
        bus=[f"{bus},'',230,{code},1,1,1,{vm},{va}" for bus, code, vm, va in stored],
        load=[f"30,'1',1,1,1,{load.real},{load.imag}"],
        gen=[unit(10, 1, first.real, first.imag), second(other)],
        **sections,
    )


STORED = np.array([1.0, 0.96 * np.exp(0.1j), 0.95 * np.exp(-0.1j)])


@pytest.mark.parametrize(
    "case",
    [
        {"second": lambda s: unit(20, 1, s.real, s.imag, limits=(s.imag, -99), vs=1.05)},
        {"second": lambda s: unit(20, 1, s.real, s.imag, limits=(99, s.imag), vs=0.9)},
        {"second": lambda s: unit(20, 1, s.real, s.imag, vs=0.95, remote=30)},
        {"kind": 1},
    ],
    ids=["at QT", "at QB", "remote control", "on a load bus"],
)
def test_the_stored_solution_is_kept(case):
    np.testing.assert_allclose(read(solved_by_hand(STORED, **case)).node_voltage_pu, STORED, atol=1e-8)


def test_a_limit_on_the_other_side_does_not_hold_a_unit():
    raw = solved_by_hand(STORED, second=lambda s: unit(20, 1, s.real, s.imag, limits=(99, s.imag), vs=1.05))
    assert abs(read(raw).node_voltage_pu[1]) == pytest.approx(1.05)


def test_a_fixed_q_machine_keeps_a_stored_voltage_that_a_load_could_not():
    stored = np.array([1.0, 0.9 * np.exp(1.1j), 0.9 * np.exp(0.05j)])
    raw = solved_by_hand(stored, second=lambda s: unit(20, 1, s.real, s.imag, limits=(s.imag, s.imag)))
    np.testing.assert_allclose(read(raw).node_voltage_pu, stored, atol=1e-8)


@pytest.mark.parametrize(
    "device",
    [
        {"twotermdc": ["'0',1,5,100", "30,2,90", "99,2,90"]},
        {"vscdc": ["'V',1,0.5", "30,1,1", "99,2,1"]},
        {"mtdc": ["'M',2,2,1,1", "30,2", "99,2", "1,30", "2,99", "1,2"]},
        {"facts": ["'F',30,0,1"]},
        {"gne": ["'G','model',1,30,2,0,0", "1,1,30", "0.0,0.0"]},
        {"indmach": ["30,'1',1"]},
    ],
    ids=lambda device: next(iter(device)),
)
def test_a_device_with_no_model_draws_what_the_stored_solution_gives_it(device):
    raw = solved_by_hand(STORED, second=lambda s: unit(20, 1, s.real, s.imag, vs=0.96), hidden_mva=40 + 15j, **device)
    network = read(raw)
    np.testing.assert_allclose(network.node_voltage_pu, STORED, atol=1e-8)
    assert "-40.0 MW at bus 30" in " ".join(network.notes)
    stale = read(raw.replace(f",{np.abs(STORED)[2]},", ",0.9,"))
    assert "leaves out" in " ".join(stale.notes)


def test_each_part_of_a_load_follows_the_solved_voltage():
    network = read(raw_text(load=["30,'1',1,1,1,50,10,40,20,60,-30,1,1,0,15,5,1"]))
    v = abs(network.node_voltage_pu[2])
    assert v < 0.98
    assert 100 * network.node_load_pu[2] == pytest.approx(35 + 5j + (40 + 20j) * v + (60 + 30j) * v**2)


@pytest.mark.parametrize(
    ("winding", "table", "factor"),
    [("1.05,0,0", "0.9,2,1.1,4", 3.5), ("1,0,15", "-30,2,0,1,30,3,0,0", 2), ("1.2,0,0", "0.9,2,1.1,4", 4)],
)
def test_a_correction_table_scales_the_impedance(winding, table, factor):
    record = ["20,30,0", "0,0.05", f"{winding}{',' * 11}7", "1"]
    network = read(raw_text(branch=["10,30,'1',0,0.1"], transf=record, impedcorr=[f"7,{table}"]))
    assert network.branch_admittance_pu[1, 3] == pytest.approx(1 / (0.05j * factor))


def test_a_shift_of_150_degrees_with_flat_stored_angles_only_turns_the_bus_behind_it():
    def behind(shift):
        more = {"bus": ["40,'D',20,1"], "load": ["40,'1',1,1,1,10,2"]}
        return read(raw_text(more=more, transf=["30,40,0", "0.002,0.05", f"1,0,{shift}", "1"])).node_voltage_pu

    np.testing.assert_allclose(behind(150), behind(0) * np.exp(1j * np.radians([0, 0, 0, -150])), atol=1e-9)


def test_a_line_from_a_bus_to_itself_is_left_out():
    network = read(raw_text(more={"branch": ["30,30,'1',0,0.1,0.5"]}))
    assert_same(network, read())
    assert "30-30" in network.notes[0]


def test_island_bus_chooses_an_island():
    network = read(raw_text(branch=["20,30,'1',0,0.2"]), island_bus=30)
    assert (network.buses, network.machine_buses) == ([20, 30], [20])
    assert network.machine_power_pu.real == pytest.approx([1.5])
    assert "20, is the slack" in " ".join(network.notes)


def test_a_slack_bus_with_no_generator_is_a_machine_with_no_data():
    network = read(raw_text(gen=SECTIONS["gen"][1:]), units_without_dyr="converters")
    np.testing.assert_allclose(network.machine_power_pu.real, [0.5, 1.0])
    np.testing.assert_allclose([network.machine_h_s, network.machine_rating_mva], [[np.nan, 6], [np.nan, 300]])


def test_a_file_that_may_have_lost_its_switched_shunts_gives_a_note():
    assert "may be cut short" in read(raw_text().partition("0 / end of zone")[0]).notes[0]


def test_without_an_ac_solution_the_dc_model_remains():
    network = read(raw_text(load=["30,'1',1,1,1,5000,0"]))
    assert "converge" in network.no_power_flow
    np.testing.assert_allclose(network.machine_power_pu, [49, 1])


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


@pytest.mark.parametrize("island_bus", [None, 30])
def test_a_slack_bus_feeds_a_file_with_no_generators(island_bus):
    Path("grid.raw").write_text(raw_text(gen=[]))
    network = read_raw(NetworkSource("grid.raw", island_bus=island_bus))
    assert network.machine_buses == [10]
    np.testing.assert_allclose(network.machine_power_pu.real, [1.5], atol=1e-8)


def test_a_plant_alone_behind_a_dc_line_keeps_its_stored_output():
    more = {
        "bus": ["40,'D',230,3"],
        "gen": ["40,'1',200,40,99,-99,1.0,0,300", "40,'2',121,20,99,-99,1.0,0,300"],
        "twotermdc": ["'DC',1,5,321,500", "40,2,13,7", "30,2,20,17"],
    }
    network = read(raw_text(more=more), island_bus=40)
    np.testing.assert_allclose(network.machine_power_pu, [3.21 + 0.6j], atol=1e-8)
    assert any("-321.0 MW at bus 40" in note for note in network.notes)


@pytest.mark.process
def test_inspect_gives_the_reason_for_missing_inertia_on_its_own_line():
    read(dyr=DYR.splitlines()[0])
    shown = cli("inspect", "grid.raw", "--set", "grid.dyr_file=grid.dyr").stdout
    assert "\\n" not in shown
    assert "\n               No inertia for machine 20" in shown


def keys_of(records):
    return [(record.bus, record.id) for record in records]


def test_units_are_those_in_service_with_their_impedances():
    more = [
        "20,'G2',30,5,99,-99,1.0,0,50,0.003,0.2,0.01,0.12",
        "20,'3',9,0,99,-99,1.0,0,50,0,1,0,0,1,0",
        "20,'W',20,4,99,-99,1.0,0,25",
    ]
    units = read(raw_text(more={"gen": more}), DYR + "20 'REGCA1' W 1 /").units
    assert keys_of(units) == [(10, "1"), (20, "1"), (20, "G2"), (20, "W")]
    assert units[2] == GeneratingUnit(20, "G2", 50.0, 30.0, 5.0, False, 0.003, 0.2, 0.01, 0.12)
    assert [unit.is_converter for unit in units] == [False, False, False, True]


def test_devices_are_all_records_but_those_of_what_is_left_out():
    more = {"bus": ["40,'D',20,4"], "gen": ["20,'2',9,0,99,-99,1.0,0,50,0,1,0,0,1,0"]}
    kept = ["10 'TGOV1' 1 0.05,,2", "20 'CLODBL' 2 1", "40 'CLODAR' * 1", "'DC' 'CDC4T' 1 2", "Line 'Toggle' Line_1 2"]
    dropped = ["20 'GENCLS' 2 3 0", "20 'SEXS' 2 1", "7 'GENCLS' 1 3 0", "7 'SEXS' 1 1", "40 'CLODBL' 1 1"]
    devices = read(raw_text(more=more), DYR + "".join(f"{record} /\n" for record in kept + dropped)).devices
    assert [device.model for device in devices] == ["GENCLS", "GENROU", "TGOV1", "CLODBL", "CLODAR", "CDC4T", "TOGGLE"]
    assert devices[2] == DeviceRecord(10, "1", "TGOV1", [0.05, "", 2.0], "grid.dyr, line 3")


def test_fixed_injections_are_converter_units():
    at_load_bus = read(solved_by_hand(STORED, kind=1))
    assert [unit.is_converter for unit in at_load_bus.units] == [False, True]
    assert at_load_bus.units[1].p_mw == pytest.approx(-100 * at_load_bus.node_load_pu[1].real)
    assert keys_of(at_load_bus.devices) == [(10, "1")]
    link = ["'V',1,0.5", "30,1,1", "99,2,1"]
    raw = solved_by_hand(STORED, second=lambda s: unit(20, 1, s.real, s.imag, vs=0.96), hidden_mva=40 + 15j, vscdc=link)
    assert read(raw).units[-1] == GeneratingUnit(30, "DC", None, pytest.approx(-40), pytest.approx(-15), True)


def test_a_converter_that_holds_a_voltage_has_its_solved_power():
    network = read(dyr="10 'GENCLS' 1 4.0 0 /\n20 'REGCA1' 1 1 /")
    converter = network.units[1]
    assert converter.q_mvar > 1  # the file stores 0
    assert complex(converter.p_mw, converter.q_mvar) == pytest.approx(-100 * network.node_load_pu[1])


@pytest.mark.parametrize("record", ["20 'GENCLS' 1 0 0", "20 'MINE' 1 3", "20 'REGCA1' 1 1"])
def test_the_detailed_model_gets_no_sentence_about_the_simple_ones(record):
    network = read(dyr=f"10 'GENCLS' 1 4.0 0 /\n10 'TGOV1' 1 1 /\n{record} /", detailed=True)
    assert network.notes == []
    assert not any("TGOV1" in sentence or "GENCLS" in sentence for sentence in network.ignored)
    assert "no generator record" in read(dyr="10 'GENCLS' 1 4.0 0 /", detailed=True).notes[0]


@pytest.mark.parametrize(("model", "is_converter"), [("MINE", False), ("REECB1", True)])
def test_a_wind_unit_with_an_unknown_model_is_a_machine_in_the_detailed_model(model, is_converter):
    raw = raw_text(gen=[SECTIONS["gen"][0], f"20,'1',100,0,99,-99,1.0,0,300,0,0.2,0,0,1,1,100,999,0{',0' * 8},1"])
    dyr = f"10 'GENCLS' 1 4.0 0 /\n20 '{model}' 1 3 /"
    assert read(raw, dyr).units[1].is_converter
    assert read(raw, dyr, detailed=True).units[1].is_converter == is_converter


def test_a_simple_model_with_no_dyr_file_gets_no_units():
    read()
    assert load_network("grid.raw").units == []
    assert len(load_network("grid.raw", detailed=True).units) == 2
