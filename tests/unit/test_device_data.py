"""How the detailed model's devices are gathered from a .dyr file and the scenario."""

from pathlib import Path

import pytest

from idroop_rt import InputError, load_scenario
from idroop_rt.plan.build import make_plan
from support.detailed import case_files, detailed

RAW, DYR = case_files("kundur")
UNKNOWN_EXCITER = "1 'EXPIC1' 1 0 3 1 /\n"


def plan_of(case="kundur", **options):
    return make_plan(load_scenario(detailed(case, **options)))


def devices(plan, bus):
    return next(unit.devices for unit in plan.system.equations.units if unit.data.bus == bus)


def with_dyr(more="", without=()):
    """Kundur's files, less the records that begin with these words."""
    records = [f"{record.strip()} /\n" for record in DYR.read_text().split("/") if record.strip()]
    kept = [record for record in records if " ".join(record.replace(" '", "'").split()[:1]) not in without]
    Path("case.dyr").write_text("".join(kept) + more)
    return RAW, Path("case.dyr").absolute()


def test_an_unknown_model_is_refused_by_name_unless_it_is_held():
    files = with_dyr(UNKNOWN_EXCITER + "8 'IEELBL' 1 1 /\n", without=["1'EXDC2'"])
    with pytest.raises(InputError, match=r'not known: EXPIC1 at bus 1; IEELBL at bus 8.*unknown_models = "hold"'):
        plan_of(files)
    plan = plan_of(files, grid={"unknown_models": "hold"})
    assert set(devices(plan, 1)) == {"machine", "governor"}
    assert any("hold their outputs constant: EXPIC1 at bus 1; IEELBL at bus 8" in note for note in plan.notes)


def test_one_unknown_model_can_be_taken_out():
    files = with_dyr(UNKNOWN_EXCITER, without=["1'EXDC2'"])
    assert "exciter" not in devices(plan_of(files, device=[{"buses": "all", "model": "expic1", "enabled": False}]), 1)


def test_an_unknown_machine_is_never_held_but_can_be_replaced():
    files = with_dyr("1 'GENQEC' 1 1 2 3 /\n", without=["1'GENROU'"])
    with pytest.raises(InputError, match=r"case.dyr, line \d+: the machine model GENQEC is not known"):
        plan_of(files, grid={"unknown_models": "hold"})
    plan = plan_of(files, device=[{"buses": [1], "model": "GENCLS", "params": {"H": 3.0}}])
    assert devices(plan, 1)["machine"].H == 3
    assert any("its exciter has no effect" in note for note in plan.notes)


def test_an_entry_changes_only_the_parameters_that_it_gives():
    plan = plan_of(device=[{"buses": [2], "model": "tgov1", "params": {"r": 0.04}}])
    assert (devices(plan, 2)["governor"].R, devices(plan, 2)["governor"].T3, devices(plan, 1)["governor"].R) == (
        0.04,
        7,
        0.05,
    )


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"model": "TGOV"}, "unknown model 'TGOV'; did you mean 'TGOV1'"),
        ({"model": "TGOV1", "params": {"VMAXX": 1}}, "TGOV1 1 '1': it has no parameter vmaxx; did you mean 'VMAX'"),
        ({"model": "TGOV1", "params": {"R": 0}}, "R must be positive, not 0"),
        ({"model": "TGOV1", "params": {"T1": -1}}, "T1 is a time, so it cannot be -1"),
        ({"model": "TGOV1", "params": {"R": "5 %"}}, "R must be a number"),
        ({"model": "TGOV1", "params": {"VMIN": 50}}, "TGOV1 1 '1': the lower limit of valve_pu, 50, is above"),
        ({"model": "GAST", "params": {"R": 0.05}}, "it needs a value for T1, T2, T3, AT, KT, VMAX, VMIN"),
        ({"model": "TGOV1", "unit": 2}, "has a unit '2'; choose from 1"),
        ({"model": "TGOV1", "buses": [8]}, "bus 8 has no machine"),
    ],
)
def test_a_wrong_entry_is_named(entry, message):
    with pytest.raises(InputError, match=message):
        plan_of(device=[{"buses": [1], **entry}])


def test_a_wrong_record_is_named_with_its_line():
    with pytest.raises(InputError, match=r"case.dyr, line \d+: TGOV1 1 '1': it has 3 values, and should have 7: R, T1"):
        plan_of(with_dyr("1 'TGOV1' 1 0.05 0.5 1 /\n", without=["1'TGOV1'"]))
    with pytest.raises(InputError, match="unit 1 '1' has two governors, TGOV1 and GAST"):
        plan_of(with_dyr("1 'GAST' 1 0.05 0.4 0.1 3 1 2 1 0 0 /\n"))


def test_a_state_outside_its_limit_is_reported():
    plan = plan_of(device=[{"buses": [2, 3], "model": "TGOV1", "params": {"VMAX": 0.5}}])
    (note,) = [note for note in plan.notes if "outside its limit" in note]
    assert note.startswith(f"TGOV1 2 '1': valve_pu starts at {700 / 900:.5g}, outside its limit of 0.5")
    assert note.endswith("The same goes for unit 3 '1'.")


