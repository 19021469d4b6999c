"""The dynamic data that comes with ``case39``."""

from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from idroop_rt.network.loading import load_network
from support import require


def test_only_the_detailed_model_gets_it():
    simple, detailed = load_network("case39"), load_network("case39", detailed=True)
    assert (simple.units, simple.devices, simple.notes) == ([], [], [])
    assert "ieee39.dyr" in detailed.notes[0]
    for name in ("machine_h_s", "machine_rating_mva", "machine_xd_pu", "machine_power_pu"):
        np.testing.assert_array_equal(getattr(detailed, name), getattr(simple, name))
    controlled = {(model, bus) for model in ("GENROU", "IEEET1", "TGOV1") for bus in range(30, 39)}
    assert {(device.model, device.bus) for device in detailed.devices} == {*controlled, ("GENROU", 39)}


def test_it_agrees_with_the_simple_models_and_leaves_headroom():
    network = load_network("case39", detailed=True)
    rating_mva, p_mw = np.array([(unit.rating_mva, unit.p_mw) for unit in network.units]).T
    machines = np.array([device.values for device in network.devices if device.model == "GENROU"])
    np.testing.assert_allclose(machines[:, 4] * rating_mva / 100, network.machine_h_s, rtol=2e-4)
    # The source has two such machines in parallel at bus 34.
    in_parallel = np.where(np.array(network.machine_buses) == 34, 2, 1)
    np.testing.assert_allclose(machines[:, 8] * 100 / rating_mva, network.machine_xd_pu / in_parallel)
    headroom_mw = (rating_mva - p_mw)[:9]  # VMAX is 1
    assert headroom_mw.min() > 20
    assert (headroom_mw.sum() - headroom_mw > p_mw[:9]).all()


def in_andes(tripped=None):
    require(find_spec("andes"), "the dev extra")
    import andes
    from pandapower.converter.matpower import to_mpc
    from pandapower.networks import case39

    case = to_mpc(case39(), init="flat")["mpc"]
    system = andes.System(default_config=True, no_output=True, no_undill=True)
    system.prepare(quick=True, incremental=True, nomp=True)
    andes.io.matpower.mpc2system(case, system)
    rating_mva = {unit.bus: unit.rating_mva for unit in load_network("case39", detailed=True).units}
    for sources in (system.PV, system.Slack):
        sources.Sn.v, sources.subidx.v = [rating_mva[bus] for bus in sources.bus.v], [1] * sources.n
    andes.io.psse.read_add(system, "ieee39.dyr")
    if tripped:
        machine = system.GENROU.idx.v[system.GENROU.bus.v.index(tripped)]
        system.add("Toggle", {"model": "SynGen", "dev": machine, "t": 1.0})
    system.setup()
    assert system.PFlow.run()
    system.TDS.config.update({"tf": 40.0, "no_tqdm": 1, "criteria": 0})
    return system


@pytest.fixture
def records_without_comments():
    lines = (files("idroop_adapters.pandapower") / "ieee39.dyr").read_text().splitlines()
    Path("ieee39.dyr").write_text("".join(f"{line}\n" for line in lines if line and not line.startswith("@!")))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("records_without_comments")
def test_andes_finds_it_at_rest_and_damped():
    system = in_andes()
    system.EIG.run()
    assert system.TDS.test_ok
    modes = system.EIG.mu[np.abs(system.EIG.mu) > 1e-6]  # the common angle is free
    assert (-modes.real / np.abs(modes)).min() > 0.045


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("records_without_comments")
@pytest.mark.parametrize("bus", range(30, 39))
def test_andes_keeps_it_in_step_after_a_trip(bus):
    system = in_andes(bus)
    assert system.TDS.run()
    others = system.GENROU.omega.a[np.array(system.GENROU.bus.v) != bus]
    deviation_hz = 60 * (system.dae.ts.x[-1, others] - 1)
    assert np.ptp(deviation_hz) < 1e-3
    assert -0.4 < deviation_hz.mean() < 0
