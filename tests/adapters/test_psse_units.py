"""The machines, converters and dynamic records of a PSS/E case."""

import numpy as np
import pytest

import idroop_rt
from idroop_rt import InputError
from idroop_rt.extension import DeviceRecord, GeneratingUnit
from idroop_rt.network.loading import load_network
from idroop_rt.plan.machines import gather_machines
from support import cli
from support.psse import DYR, SECTIONS, STORED, raw_text, read, solved_by_hand, unit


def test_machines_on_one_bus_are_merged_and_idle_ones_left_out():
    more = {"gen": ["20,'G2',20,0,99,-99,1.0,0,100,0,0.2", "20,'3',50,0,99,-99,1.0,0,900,0,0.2,0,0,1,0"]}
    network = read(raw_text(more=more), DYR + "20 'GENSAL' G2 5 0.05 0.1 2.0 0 1 0.6 0.5 0.2 0.1 0 0 /")
    assert network.machine_rating_mva[1] == 400
    assert network.machine_h_s[1] == pytest.approx((6 * 300 + 2 * 100) / 400)
    assert network.machine_xd_pu[1] == pytest.approx(1 / (3 / 0.3 + 1 / 0.5))
    assert network.machine_power_pu[1].real == pytest.approx(1.2)
    assert "20 '3'" in " ".join(network.ignored)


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
