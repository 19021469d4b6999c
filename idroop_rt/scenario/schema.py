"""Every scenario key. ``make docs`` builds the reference from these types, defaults, limits and docstrings."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import Field, PrivateAttr, field_validator, model_validator

from idroop_rt.errors import InputError, error_context
from idroop_rt.scenario.detailed import DeviceEntry, LoadEntry
from idroop_rt.scenario.events import ControlLaw, Event
from idroop_rt.scenario.fields import Bus, Buses, Positive, PositiveSeconds, Seconds, Table
from idroop_rt.scenario.overrides import apply_overrides, is_pandapower_net
from idroop_rt.scenario.paths import anchor_paths
from idroop_rt.scenario.playback import PlaybackTable
from idroop_rt.scenario.validation import validate
from idroop_rt.tables.comtrade_files import table_files

MAX_STEPS = 10**9
MAX_ENTRIES = 10_000

Gain = Annotated[float, Field(ge=0, le=1e6)]


class GridTable(Table):
    """The network and its machines. For the symbols, see model.md#units."""

    network: str = "case39"
    """A name in ``pandapower.networks``, or a file. See networks.md#sources."""
    f_nominal_hz: Annotated[float, Field(ge=1, le=1000)] | None = None
    """The nominal frequency. It does not change the impedances. Default: the network's; 60 for MATPOWER."""
    dyr_file: str | None = None
    """A PSS/E ``.dyr`` file with the machines and their controls, for any kind of network."""
    units_without_dyr: Literal["machines", "converters"] | None = None
    """What the units with no record in ``dyr_file`` are: machines, which need ``h_s``, or converters, with no
    inertia. A wind or solar unit with no record is a converter with either value, unless machine data names its bus
    and that bus has no other machine. Default: ``"machines"``."""
    reactive_limits: Literal["stored", "ignore"] | None = None
    """Whether a generator that a ``.raw`` file stores at a reactive limit starts there, or holds its VS.
    Default: ``"stored"``. The detailed model has ``"ignore"``, unless that would overload a machine."""
    machine_file: str | None = None
    """A table of machine data, as CSV or ``.xlsx``. See networks.md#machines."""
    machine_sheet: str | None = None
    """The name of the sheet, if ``machine_file`` is an ``.xlsx`` file. Default: the only one with data."""
    island_bus: Bus | None = None
    """Keep only the island that holds this bus."""
    model: Literal["linear", "ac", "detailed"] = "linear"
    """The grid's equations. See model.md#choosing-a-model."""
    device_models: list[str] | None = None
    """Your own device models for the detailed model, each as ``file.py:Class`` or ``module:Class``."""
    unknown_models: Literal["refuse", "hold"] = "refuse"
    """What the detailed model does with a control that it does not know. ``"hold"`` keeps its output constant."""
    converters: Literal["power", "impedance"] = "power"
    """What the network's converter plants hold constant in the detailed model. See detailed-model.md#converters."""
    backend: Literal["auto", "numba", "numpy"] = "auto"
    """What steps the detailed model. ``"auto"`` is numba if it is installed."""
    include_xd: bool = False
    """Make the linear model the linearisation of the AC model. It needs the same data as the AC model."""
    damping: Gain = 0.1
    """The damping D of each machine, in per unit per rad/s."""
    governor_r: Positive = 15.0
    """The droop Rᵍ of each governor, in rad/s per unit."""
    governor_cost: Positive | None = None
    """The cost coefficient of each governor. Only ``analyze`` uses it. Default: ``governor_r``."""
    governor_lag_s: Seconds = 0.0
    """The governors' time constant τ: 0 for no lag, or at least 10⁻⁶."""

    @field_validator("governor_lag_s")
    @classmethod
    def _lag_can_be_resolved(cls, lag_s: float) -> float:
        if 0 < lag_s < 1e-6:  # the matrix exponential loses the slow modes beside so fast a one
            raise ValueError(f"must be 0, for no lag, or at least 1e-06, not {lag_s:g}")
        return lag_s


