"""GGOV1: the lowest of three demands moves the fuel valve: for speed (a PID), for acceleration, and for load.

An integrator whose demand is not chosen follows the one that is. Per unit is on the turbine's rating, Trate.
"""

from math import inf

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import Governor, MachineSignals
from idroop_rt.models.device import parameter
from idroop_rt.models.signals import Signal, clip, exp, minimum

_ROUNDING = 1e-9
_LAST_DEMAND_S = 0.01
"""The published diagram uses the demand of the program's last step. Here that is a lag of this length."""


class GGOV1(Governor):
    """The general governor, mostly for gas turbines and engines."""

    Rselect: float = parameter(
        "flag", "the droop's signal: 1 power, 0 none, -1 the valve, -2 the demand", choices=(1, 0, -1, -2)
    )
    Flag: float = parameter("flag", "1 if the fuel flow follows the speed", choices=(0, 1))
    R: float = parameter("pu", "droop")
    Tpelec: float = parameter("s", "lag of the power's sensor")
    maxerr: float = parameter("pu", "upper limit of the speed error")
    minerr: float = parameter("pu", "lower limit of the speed error")
    Kpgov: float = parameter("pu", "proportional gain")
    Kigov: float = parameter("1/s", "integral gain")
    Kdgov: float = parameter("s", "derivative gain", default=0.0)
    Tdgov: float = parameter("s", "lag of the derivative", default=0.0)
    Vmax: float = parameter("pu", "upper limit of the valve")
    Vmin: float = parameter("pu", "lower limit of the valve")
    Tact: float = parameter("s", "time constant of the actuator", positive=True)
    Kturb: float = parameter("pu", "gain of the turbine", positive=True)
    Wfnl: float = parameter("pu", "fuel flow at no load")
    Tb: float = parameter("s", "lag of the turbine")
    Tc: float = parameter("s", "lead of the turbine", default=0.0)
    Teng: float = parameter("s", "dead time of an engine, as a Padé filter of second order", default=0.0)
    Tfload: float = parameter("s", "lag of the load limiter")
    Kpload: float = parameter("pu", "proportional gain of the load limiter")
    Kiload: float = parameter("1/s", "integral gain of the load limiter; with both gains 0 it is off")
    Ldref: float = parameter("pu", "load limit")
    Dm: float = parameter("pu", "damping; if negative, the exponent of the speed in the load limiter", default=0.0)
    Ropen: float = parameter("pu/s", "fastest opening of the valve")
    Rclose: float = parameter("pu/s", "fastest closing of the valve, a negative number")
    Kimw: float = parameter("1/s", "gain of the slow power controller", default=0.0)
    Aset: float = parameter("pu/s", "acceleration limit")
    Ka: float = parameter("pu", "gain of the acceleration limiter; 0 turns it off")
    Ta: float = parameter("s", "lag of the acceleration limiter")
    Trate: float = parameter("MW", "rating of the turbine; 0 for the machine's", default=0.0)
    db: float = parameter("pu", "half-width of the deadband", default=0.0)
    Tsa: float = parameter("s", "lead of the temperature's sensor")
    Tsb: float = parameter("s", "lag of the temperature's sensor")
    Rup: float = parameter("pu/s", "not used", default=0.0)
    Rdown: float = parameter("pu/s", "not used", default=0.0)

    def torque(self, blocks: Blocks, machine: MachineSignals) -> Signal:
        base, slip = self._base(machine.rating_mva), machine.slip
        rest = machine.electrical_torque.rest / base / self.Kturb + self.Wfnl
        valve, last_demand = blocks.state("valve_pu", rest), blocks.state("last_demand_pu", rest)
        fuel = valve * (1 + slip) if self.Flag else valve
        power = blocks.lag("sensed_power_pu", machine.power / base, self.Tpelec)
        error = self._speed_error(blocks, slip, power, {1: power, -1: valve, -2: last_demand}.get(int(self.Rselect)))
        integral = blocks.state("speed_integral_pu", rest) if self.Kigov else rest
        for_speed = integral + self.Kpgov * error + blocks.washout("error_filter_pu", error, self.Kdgov, self.Tdgov)
        demand = for_speed
        if self.Ka:
            room = self.Aset - blocks.washout("slip_filter_pu", slip, 1.0, self.Ta)
            demand = minimum(demand, last_demand + self.Ka * _LAST_DEMAND_S * room)
        demand = self._within_limits(blocks, demand, fuel, slip)
        if self.Kigov and self.Kpgov:
            blocks.derivative("speed_integral_pu", (demand - integral) * (self.Kigov / self.Kpgov))
        elif self.Kigov:
            blocks.derivative("speed_integral_pu", self.Kigov * error + (demand - for_speed) / self.Tact)
        blocks.derivative("last_demand_pu", (demand - last_demand) / _LAST_DEMAND_S)
        rate = blocks.limit("valve_rate_pu_per_s", (demand - valve) / self.Tact, self.Rclose, self.Ropen)
        blocks.derivative("valve_pu", rate)
        half_s, square_s2 = self.Teng / 2, self.Teng**2 / 12
        burnt = blocks.filter("engine", fuel - self.Wfnl, (1, -half_s, square_s2), (1, half_s, square_s2))
        return (blocks.lead_lag("turbine_pu", self.Kturb * burnt, self.Tc, self.Tb) - max(self.Dm, 0.0) * slip) * base

    def _within_limits(self, blocks: Blocks, demand: Signal, fuel: Signal, slip: Signal) -> Signal:
        if not (self.Kpload or self.Kiload):
            return blocks.limit("demand_pu", demand, self.Vmin, self.Vmax)
        most = self.Ldref / self.Kturb + self.Wfnl
        if fuel.rest > most + _ROUNDING:
            blocks.notes.append("it starts above its load limit, Ldref, so the limit is moved to that power")
        heat = fuel * exp(self.Dm * (slip - slip * slip / 2)) if self.Dm < 0 else fuel  # times ω to the power Dm
        heat = blocks.lag("temperature_pu", blocks.lead_lag("shield_pu", heat, self.Tsa, self.Tsb), self.Tfload)
        room = max(most, fuel.rest) - heat
        # With no proportional gain, the integral itself must stand above the demand.
        rest = fuel.rest + (0.0 if self.Kpload else self.Kiload * self.Tact * room.rest)
        integral = blocks.state("load_integral_pu", rest) if self.Kiload else rest
        demand = minimum(demand, integral + self.Kpload * room)
        demand = blocks.limit("demand_pu", demand, self.Vmin, min(self.Vmax, 1.0))
        if self.Kiload and self.Kpload:
            blocks.derivative("load_integral_pu", (demand - integral) * (self.Kiload / self.Kpload))
        elif self.Kiload:
            blocks.derivative("load_integral_pu", self.Kiload * room + (demand - integral) / self.Tact)
        return demand

    def _speed_error(self, blocks: Blocks, slip: Signal, power: Signal, feedback: Signal | None) -> Signal:
        error = -slip if feedback is None else self.R * (feedback.rest - feedback) - slip
        if self.Kimw:
            error += blocks.state("power_integral_pu", 0.0, -1.1 * self.R, 1.1 * self.R)
            blocks.derivative("power_integral_pu", self.Kimw * (power.rest - power))
        outside_band = error - clip(error, -self.db, self.db) if self.db else error
        return blocks.limit("speed_error_pu", outside_band, self.minerr, self.maxerr)

    def _base(self, rating_mva: float) -> float:
        return self.Trate / rating_mva if self.Trate > 0 else 1.0

    def gain_pu(self, rating_mva: float) -> float:
        """Before the slow power controller acts, and without the part that Flag adds, which depends on the load."""
        error_per_valve = 0.0 if self.Kigov else 1 / self.Kpgov if self.Kpgov else inf
        damping = max(self.Dm, 0.0)
        if self.Rselect == 1 and error_per_valve < inf:  # the damping is then inside the droop's loop
            droop = error_per_valve + self.R * self.Kturb
            gain = (self.Kturb + damping * error_per_valve) / droop if droop else inf
        else:
            droop = error_per_valve + (self.R if self.Rselect else 0.0)
            gain = self.Kturb / droop + damping if droop else inf
        return self._base(rating_mva) * gain

    def max_power_pu(self, rating_mva: float) -> float:
        most = self.Kturb * (self.Vmax - self.Wfnl)
        if self.Kpload or self.Kiload:
            most = min(most, self.Kturb * (1 - self.Wfnl), self.Ldref)
        return self._base(rating_mva) * most
