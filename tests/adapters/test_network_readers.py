"""Users' own networks, against pandapower's power flow and MATPOWER's equations."""

import json
import sys
from copy import deepcopy
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from pandapower.converter.pypower import to_ppc
from scipy.io import savemat

import idroop_rt
from idroop_adapters.pandapower import read_net
from idroop_rt import InputError, load_scenario
from idroop_rt.grid.reduction import Reduction
from idroop_rt.network.loading import load_network
from idroop_rt.network.outages import Outages
from idroop_rt.plan.machines import gather_machines, network_with_machines
from support import IEEE39, require, scenario

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

# baseKV = 0, unsorted buses, two units on bus 20, one out of service, and a charged phase shifter.
SMALL = """function mpc = small
% it's a comment; with [marks]
mpc.version = '2';
mpc.baseMVA = 50;
mpc.bus = [
    30 1 90 30 0 5 1 1 0 0 1 1.1 0.9;
    10 3  0  0 0 0 1 1 0 0 1 1.1 0.9;
    20 2 10  0 0 0 1 1 0 0 1 1.1 0.9;
];
mpc.gen = [
    10  0 0 Inf -Inf 1.02  50 1 200 0;
    20 99 0  99  -99 1.01 500 0 200 0;
    20 30 0  99  -99 1.01  40 1 200 0;
    20 20 0  99  -99 1.01  60 1 200 0;
];
mpc.branch = [
    10 20 0.01 0.1 0.02 0 0 0 0    0 1;
    30 20 0.01 0.2 0.04 0 0 0 0.95 3 1;
    10, 30, 0.02, 0.25, 0, ... continued
        0, 0, 0, 0, 0, 1
    10 30 0.02 0.01 0 0 0 0 0 0 0;
];
mpc.bus_name = {'50% }'; 'b'; 'c'};
"""


@pytest.fixture(autouse=True)
def _own_cache(monkeypatch):
    monkeypatch.setenv("IDROOP_RT_CACHE", "cache")


@cache
def built(name):
    return getattr(pandapower.networks, name)()


def case(name):
    return deepcopy(built(name))


def from_text(text, name="small.m", **keys):
    Path(name).write_text(text)
    return load_network(name, **keys)


def export_ieee39():
    net = case("case39")
    pp.to_json(net, "today.json")
    ppc = to_ppc(net, init="flat")
    tables = {name: ppc[name].real[:, :width].copy() for name, width in (("bus", 13), ("gen", 10), ("branch", 13))}
    for name, columns in (("bus", 1), ("gen", 1), ("branch", 2)):
        tables[name][:, :columns] += 1
    savemat("case.mat", {"mpc": {"baseMVA": 100.0, **tables}})
    rows = {name: ";\n".join(" ".join(map(repr, row)) for row in table.tolist()) for name, table in tables.items()}
    Path("case.m").write_text("mpc.baseMVA = 100;\n" + "".join(f"mpc.{key} = [\n{rows[key]}];\n" for key in rows))
    # As version 2.0 saved it: a base of 1 MVA, rows in the order of text, and the whole net in one string.
    net.sn_mva, net.bus = 1, net.bus.loc[sorted(net.bus.index, key=str)]
    saved = json.loads(pp.to_json(net))
    Path("old.json").write_text(json.dumps({**saved, "_object": json.dumps(saved["_object"])}))
    return net


def test_ieee39_gives_the_same_result_from_every_source():
    net, known = export_ieee39(), load_network("case39")
    rows = "".join(f"{bus},{h_s},100\n" for bus, h_s in zip(known.machine_buses, known.machine_h_s, strict=True))
    Path("machines.csv").write_text("bus,h_s,rating_mva\n" + rows)
    expected = idroop_rt.run(scenario(), out="built-in", in_process=True).summary["nadir_hz"]
    assert expected < 59.98
    for source in ("today.json", Path("old.json"), "case.m", "case.mat", net, "built-in/network.npz"):
        loaded = load_scenario(scenario(), {"grid.network": source, "grid.machine_file": "machines.csv"})
        network = network_with_machines(loaded)
        assert network.machine_buses == list(range(30, 40))
        np.testing.assert_allclose(Reduction(network, Outages()).laplacian, IEEE39["laplacian"], atol=1e-8)
        np.testing.assert_allclose(network.machine_power_pu, known.machine_power_pu, atol=1e-8)
        assert idroop_rt.run(loaded, in_process=True).summary["nadir_hz"] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("name", ["case14", "case24_ieee_rts", "case118", "case300", "example_multivoltage"])