class RunTable(Table):
    """The length of the run, its step and its clock."""

    duration_s: PositiveSeconds = 20.0
    """The simulated time. It must be from one step to 10⁹ steps."""
    step_s: Annotated[float, Field(ge=1e-6, le=60)] = 0.01
    """The fixed time step."""
    clock: Literal["lockstep", "realtime"] = "lockstep"
    """Wait for every answer, or follow the wall clock. See failures.md#clocks."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """The seed of the noise, the jitter and the loss."""
    speed: Annotated[float, Field(ge=1e-3, le=1e6)] = 1.0
    """In real time, the simulated seconds in each second of the wall clock."""
    catch_up_s: Annotated[float, Field(gt=0, le=60)] = 1.0
    """In real time, the longest stall of the server that the run makes up."""
    max_deviation_hz: Positive | None = None
    """The run ends as ``diverged`` if a machine is this far from nominal. Default: the nominal frequency."""
    record_voltages: Buses | None = None
    """In the detailed model, the buses whose voltages the trace holds."""

    @model_validator(mode="after")
    def _bounded_step_count(self) -> Self:
        if self.step_s > self.duration_s:
            raise ValueError(f"step_s ({self.step_s:g}) must not exceed duration_s ({self.duration_s:g})")
        if self.duration_s / self.step_s > MAX_STEPS:
            raise ValueError(
                f"duration_s / step_s is over the limit of {MAX_STEPS:,} steps; shorten duration_s or lengthen step_s"
            )
        return self


class NoiseTable(Table):
    """The intensities of white noise. See model.md#noise."""

    power: Gain = 0.0
    """Noise in the power at each machine."""
    frequency: Gain = 0.0
    """Noise in each inverter's measurement of the frequency."""


class AgentsTable(Table):
    """How agents are started, and what happens when one fails. See failures.md#when-an-agent-fails."""

    on_failure: Literal["continue", "restart", "abort"] | None = None
    """What the run does when an agent fails. Default: ``"abort"`` in lockstep, ``"continue"`` in real time."""
    timeout_s: Seconds | None = None
    """The wall time for which an agent may owe an answer; 0 for no limit. Default: 10 in lockstep; in real time 2, or
    two ticks if that is longer.
    """
    join_timeout_s: Seconds = 60.0
    """The wall time to wait for an agent; 0 for no limit. It starts again when another agent first joins."""
    hold_s: Seconds = 0.5
    """The simulated time for which the last setpoint is held without answers. Then the power drops to 0."""
    restart_backoff_s: PositiveSeconds = 0.25
    """The simulated time before a restart. It doubles with each failure in a row."""
    per_process: Annotated[int, Field(ge=1, le=500)] = 1
    """How many launched controllers share one process. See performance.md#going-faster."""
    transport: Literal["zeromq", "shared_memory"] = "zeromq"
    """How measurements and setpoints reach the agents that the run launches. See performance.md#shared-memory."""
    placement: Literal["auto", "one_core", "free"] = "auto"
    """Which cores the run uses. See performance.md#going-faster."""


class MetricsTable(Table):
    """Settings for the summary. See results.md#metrics."""

    rocof_window_s: Annotated[float, Field(gt=0, le=10)] = 0.5
    """The window over which the rate of change of frequency (RoCoF) is measured."""
    settling_band_percent: Annotated[float, Field(gt=0, lt=100)] = 5.0
    """The half-width of the settling band, in percent of the largest deviation from nominal."""
    variance_from_s: Seconds = 0.0
    """The time from which the variance is measured."""


class MachineEntry(Table):
    """Machine data. A later entry replaces only the values that it gives. See networks.md#machines."""

    buses: Buses
    """The machines' buses."""
    h_s: Positive | None = None
    """The inertia constant H, on the machine's rating. Every machine needs one. Default: the network's."""
    rating_mva: Positive | None = None
    """The machine's rating. Every machine needs one. Default: the network's; 100 in ``case39``."""
    xd_pu: Positive | None = None
    """The transient reactance x'd, on that rating, for the AC model and ``include_xd``. Default: the network's."""


