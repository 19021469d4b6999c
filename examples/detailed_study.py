"""Does iDroop keep its advantage with real governors, exciters and a PLL? Prints two tables and saves two figures."""

import logging

import matplotlib.pyplot as plt
import pandas as pd

import idroop_rt

R = 6.28  # every law has this droop, so all end at the same frequency
LAWS = {
    "no control": ("constant", {}),
    "droop": ("droop", {"r": R}),
    "virtual inertia": ("virtual_inertia", {"r": R, "mv": 0.15, "filter_s": 0.1}),
    "iDroop": ("idroop", {"r": R, "nu": 0.5, "delta": 0.167}),
    "virtual inertia, paper's gains": ("virtual_inertia", {"r": R, "mv": 0.15, "filter_s": 0.02}),
    "iDroop, paper's gains": ("idroop", {"r": R, "nu": 0.9, "delta": 6.0}),
    "iDroop, tuned in the linear model": ("idroop", {"r": R, "nu": 1.0, "delta": 0.167}),
}
# Each family raises its gain for fast changes through the same values, in per unit for each rad/s.
FAST_GAINS = (0.25, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0, 1.3, 1.7)
FAMILIES = {
    "virtual inertia": lambda gain: ("virtual_inertia", {"r": R, "mv": (gain - 1 / R) * 0.1, "filter_s": 0.1}),
    "iDroop": lambda gain: ("idroop", {"r": R, "nu": gain, "delta": 0.167}),
}
NOISE_LAWS = {
    "no control": ("constant", {}),
    "droop": ("droop", {"r": R}),
    "virtual inertia": LAWS["virtual inertia"],
    "iDroop": LAWS["iDroop"],
    "iDroop, nu = 0.01": ("idroop", {"r": R, "nu": 0.01, "delta": 0.167}),
}
COLOURS = {"no control": "#000000", "droop": "#E69F00", "virtual inertia": "#009E73", "iDroop": "#0072B2"}
SENSORS = {"pll": "-", "ideal": "--"}


def scenario(law, sensor, **more):
    keys = {"inverter.controller": law[0], "inverter.params": law[1], "inverter.sensor": sensor}
    return idroop_rt.load_scenario("ieee39-detailed", keys | more)


def measure(law, sensor):
    """The dip and the power come from a run, and the delay margin from the analysis."""
    case = scenario(law, sensor)
    result, verdict = idroop_rt.run(case, in_process=True), idroop_rt.analyze(case)["throughout"]
    row = {
        "dip_mhz": round(1000 * (60 - result.summary["nadir_hz"])),
        "peak_p_mw": round(result.summary["peak_p_mw"]),
        "stable": verdict["stable"],
        "delay_margin_s": verdict["delay_margin_s"],
    }
    return row, result.trace()


def compare_laws():
    figure, (frequency, power) = plt.subplots(1, 2, figsize=(10, 3.8), width_ratios=(3, 2), layout="constrained")
    rows = {}
    for name, law in LAWS.items():
        for sensor, dashes in SENSORS.items():
            rows[name, sensor], trace = measure(law, sensor)
            if name in COLOURS and sensor == "pll":
                running = [f"f_hz_{bus}" for bus in range(30, 40) if bus != 38]
                frequency.plot(trace["t_s"], trace[running].mean(axis=1), color=COLOURS[name], label=name)
            if name in COLOURS and name != "no control":
                label = {"pll": "with the PLL", "ideal": "ideal sensor"}[sensor] if name == "iDroop" else None
                power.plot(trace["t_s"], trace["p_mw_38"], dashes, color=COLOURS[name], label=label)
    frequency.set(xlabel="Time (s)", ylabel="Frequency (Hz)", xlim=(0, 40), title="Mean of the machines, with the PLL")
    power.set(xlabel="Time (s)", ylabel="Power (MW)", xlim=(0.9, 1.7), title="The inverter at bus 38")
    frequency.legend(frameon=False, loc="lower right")
    power.legend(frameon=False)
    figure.savefig("detailed-response.png", dpi=130)
    return pd.DataFrame(rows.values(), index=pd.MultiIndex.from_tuples(rows))


def plot_trade_off():
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for name, law_for in FAMILIES.items():
        for sensor, dashes in SENSORS.items():
            rows = pd.DataFrame(measure(law_for(gain), sensor)[0] for gain in FAST_GAINS).query("stable")
            label = f"{name}, {'PLL' if sensor == 'pll' else 'ideal sensor'}"
            axes.plot(1000 * rows["delay_margin_s"], rows["dip_mhz"], dashes, marker=".", c=COLOURS[name], label=label)
    axes.axhline(measure(LAWS["droop"], "pll")[0]["dip_mhz"], color=COLOURS["droop"], label="droop")
    axes.set(xlabel="Delay margin (ms)", ylabel="Dip of the frequency (mHz)", xlim=(-10, 700), ylim=(0, 450))
    axes.set_title("The gain for fast changes rises from right to left")
    axes.legend(frameon=False, loc="lower right")
    figure.savefig("detailed-trade-off.png", dpi=130)


def compare_in_noise():
    """The standard deviation of a machine's frequency in mHz, with the paper's noise in the power."""
    rows = {}
    for name, law in NOISE_LAWS.items():
        for column, intensity in (("exact measurement", 0.0), ("noisy measurement", 5.0)):
            case = scenario(law, "pll", event=[], noise={"power": 0.1, "frequency": intensity})
            variance_hz2 = idroop_rt.analyze(case)["sampled"]["variance_hz2"]
            rows.setdefault(name, {})[column] = round(1000 * variance_hz2**0.5, 1)
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    logging.getLogger("idroop_rt").setLevel(logging.ERROR)
    print(compare_laws().to_string(), compare_in_noise().to_string(), sep="\n\n")
    plot_trade_off()
