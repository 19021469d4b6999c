"""The power flow of a PSS/E case, against hand calculations."""

from pathlib import Path

import numpy as np
import pytest

from idroop_adapters.psse import read_raw
from idroop_rt.network.loading import NetworkSource
from support.psse import SECTIONS, STORED, raw_text, read, solved_by_hand, unit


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


def test_a_shift_of_150_degrees_with_flat_stored_angles_only_turns_the_bus_behind_it():
    def behind(shift):
        more = {"bus": ["40,'D',20,1"], "load": ["40,'1',1,1,1,10,2"]}
        return read(raw_text(more=more, transf=["30,40,0", "0.002,0.05", f"1,0,{shift}", "1"])).node_voltage_pu

    np.testing.assert_allclose(behind(150), behind(0) * np.exp(1j * np.radians([0, 0, 0, -150])), atol=1e-9)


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