def test_h_s_means_the_same_energy_as_in_the_simpler_models():
    """case39's simple data is on 100 MVA, and its detailed data on each machine's own rating."""
    for entry, energy_mw_s in (({"h_s": 20.0}, 2000), ({"h_s": 4.0, "rating_mva": 1200.0}, 4800)):
        plan = plan_of("case39", machine=[{"buses": [32], **entry}])
        unit = next(unit for unit in plan.system.equations.units if unit.data.bus == 32)
        assert unit.machine.H * unit.rating_mva == pytest.approx(energy_mw_s)
    assert unit.rating_mva == 1200


def test_a_network_with_no_data_says_what_it_needs():
    with pytest.raises(InputError, match="bus 1 has no rating"):
        plan_of("case14")
    with pytest.raises(InputError, match="unit 1 '1' has no machine model"):
        plan_of("case14", machine=[{"buses": "generators", "rating_mva": 300.0}])
    with pytest.raises(InputError, match=r"GENCLS 1 '1': it has no transient reactance; add xd_pu"):
        plan_of("case14", machine=[{"buses": "generators", "rating_mva": 300.0, "h_s": 5.0}])
    plan = plan_of("case14", machine=[{"buses": "generators", "rating_mva": 300.0, "h_s": 5.0, "xd_pu": 0.3}])
    assert plan.system.equations.units[0].admittance_pu == pytest.approx(3 / 0.3j)
    assert any("No machine has a governor" in note for note in plan.notes)


@pytest.mark.parametrize("model", ["ac", "detailed"])
def test_a_dyr_file_on_another_network_is_on_the_ratings_that_the_scenario_gives(model):
    Path("case.dyr").write_text(
        "".join(f"{bus} 'GENSAL' 1 5 .05 .1 4 0 1 .7 .3 .2 .1 0 0 /\n" for bus in range(30, 40))
    )
    grid = {"model": model, "dyr_file": "case.dyr"}
    network = plan_of("case39", grid=grid, machine=[{"buses": "generators", "rating_mva": 1000.0}]).network
    assert network.machine_h_s @ network.machine_rating_mva == pytest.approx(40_000)
    assert network.machine_xd_pu == pytest.approx([0.03] * 10)


def test_the_keys_of_the_simpler_models_are_said_to_have_no_effect():
    notes = plan_of(grid={"governor_r": 2.0, "damping": 0.0}).notes
    assert any("no effect: grid.damping, grid.governor_r" in note for note in notes)


def test_generators_at_a_reactive_limit():
    """IEEE 14's file stores bus 6 at 0.99871 per unit, at its limit, and gives it a VS of 1.03."""

    def start(**grid):
        plan = plan_of("ieee14", grid=grid)
        return abs(plan.network.node_voltage_pu[plan.network.node(6)]), " ".join(plan.notes)

    voltage_pu, notes = start()
    assert voltage_pu == pytest.approx(1.03)
    assert 'set grid.reactive_limits = "stored"' in notes
    assert start(reactive_limits="stored")[0] == pytest.approx(0.99871, abs=1e-4)
    assert start(model="ac")[0] == pytest.approx(0.99871, abs=1e-4)
    assert start(model="ac", reactive_limits="ignore")[0] == pytest.approx(1.03)


def test_a_generator_that_its_vs_would_overload_starts_at_its_limit():
    raw, dyr = case_files("ieee14")
    Path("case.raw").write_text(
        raw.read_text().replace("-6.000,1.03000,     0,   100.000", "-6.000,1.03000,     0,    32.000", 1)
    )
    plan = plan_of((Path("case.raw").absolute(), dyr))
    assert abs(plan.network.node_voltage_pu[plan.network.node(6)]) == pytest.approx(0.99871, abs=1e-4)
    assert any("would overload a machine" in note for note in plan.notes)


def test_the_reactance_that_is_shown_is_the_one_that_is_used():
    network = plan_of(machine=[{"buses": [1], "rating_mva": 1800.0}]).network
    assert network.machine_xd_pu[:2] * network.machine_rating_mva[:2] / 100 == pytest.approx([0.3, 0.3])


def test_h_s_on_another_rating_than_the_machines_own_gets_a_note():
    assert any(
        "So H is 0.4 s on 1000 MVA at bus 30" in note
        for note in plan_of("case39", machine=[{"buses": [30], "h_s": 4.0}]).notes
    )


def test_a_load_entry_at_a_bus_with_no_load_gets_a_note():
    notes = plan_of(load=[{"buses": [5, 7], "power_percent": 50.0}]).notes
    assert "load[0] has no effect at bus 5, where the power flow has no load." in notes


def test_a_trip_says_that_the_converters_of_its_bus_stay():
    raw, dyr = case_files("npcc")
    others = [
        record
        for record in dyr.read_text().split("/")
        if record.split() and (record.split()[0], record.split()[2]) != ("23", "2")
    ]
    Path("case.dyr").write_text("/\n".join([*others, "23 'REGCA1' 2 0 ", ""]))
    trip = {"kind": "generator_trip", "at_s": 1.0, "bus": 23}
    case = detailed((raw, Path("case.dyr").absolute()), trip)
    assert any(
        "takes only its machines; its converter plants go on" in note for note in make_plan(load_scenario(case)).notes
    )
    with pytest.raises(InputError, match="unit 23 '2' is a converter plant"):
        make_plan(load_scenario(case | {"event": [trip | {"unit": 2}]}))
