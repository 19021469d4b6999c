"""The names of metrics and stages, for tables, figures and reports."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class Label(NamedTuple):
    name: str
    short_name: str
    unit: str


LABELS = {
    "nadir_hz": Label("nadir", "nadir", "Hz"),
    "rocof_hz_per_s": Label("RoCoF", "RoCoF", "Hz/s"),
    "rocof_window_s": Label("RoCoF window", "window", "s"),
    "settling_s": Label("settling time", "settling", "s"),
    "peak_p_mw": Label("peak power", "peak", "MW"),
    "final_hz": Label("final frequency", "final", "Hz"),
    "zenith_hz": Label("zenith", "zenith", "Hz"),
    "variance_hz2": Label("variance", "variance", "Hz²"),
    "delay_margin_s": Label("delay margin", "margin", "s"),
}


def label(metric: str) -> str:
    """Such as "Peak power (MW)"."""
    return f"{capitalised(LABELS[metric].name)} ({LABELS[metric].unit})"


def capitalised(name: str) -> str:
    """``str.capitalize`` would spoil "RoCoF"."""
    return name[0].upper() + name[1:]


def stage_name(row: Mapping[str, Any], several_orders: bool) -> str:
    what = "the baseline" if row["bus"] is None else f"bus {row['bus']}"
    return f"stage {row['stage']} ({what})" + (f" of order {row['order']}" if several_orders else "")


def first_pass(rows: Sequence[Mapping[str, Any]], several_orders: bool) -> str:
    """If a rollout's baseline fails, this tells how many buses are needed to pass."""
    first = min((row for row in rows if row["ok"]), key=lambda row: row["stage"], default=None)
    return "no stage passes" if first is None else stage_name(first, several_orders)


def best_and_runner_up(ranking: Mapping[str, Any], metric: str) -> str:
    """Of one model in a siting study."""
    text = ", ".join(map(str, ranking["best"]))
    if ranking["gap"] is None:
        return text
    second = ", ".join(map(str, ranking["runner_up"]))
    return f"{text}; the runner-up {second} has a gap of {ranking['gap']:.3g} {LABELS[metric].unit}"