class InverterEntry(ControlLaw):
    """An inverter at each of some buses. A later entry replaces the whole of an earlier one at the same bus.

    Its link and its hardware are ideal by default. See model.md#links and model.md#inverters.
    """

    buses: Buses
    """The buses that get an inverter."""
    join_s: Seconds = 0.0
    """When the controller starts. The power is 0 until then."""
    cost: Positive | None = None
    """The cost coefficient. Only ``analyze`` uses it. Default: the size of the controller's droop r."""
    sample_s: PositiveSeconds | None = None
    """The time between measurements. Default: ``run.step_s``."""
    delay_s: Annotated[float, Field(ge=0, le=60)] = 0.0
    """The time from a measurement until its answer acts."""
    jitter_s: Annotated[float, Field(ge=0, le=60)] = 0.0
    """The largest further delay, which is drawn at random for each answer."""
    loss: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The probability that an answer is dropped."""
    rating_mw: Positive | None = None
    """The largest change of power, up or down. The agent is told this value."""
    headroom_mw: Annotated[float, Field(ge=0, le=1e9)] | None = None
    """The largest increase of power. Use 0 for a plant that is at its maximum."""
    ramp_mw_per_s: Positive | None = None
    """The fastest change of power."""
    response_lag_s: Seconds = 0.0
    """The time constant with which the power follows the setpoint."""
    sensor: Literal["ideal", "pll"] = "ideal"
    """How the frequency is measured. ``"pll"`` needs the detailed model. See detailed-model.md#the-pll."""
    pll_natural_hz: Annotated[float, Field(ge=0.01, le=1000)] = 5.0
    """The natural frequency of the PLL."""
    pll_damping_ratio: Annotated[float, Field(ge=0.01, le=100)] = 0.707
    """The damping ratio of the PLL."""
    pll_filter_s: Annotated[float, Field(ge=1e-4, le=100)] = 0.02
    """The time constant of the low-pass filter on the frequency that the PLL reports."""
    measurement_filter_s: Seconds = 0.0
    """The time constant of a low-pass filter on the measured frequency, after the noise."""
    energy_mwh: Positive | None = None
    """The capacity of a lossless battery."""
    initial_charge: Annotated[float, Field(ge=0, le=1)] = 0.5
    """The part of that capacity that is stored at t = 0."""

    @property
    def has_limits(self) -> bool:
        return any(
            limit is not None for limit in (self.rating_mw, self.headroom_mw, self.ramp_mw_per_s, self.energy_mwh)
        )


