"""What ``tune`` returns."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

from idroop_rt.analysis.types import SampledAnalysis
from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError
from idroop_rt.scenario.schema import Scenario
from idroop_rt.studies.result import data_frame
from idroop_rt.studies.tune.goal import TuningGoal

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TUNING_FORMAT = 1


class TuneRow(SampledAnalysis):
    """The predictions for one set of gains."""

    params: dict[str, float | None]
    certified: bool | None
    steady_state_hz: float | None
    worst_at_s: float | None
    stable_reason: str
    caveats: dict[str, list[str]]


@dataclass(frozen=True, repr=False)
class TuneResult:
    """What ``tune`` returns. Its figures are predictions."""

    scenario: str
    """The scenario's name."""
    goal: TuningGoal
    """The ``objective`` and the limits that were asked for."""
    controller: str
    """The controller that was tuned."""
    params: dict[str, float]
    """The chosen value of each parameter that was tuned."""
    ranges: dict[str, list[float]]
    """The lowest and the highest value that each could take."""
    buses: list[Bus]
    """The buses that were tuned."""
    on_bound: list[str]
    """The parameters that ended on a bound of their range."""
    before: TuneRow
    """The predictions for the scenario as it was given."""
    after: TuneRow
    """The predictions for ``params``."""
    failed_checks: list[str]
    """The metrics of the scenario's checks that ``params`` are predicted to fail."""
    trade_off: list[TuneRow]
    """Other choices, the best nadir first. Empty unless it was asked for."""
    inverter: list[dict[str, Any]]
    """The scenario's ``[[inverter]]`` entries, with the new gains."""
    f_nominal_hz: float
    """The grid's nominal frequency."""
    left_out: list[str]
    """What the predictions leave out."""
    notes: list[str]
    """What was assumed, and warnings about the gains."""
    ignored_dynamics: str | None
    """What a simpler model leaves out of the user's data."""
    tuned: Scenario = field(compare=False)
    """The scenario with the new gains, to run or to compare."""
    untuned: Scenario = field(compare=False)
    """The scenario of ``before``."""

    @property
    def nu(self) -> float | None:
        """``params["nu"]``, if that was tuned."""
        return self.params.get("nu")

    @property
    def delta(self) -> float | None:
        """``params["delta"]``, if that was tuned."""
        return self.params.get("delta")

    @property
    def ok(self) -> bool:
        """The new gains are stable, no check is predicted to fail, and no caveat applies."""
        return bool(self.after["stable"]) and not (self.failed_checks or any(self.after["caveats"].values()))

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of ``table``, as dictionaries."""
        named = [("before", self.before), ("after", self.after), *(("trade-off", row) for row in self.trade_off)]
        return [_flat(name, row) for name, row in named]

    @property
    def table(self) -> "pandas.DataFrame":
        """A row for ``before``, for ``after`` and for each choice of the trade-off, in a new DataFrame."""
        return data_frame(self.rows)

    def plot(
        self, metrics: str | Sequence[str] | None = None, *, ax: "Axes | Iterable[Axes] | None" = None
    ) -> "Figure":
        """Draw ``trade_off`` if there is one. Otherwise run both scenarios, and draw what ``compare`` draws."""
        from idroop_rt.figures.notebook import shown_once
        from idroop_rt.figures.trade_off import trade_off_figure
        from idroop_rt.studies.compare import compare

        if metrics in ("trade_off", ["trade_off"]) or (metrics is None and self.trade_off):
            if not self.trade_off:
                raise InputError("there is no trade-off to plot; ask for it with `trade_off=True`")
            name = f"{self.controller.rpartition(':')[2]} in {self.scenario}"
            return shown_once(trade_off_figure(self.rows, self.f_nominal_hz, name, ax))
        runs = compare([self.untuned, self.tuned], labels=["before", "after"], in_process=True, progress=False)
        return runs.plot(metrics, ax=ax)

    def as_dict(self) -> dict[str, Any]:
        """What ``tune --json`` prints."""
        keys = {it.name: deepcopy(getattr(self, it.name)) for it in fields(self) if it.compare and it.name != "goal"}
        goal = asdict(self.goal)
        head = {"format": TUNING_FORMAT, "scenario": self.scenario, "for": goal.pop("objective"), **goal}
        return head | {"nu": self.nu, "delta": self.delta, **keys}

    @property
    def headline(self) -> str:
        """The goal and the gains, in one line."""
        gains = ", ".join(f"{name} = {value:g}" for name, value in self.params.items())
        return f"{self.scenario}, tuned for {self.goal.objective}: {gains}"

    def __repr__(self) -> str:
        return f"<TuneResult {self.headline}>"

    def _repr_html_(self) -> str:
        from idroop_rt.report.notebook import tuning_html

        return tuning_html(self)


def _flat(name: str, row: TuneRow) -> dict[str, Any]:
    figures = {key: value for key, value in row.items() if key not in ("params", "caveats")}
    caveats = dict.fromkeys(caveat for group in row["caveats"].values() for caveat in group)
    params = {f"params.{key}" if key in (*figures, "gains", "caveat") else key: it for key, it in row["params"].items()}
    return {"gains": name, **params, **figures, "caveat": "; ".join(caveats) or None}