def test_reduced_line_flows_match_the_dc_power_flow(name):
    """Add 7 MW at a bus with no machine and 3 MW at a generator; the slack takes both."""
    net = case(name)
    network = read_net(net)
    label = {i: name if name in network.buses else int(name) for i, name in net.bus.name.items()}
    at_load = next(bus for bus in net.load.bus[::-1] if label[bus] not in network.machine_buses)
    at_gen, slack = net.gen.bus.iloc[0], network.machine_buses.index(label[net.ext_grid.bus.iloc[0]])
    pp.rundcpp(net)
    before_mw = net.res_line.p_from_mw.copy()
    pp.create_sgens(net, [at_load, at_gen], [7.0, 3.0])
    pp.rundcpp(net)

    reduction = Reduction(network, Outages())
    power_pu = reduction.weights([label[at_load], label[at_gen]]).T @ [0.07, 0.03]
    free, machine_angles = np.arange(len(power_pu)) != slack, np.zeros(len(power_pu))
    machine_angles[free] = np.linalg.solve(reduction.laplacian[free][:, free], power_pu[free])
    changes = reduction.angle_changes_rad(network.buses, machine_angles, {label[at_load]: 0.07})
    angle = dict(zip(network.buses, changes, strict=True))

    lines = net.line.drop(net.switch.element[(net.switch.et == "l") & ~net.switch.closed])
    across = np.array([angle[label[a]] - angle[label[b]] for a, b in zip(lines.from_bus, lines.to_bus, strict=True)])
    x_ohm = lines.x_ohm_per_km * lines.length_km / lines.parallel
    expected_mw = (net.res_line.p_from_mw - before_mw)[lines.index]
    assert abs(expected_mw).max() > 1
    np.testing.assert_allclose(across * lines.from_bus.map(net.bus.vn_kv) ** 2 / x_ohm, expected_mw, atol=1e-6)


def test_a_matpower_case_obeys_matpowers_branch_model():
    network = from_text(SMALL)
    assert (network.buses, network.machine_buses) == ([10, 20, 30], [10, 20])
    np.testing.assert_array_equal(network.machine_rating_mva, [np.nan, 100])
    np.testing.assert_allclose(sorted(network.branch_susceptance_pu), [0.5 / 0.25, 0.5 / (0.2 * 0.95), 0.5 / 0.1])
    admittance = np.diag([0, 0, 5j / 50])
    shifter = 0.95 * np.exp(1j * np.radians(3))
    for a, b, z, charging, tap in [
        (0, 1, 0.01 + 0.1j, 0.02, 1),
        (2, 1, 0.01 + 0.2j, 0.04, shifter),
        (0, 2, 0.02 + 0.25j, 0, 1),
    ]:
        own = 1 / z + 0.5j * charging
        admittance[np.ix_([a, b], [a, b])] += [[own / abs(tap) ** 2, -1 / (z * np.conj(tap))], [-1 / (z * tap), own]]
    voltage = network.node_voltage_pu[network.bus_node]
    injected_mva = 50 * voltage * np.conj(admittance @ voltage)
    np.testing.assert_allclose([injected_mva[1].real, injected_mva[2]], [40, -90 - 30j], atol=1e-6)
    assert network.machine_power_pu[1].real == pytest.approx(0.5)
    assert {"1 × gen: out of service", "1 × line: out of service"} <= set(network.ignored)


def test_a_matpower_case_has_the_frequency_that_it_is_given():
    assumed, given = from_text(SMALL), from_text(SMALL, f_nominal_hz=50.0)
    assert (assumed.f_nominal_hz, given.f_nominal_hz, given.notes) == (60, 50, [])
    assert "60 Hz is assumed" in assumed.notes[0]
    np.testing.assert_allclose(given.node_voltage_pu, assumed.node_voltage_pu)


def test_further_units_of_a_built_in_case_belong_to_the_machine():
    network = load_network("case24_ieee_rts")
    assert network.machine_power_pu[0].real == pytest.approx((10 + 10 + 76 + 76) / 100)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.95 3", "0.95", "line 18: .*this row has 10"),
        ("0.95 3", "NaN 3", "row 2 of 'branch'"),
        ("30 20 0.01", "31 20 0.01", "names bus 31"),
        ("30 1 90", "20 1 90", "bus 20 stands twice"),
        ("mpc.gen ", "mpc.gens ", "has no 'gen'"),
        ("mpc.bus_name", "mpc.dcline = [10 20 1 5];\nmpc.bus_name", "'dcline' needs .* 17 columns"),
        ("mpc.bus_name", "mpc.gen(:, 8) = 0;\nmpc.bus_name", "no slack"),
    ],
)
def test_a_matpower_file_is_never_misread(old, new, message):
    with pytest.raises(InputError, match=rf"small\.m.*{message}"):
        from_text(SMALL.replace(old, new))


@cache
def _station():
    net = pp.create_empty_network(f_hz=50, sn_mva=7)
    for index, name in zip([9, 4, 6, 2], ["A", "B", "B2", "spare"], strict=True):
        pp.create_bus(net, 100, name=name, index=index, in_service=name != "spare", geodata=(index, 1))
    pp.create_switch(net, 4, 6, "b")
    pp.create_gen(net, 9, 0, slack=True, sn_mva=300)
    for bus, rating_mva, in_service in [(4, 100, True), (6, 50, True), (6, 999, False), (2, 999, True)]:
        pp.create_gen(net, bus, 10, sn_mva=rating_mva, in_service=in_service)
    for in_service in (True, False):
        pp.create_line_from_parameters(net, 9, 6, 1, 1, 20, 0, 1, in_service=in_service)
    return net