class CheckEntry(Table):
    """A condition that the run must meet for exit status 0. Give ``min``, ``max`` or both. See results.md#checks."""

    metric: str
    """A number in the summary, such as ``nadir_hz`` or ``agents.0.missed``; or ``stable`` or ``delay_margin_s``."""
    min: float | None = None
    """The lowest value that passes."""
    max: float | None = None
    """The highest value that passes."""

    @model_validator(mode="before")
    @classmethod
    def _stable_needs_no_bound(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("metric") == "stable":
            if data.get("min") not in (None, 1) or data.get("max") not in (None, 1):
                raise ValueError('a check of metric = "stable" takes no min or max')
            return data | {"min": 1.0, "max": None}
        return data

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("needs min, max or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) must not exceed max ({self.max:g})")
        return self


class Scenario(Table):
    """A checked scenario, which cannot be changed. Make one with ``load_scenario``.

    Its attributes are the keys of the file. See scenario.md.
    """

    format: Literal[1] = 1
    """The version of the scenario format."""
    description: str = ""
    """One line about the scenario."""
    grid: GridTable = GridTable()
    run: RunTable = RunTable()
    noise: NoiseTable = NoiseTable()
    agents: AgentsTable = AgentsTable()
    metrics: MetricsTable = MetricsTable()
    playback: PlaybackTable | None = None
    machine: list[MachineEntry] = Field(default_factory=list, max_length=MAX_ENTRIES)
    device: list[DeviceEntry] = Field(default_factory=list, max_length=MAX_ENTRIES)
    load: list[LoadEntry] = Field(default_factory=list, max_length=MAX_ENTRIES)
    inverter: list[InverterEntry] = Field(default_factory=list, max_length=MAX_ENTRIES)
    event: list[Event] = Field(default_factory=list, max_length=MAX_ENTRIES)
    check: list[CheckEntry] = Field(default_factory=list, max_length=MAX_ENTRIES)

    _source: str = PrivateAttr("scenario")
    _folder: Path = PrivateAttr(default_factory=Path.cwd)

    @property
    def source(self) -> str:
        """The file or the bundled name that the scenario came from."""
        return self._source

    @property
    def name(self) -> str:
        """The last part of ``source``, without ``.toml``."""
        return Path(self._source).name.removesuffix(".toml")

    def with_overrides(self, overrides: Mapping[str, Any]) -> "Scenario":
        """A copy with keys replaced, such as ``{"run.step_s": 0.001, "inverter.0.params.nu": 0.5}``."""
        return build_scenario(self.to_dict(), overrides, self._source, self._folder)

    def to_dict(self) -> dict[str, Any]:
        """The scenario as a dictionary, with the defaults filled in."""
        return self.model_dump(exclude_none=True)

    def to_toml(self) -> str:
        """The scenario as the text of a TOML file, with the defaults filled in."""
        return tomli_w.dumps({key: value for key, value in self.to_dict().items() if value != []})


def build_scenario(data: Mapping[str, Any], overrides: Mapping[str, Any], source: str, folder: Path) -> Scenario:
    """Validate a scenario's data. Relative paths in it start from ``folder``."""
    with error_context(source):
        scenario = validate(Scenario, anchor_paths(_with_net_saved(apply_overrides(data, overrides)), folder))
    scenario._source = source
    scenario._folder = folder
    return scenario


def folder_of(scenario: Scenario) -> Path:
    """Where its relative paths start. Not a property, which would be public."""
    return scenario._folder


def input_files(scenario: Scenario) -> list[Path]:
    """Its own file, and the files of data and of code that it names."""
    grid = scenario.grid
    classes = [*(grid.device_models or ()), *(law.controller or "" for _, _, law in control_laws(scenario))]
    code = [place for name in classes if (place := name.rpartition(":")[0]).endswith(".py")]
    named = filter(None, (grid.network, grid.dyr_file, grid.machine_file, *code))
    return [scenario._folder / Path(scenario.source).name, *map(Path, named), *recording_files(scenario)]


def device_classes(scenario: Scenario) -> list[str]:
    """The user's device models that planning it imports."""
    is_detailed = scenario.grid.model == "detailed" and not scenario.playback
    return list(scenario.grid.device_models or ()) if is_detailed else []


def recording_files(scenario: Scenario) -> list[Path]:
    """The file that it plays, and then the other half of a COMTRADE pair."""
    return table_files(Path(scenario.playback.file)) if scenario.playback and scenario.playback.file else []


def _with_net_saved(data: dict[str, Any]) -> dict[str, Any]:
    grid = data.get("grid")
    if isinstance(grid, dict) and is_pandapower_net(grid.get("network")):
        from idroop_rt.network.loading import save_net

        with error_context("grid"):
            island_bus = validate(GridTable, {"island_bus": grid.get("island_bus")}).island_bus
        with error_context("grid.network"):
            grid["network"] = str(save_net(grid["network"], island_bus))
    return data


def require_grid(scenario: Scenario) -> None:
    """For everything that needs a closed loop."""
    if scenario.playback:
        raise InputError(f"{scenario.source}: playback: this needs a grid, and a playback has none; use run")


def control_laws(scenario: Scenario) -> Iterator[tuple[str, int, ControlLaw]]:
    """Every entry that says who controls a bus, with its section and its number there."""
    for section, entries in (("inverter", scenario.inverter), ("event", scenario.event)):
        for number, entry in enumerate(entries):
            if isinstance(entry, ControlLaw):
                yield section, number, entry
