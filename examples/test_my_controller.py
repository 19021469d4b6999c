"""Tests of your own controller, with the ``idroop_run`` fixture that comes with idroop-rt.

Usage: pytest examples/test_my_controller.py
"""

import pytest

from idroop_rt import Controller


class MyDroop(Controller):
    def __init__(self, mw_per_hz: float = 40.0) -> None:
        self.mw_per_hz = mw_per_hz

    def update(self, t_s: float, f_hz: float) -> float:
        return self.mw_per_hz * (self.site.f_nominal_hz - f_hz)


def test_it_holds_the_frequency_up(idroop_run):
    result = idroop_run("ieee39-idroop", MyDroop, params={"mw_per_hz": 60.0})
    assert result.summary["nadir_hz"] > 59.96
    assert result.summary["peak_p_mw"] < 3.0


@pytest.mark.parametrize("delay_s", [0.0, 0.02])
def test_it_takes_its_share_among_other_controllers(idroop_run, delay_s):
    result = idroop_run("ieee39-idroop", MyDroop, buses=[30, 31], overrides={"inverter.delay_s": delay_s})
    last = result.trace().iloc[-1]
    assert last["p_mw_30"] == pytest.approx(40.0 * (60.0 - last["f_hz_30"]), rel=0.02)