@pytest.fixture
def station():
    return deepcopy(_station())


@pytest.mark.parametrize("form", ["net", "json", "xlsx"])
def test_fused_buses_elements_out_of_service_and_50_hz(station, form):
    source = station if form == "net" else f"station.{form}"
    if form != "net":
        require(form == "json" or find_spec("openpyxl"), "the excel extra")
        (pp.to_json if form == "json" else pp.to_excel)(station, source)
    tables = {
        "grid": {"network": source, "damping": 0.0, "governor_r": 1e9},
        "machine": [{"buses": ["A"], "h_s": 4.0}, {"buses": ["B2"], "h_s": 4.0}],
        "event": [{"kind": "power_step", "at_s": 0.0, "bus": "B2", "p_mw": -9.0}],
        "run": {"duration_s": 10.0},
    }
    network = network_with_machines(load_scenario(tables))
    assert (network.buses, network.machine_buses) == (["B", "B2", "A"], ["B", "A"])
    assert network.machine_rating_mva.tolist() == [150, 300]
    assert network.bus_xy.tolist() == [[4, 1], [6, 1], [9, 1]]
    assert network.ignored == [f"1 × {kind}: out of service" for kind in ("bus", "gen", "line")]
    np.testing.assert_allclose(Reduction(network, Outages()).laplacian, [[5, -5], [-5, 5]])
    # df/dt = f₀·ΔP/(2·H·S); the machines swing about that line by some 10 mHz.
    nadir_hz = idroop_rt.run(tables, in_process=True).summary["nadir_hz"]
    assert nadir_hz == pytest.approx(50 - 10 * 50 * 9 / (2 * 4 * 450), abs=0.02)
    assert station.res_bus.empty


def test_a_net_is_saved_by_its_content(station):
    def saved():
        return load_scenario({"grid": {"network": station}}).grid.network

    first = saved()
    assert saved() == first
    station.line.x_ohm_per_km *= 2
    assert saved() != first


def test_islands_and_a_missing_slack_are_named(station):
    station.line.in_service = False
    with pytest.raises(InputError, match=r"islands: the machines at buses 'B', 'B2' are cut off.*grid\.island_bus"):
        read_net(station)
    station.gen.slack = True
    with pytest.raises(InputError, match="islands: no AC path joins the machines at buses 'B', 'A'"):
        read_net(station)
    kept = gather_machines(load_scenario({"grid": {"network": station, "island_bus": "B2"}}))
    assert kept.buses == ["B", "B2"]
    station.gen.slack = False
    with pytest.raises(InputError, match="no slack in service"):
        read_net(station)


def test_a_network_of_slacks_alone_has_a_power_flow(station):
    station.gen.slack = True
    series_pu = 100 / (1 + 20j)
    np.testing.assert_allclose(read_net(station).branch_admittance_pu, [series_pu * np.array([1, -1, -1, 1])])


def test_an_island_without_a_machine_is_left_out_with_a_note(station):
    pp.create_load(station, pp.create_bus(station, 100, name="far"), 5)
    assert read_net(station).notes == ["left out, as an island with no machine: bus 'far'"]


@pytest.mark.parametrize("form", ["json", "escaped", "xlsx"])
def test_a_file_cannot_have_a_module_imported(station, form, monkeypatch):
    Path("own_control.py").write_text("class Tap: pass")
    monkeypatch.syspath_prepend(Path.cwd())
    own = {"_module": "own_control", "_class": "Tap", "_object": "{}"}
    if form == "xlsx":
        require(find_spec("openpyxl"), "the excel extra")
        station.bus["object"] = json.dumps(own)
        pp.to_excel(station, name := "net.xlsx")
    else:
        saved = json.loads(pp.to_json(station))
        table = json.dumps({"columns": ["object"], "index": [0], "data": [[own]]})
        saved["_object"]["controller"]["_object"] = table.replace("_m", "\\u005fm") if form == "escaped" else table
        Path(name := "net.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="asks to import 'own_control:Tap'"):
        load_network(name)
    assert "own_control" not in sys.modules


@pytest.mark.parametrize("name", ["x.json", "x.xlsx", "x.m", "x.mat", "x.npz"])
@pytest.mark.parametrize("text", ["", "[1, 2]"])
def test_a_file_of_another_kind_is_refused(name, text):
    with pytest.raises(InputError, match=rf"{name}|'excel' extra"):
        from_text(text, name)


def test_a_missing_dyr_file_is_named():
    with pytest.raises(InputError, match=r"cannot read x\.dyr"):
        load_network("case39", dyr_file="x.dyr")
