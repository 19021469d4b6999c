"""A .dyr file with networks that are not PSS/E's, against hand calculations."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

from idroop_rt import InputError
from idroop_rt.network.loading import load_network, save_net

# Bus, P, Q, Vg, mBase and status. The second row at bus 2 is out of service, and bus 3 is a PQ bus.
GEN = [(1, 70, 0, 1.02, 200, 1), (2, 50, 4, 1.01, 300, 1), (2, 9, 0, 1.01, 50, 0), (2, 30, 6, 1.01, 150, 1)]
GEN += [(3, 10, 2, 1.0, 20, 1)]


def genrou(bus, unit_id, h_s, xd_pu):
    return f"{bus} 'GENROU' {unit_id} 7 0.03 0.4 0.05 {h_s} 0 1.8 1.7 {xd_pu} 0.55 0.25 0.2 0 0 /\n"


FIRST, SECOND, THIRD = genrou(1, 1, 4, 0.26), genrou(2, 1, 6, 0.3), genrou(2, 3, 3, 0.45)
DYR = FIRST + SECOND + THIRD + "1 'TGOV1' 1 0.05 0.5 1 0 2 7 0 /\n"


def matpower(gen=GEN, load_mw=160, more=""):
    rows = "; ".join(f"{bus} {p} {q} 200 -200 {v} {base} {on} 200 0" for bus, p, q, v, base, on in gen)
    tail = "0 0 1 1 0 230 1 1.1 0.9"
    Path("net.m").write_text(
        f"mpc.baseMVA = 100;\nmpc.bus = [1 3 0 0 {tail}; 2 2 0 0 {tail}; 3 1 {load_mw} 30 {tail}];\n"
        f"mpc.gen = [{rows}];\nmpc.branch = [1 3 0 0.1 0 0 0 0 0 0 1; 2 3 0 0.08 0 0 0 0 0 0 1];\n{more}"
    )
    return "net.m"


def with_dyr(network, dyr=DYR, **keys):
    Path("net.dyr").write_text(dyr)
    return load_network(str(network), 60.0, "net.dyr", **keys)


def listed(network):
    return [(unit.bus, unit.id, unit.rating_mva, round(unit.p_mw, 6), unit.is_converter) for unit in network.units]


def net_injection_pu(network):
    injection = -network.node_load_pu
    injection[[network.node(bus) for bus in network.machine_buses]] += network.machine_power_pu
    return injection


@pytest.fixture
def net():
    """As the MATPOWER case, with buses 0 to 2 named 1 to 3."""
    net = pp.create_empty_network(f_hz=60)
    for name in (1, 2, 3):
        pp.create_bus(net, 230, name=name)
    pp.create_gen(net, 0, 70, 1.02, sn_mva=200, slack=True)
    pp.create_sgen(net, 2, 20, 4, sn_mva=20, scaling=0.5)
    for p_mw, sn_mva, in_service in ((50, 300, True), (9, 50, False), (30, 150, True)):
        pp.create_gen(net, 1, p_mw, 1.01, sn_mva=sn_mva, in_service=in_service)
    pp.create_load(net, 2, 160, 30)
    for bus, x_pu in ((0, 0.1), (1, 0.08)):
        pp.create_impedance(net, bus, 2, 0, x_pu, 100)
    return net


@pytest.mark.parametrize("detailed", [False, True])
@pytest.mark.parametrize("kind", ["m", "json", "object"])
def test_each_kind_of_network_gives_the_same_machines(net, kind, detailed):
    pp.to_json(net, "net.json")
    name = save_net(net, None) if kind == "object" else matpower() if kind == "m" else "net.json"
    assert load_network(str(name)).units == []
    network = with_dyr(name, detailed=detailed)
    assert listed(network) == [
        (1, "1", 200, 70, False),
        (2, "1", 300, 50, False),
        (2, "3", 150, 30, False),
        (3, "1", 20, 10, True),
    ]
    np.testing.assert_allclose(network.machine_h_s, [4, (6 * 300 + 3 * 150) / 450])
    np.testing.assert_allclose(network.machine_rating_mva, [200, 450])
    np.testing.assert_allclose(network.machine_xd_pu, [0.26 / 2, 1 / (3 / 0.3 + 1.5 / 0.45)])
    assert [device.origin for device in network.devices] == [f"net.dyr, line {line}" for line in (1, 2, 3, 4)]
    assert "200 MVA for 1 '1', 300 MVA for 2 '1', 150 MVA for 2 '3'" in " ".join(network.notes)
    assert any("TGOV1" in sentence for sentence in network.ignored) != detailed


def test_an_edited_file_is_read_again():
    assert [with_dyr(matpower(), genrou(1, 1, h_s, 0.3)).machine_h_s[0] for h_s in (4, 5)] == [4, 5]


def test_the_data_is_on_the_ratings_that_the_scenario_gives():
    name = matpower([(*row[:4], 100, row[5]) for row in GEN])  # mBase = baseMVA is MATPOWER's default
    unrated = with_dyr(name)
    assert [unit.rating_mva for unit in unrated.units] == [None] * 4
    assert np.isnan([unrated.machine_rating_mva, unrated.machine_xd_pu]).all()
    assert "the network gives no rating" in " ".join(unrated.notes)
    network = with_dyr(name, ratings_mva=((1, 500.0), (2, 400.0)))
    assert [unit.rating_mva for unit in network.units] == [500, 200, 200, None]
    np.testing.assert_allclose([network.machine_h_s, unrated.machine_h_s], [[4, 4.5]] * 2)
    np.testing.assert_allclose(network.machine_xd_pu, [0.26 / 5, 1 / (2 / 0.3 + 2 / 0.45)])


def test_a_given_rating_is_shared_as_the_network_shares_its_own():
    assert [unit.rating_mva for unit in with_dyr(matpower(), ratings_mva=((2, 900.0),)).units[1:3]] == [600, 300]
    name = matpower([*GEN[:3], (2, 30, 6, 1.01, 100, 1)])
    assert [unit.rating_mva for unit in with_dyr(name, ratings_mva=((2, 900.0),)).units[1:3]] == [300, 600]
    with pytest.raises(InputError, match="must be above the 300 MVA"):
        with_dyr(name, ratings_mva=((2, 250.0),))


@pytest.mark.parametrize(
    ("dyr", "reason"),
    [
        (genrou(7, 1, 4, 0.3), r"net\.dyr: it fits no unit of net\.m: the file has machines 7 '1'"),
        ("Line 'Toggle' Line_1 2 /", "the file has no machines"),
        (FIRST + SECOND + genrou(2, "G2", 3, 0.3), "machine 2 'G2', which net.m does not have.*no record for 2 '3'"),
        (FIRST + FIRST, "two generator models"),
        ("1 'GENROU' 1 7 /", "should have 14 numbers"),
        ("".join(f"{unit} 1 /\n" for unit in ("1 REGCA1 1", "2 REGCA1 1", "2 REGCA1 3")), "every generator is a conv"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(dyr, reason):
    with pytest.raises(InputError, match=reason):
        with_dyr(matpower(), dyr)


def test_the_records_of_a_machine_out_of_service_are_left_out_with_a_note():
    network = with_dyr(matpower(), DYR + genrou(2, 2, 9, 0.3) + "2 'SEXS' 2 1 /")
    assert len(network.devices) == 4
    assert network.machine_h_s[1] == pytest.approx(5)
    assert "their records are left out: 2 '2'" in " ".join(network.notes)


def test_a_unit_with_no_record_leaves_its_bus_without_inertia():
    network = with_dyr(matpower(), FIRST + SECOND)
    assert np.isnan(network.machine_h_s).tolist() == [False, True]
    assert "No inertia for machine 2 '3'" in " ".join(network.notes)


@pytest.mark.parametrize(
    ("dyr", "keys", "machines_mw"),
    [
        (FIRST + SECOND + "2 'REGCA1' 3 1 /", {}, {1: 70, 2: 50}),
        (FIRST, {"units_without_dyr": "converters"}, {1: 70}),
        (SECOND + THIRD + "1 'REGCA1' 1 1 /", {}, {2: 80}),
        (DYR + genrou(3, 1, 2, 0.3), {}, {1: 70, 2: 80, 3: 10}),
    ],
    ids=["one of a bus", "a whole bus", "the slack", "a fixed injection"],
)
def test_a_record_changes_the_kind_of_a_unit_and_not_the_power_flow(dyr, keys, machines_mw):
    name = matpower([(1, 0, *GEN[0][2:]), *GEN[1:]])  # the slack's stored power is wrong
    network = with_dyr(name, dyr, **keys)
    assert dict(zip(network.machine_buses, 100 * network.machine_power_pu.real, strict=True)) == pytest.approx(
        machines_mw
    )
    np.testing.assert_allclose(net_injection_pu(network), net_injection_pu(load_network(name)), atol=1e-12)
    converters_mva = sum(complex(unit.p_mw, unit.q_mvar) for unit in network.units if unit.is_converter)
    assert 100 * network.node_load_pu.sum() + converters_mva == pytest.approx(160 + 30j, abs=1e-5)
    assert np.isfinite([network.machine_h_s, network.machine_rating_mva, network.machine_xd_pu]).all()


def test_a_converter_needs_no_ac_power_flow():
    network = with_dyr(matpower(load_mw=9000), FIRST, units_without_dyr="converters")
    assert network.no_power_flow
    np.testing.assert_allclose(network.machine_power_pu, [(9000 - 90) / 100])


def test_a_record_may_start_with_the_name_of_a_bus(net):
    net.bus["name"] = ["North, 1", "South", "Town"]
    network = with_dyr(save_net(net, None), genrou("'North, 1'", 1, 4, 0.26))
    assert (network.devices[0].bus, network.machine_h_s[0]) == ("North, 1", 4)


def test_units_on_buses_that_a_switch_joins_keep_their_own_bus(net):
    pp.create_switch(net, 1, pp.create_bus(net, 230, name=4), "b")
    net.gen.loc[3, "bus"] = 3
    network = with_dyr(save_net(net, None), FIRST + SECOND + genrou(4, 1, 3, 0.45))
    assert network.machine_buses == [1, 2]
    np.testing.assert_allclose(network.machine_h_s, [4, 5])


@pytest.mark.parametrize(
    ("add", "expected"),
    [
        (lambda net: pp.create_storage(net, 2, 5, 100), {(3, "2"): -5}),
        (lambda net: pp.create_dcline(net, 0, 2, 20, 0, 1, 1.02, 1.0), {(1, "DC"): -20, (3, "DC"): 19}),
        (lambda net: pp.create_svc(net, 2, 100, -300, 1.0, 140), {(3, "FACTS"): 0}),
    ],
    ids=["storage", "dcline", "svc"],
)
def test_other_fixed_injections_are_converter_units(net, add, expected):
    add(net)
    network = load_network(str(save_net(net, None)), detailed=True)
    converters = [unit for unit in network.units if unit.is_converter]
    assert {(unit.bus, unit.id): unit.p_mw for unit in converters} == pytest.approx({(3, "1"): 10, **expected})
    converters_mva = sum(complex(unit.p_mw, unit.q_mvar) for unit in converters)
    assert 100 * network.node_load_pu.sum() + converters_mva == pytest.approx(160 + 30j, abs=1e-4)


def test_a_matpower_dc_line_is_a_unit_at_each_end():
    link = "mpc.dcline = [1 3 1 20 0 0 0 1 1 0 99 -9 9 -9 9 1 0];"
    assert listed(load_network(matpower(more=link), detailed=True))[-2:] == [
        (1, "DC", None, -20, True),
        (3, "DC", None, 19, True),
    ]


def test_the_further_generators_of_a_named_case_are_machines():
    units = load_network("case24_ieee_rts", detailed=True).units
    assert (len(units), any(unit.is_converter for unit in units)) == (33, False)
    at_first_bus = [(unit.id, unit.p_mw) for unit in units if unit.bus == 1]
    assert at_first_bus == [("1", 10), ("2", 10), ("3", 76), ("4", 76)]  # as in MATPOWER's file


def test_case39_keeps_its_own_data_where_the_file_has_none():
    dyr = genrou(30, 1, 5, 0.3) + "31 'GENCLS' 1 6 0 /"
    network = with_dyr("case39", dyr, detailed=True)
    assert len(network.devices) == 2
    assert "a rating far below the output of machine 30 '1', 31 '1'" in " ".join(network.notes)
    assert "keep the network's own data: 32 '1'" in " ".join(network.notes)
    network = with_dyr("case39", dyr, ratings_mva=((30, 1000.0), (31, 700.0)))
    np.testing.assert_allclose(network.machine_h_s[:3], [5, 6, 35.8])
    np.testing.assert_allclose(network.machine_xd_pu[:3], [0.03, 0.0697, 0.0531])
    assert not any("far below" in note for note in network.notes)


@pytest.mark.parametrize("has_units", [False, True])
def test_a_file_replaces_the_records_of_a_saved_network(has_units):
    saved = with_dyr(matpower())
    with Path("network.npz").open("wb") as file:
        (saved if has_units else replace(saved, units=[], devices=[])).write(file)
    network = with_dyr("network.npz", genrou(1, 1, 7, 0.4))
    assert len(network.devices) == 1
    np.testing.assert_allclose(network.machine_h_s, [7, 5])
    np.testing.assert_allclose(network.machine_xd_pu, [0.2, saved.machine_xd_pu[1]])
    assert not any("TGOV1" in sentence for sentence in network.ignored)
    assert sum("taken to be on" in note for note in network.notes) == 1
