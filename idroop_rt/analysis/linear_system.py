"""A linear model as users get it: matrices with named signals, and its modes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import tau
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import qr

from idroop_rt.analysis.participation import LEAST_SWING, Eigenstructure, StateLabel, largest_participants
from idroop_rt.analysis.sampled import WAITING_ANSWER
from idroop_rt.common.arrays import Complexes, Floats
from idroop_rt.errors import InputError, requires_extra

if TYPE_CHECKING:
    import pandas

_GONE_IN_ONE_STEP = 1e-9
_MAX_POLE_ERROR = 1e-6
_DEVICES_NAMED = 3


@dataclass(frozen=True)
class Matrices:
    """With every angle as a state of its own."""

    a: Floats
    b: Floats
    c: Floats
    d: Floats
    labels: Sequence[StateLabel]


class LinearSystem:
    """x' = A·x + B·u and y = C·x + D·u; with ``dt_s``, x' is the next state. Get one from ``linearize``.

    ``A``, ``B``, ``C`` and ``D`` are numpy arrays, and ``states``, ``inputs`` and ``outputs`` are lists of names. Each
    signal is a change from the equilibrium at ``at_s``. ``notes`` says what the model leaves out, and ``warnings``
    where that matters.
    """

    def __init__(
        self,
        whole: Matrices,
        idle: Floats,
        *,
        inputs: list[str],
        outputs: list[str],
        dt_s: float | None,
        at_s: float,
        title: str,
        notes: list[str],
        warnings: list[str],
    ) -> None:
        """``idle`` has a column for each direction in which the state can move with no effect, as the common angle."""
        self.inputs, self.outputs, self.dt_s, self.at_s, self.notes = inputs, outputs, dt_s, at_s, notes
        self.warnings = warnings
        self._whole, self._title, self._idle_count = whole, title, idle.shape[1]
        # Each such direction would be a pole on the border of stability, so one state becomes the others' reference.
        preference = 1 - np.linspace(0, 1e-3, len(idle))
        references = qr(idle.T * preference, pivoting=True)[2][: idle.shape[1]] if idle.size else np.zeros(0, int)
        kept = np.delete(np.arange(len(idle)), references)
        relative = np.linalg.solve(idle[references].T, idle[kept].T).T
        self.A: Floats = (whole.a[kept] - relative @ whole.a[references])[:, kept]
        self.B: Floats = whole.b[kept] - relative @ whole.b[references]
        self.C: Floats = whole.c[:, kept]
        self.D: Floats = whole.d
        self.states = [str(whole.labels[index]) for index in kept.tolist()]
        self.reference_states = [str(whole.labels[index]) for index in references.tolist()]

    def to_control(self) -> Any:
        """As a ``StateSpace`` of python-control, with the same names. It needs the ``control`` extra."""
        with requires_extra("control", "to_control()"):
            import control
        names = {"states": self.states, "inputs": self.inputs, "outputs": self.outputs}
        without_dots = {kind: [name.replace(".", "_") for name in given] for kind, given in names.items()}
        for given in without_dots.values():
            if len(set(given)) < len(given):
                raise InputError(
                    "python-control allows no dot in a name, and without dots two buses have the same name"
                )
        return control.ss(self.A, self.B, self.C, self.D, self.dt_s or 0, remove_useless_states=False, **without_dots)

    def modes(self) -> "pandas.DataFrame":
        """One row for each real pole and each complex pair, least damped first."""
        import pandas

        poles, factors = self._modes
        return pandas.DataFrame(
            {
                "f_hz": poles.imag / tau,
                "damping_ratio": _damping_ratios(poles),
                "growth_per_s": poles.real,
                "participants": [self._largest_devices(row) for row in factors],
            }
        ).rename_axis("mode")

    def participation(self) -> "pandas.DataFrame":
        """The participation factors: a row for each row of ``modes``, and a column for each state. A row sums to 1."""
        import pandas

        return pandas.DataFrame(self._modes[1], columns=list(map(str, self._whole.labels))).rename_axis("mode")

    @cached_property
    def _modes(self) -> tuple[Complexes, Floats]:
        """The poles in 1/s, and their factors."""
        found = Eigenstructure.of(self._whole.a)
        poles, is_mode = found.poles.astype(complex), found.poles.imag >= 0
        is_mode[np.argsort(np.abs(poles - (1 if self.dt_s else 0)))[: self._idle_count]] = False
        if self.dt_s:
            # A delay line has poles at 0, which rounding can spread into a ring of false modes.
            size, in_links = np.abs(poles), [label.state == WAITING_ANSWER for label in self._whole.labels]
            is_false = (found.factors @ in_links > 0.5) & (size < 1) & (found.errors > _MAX_POLE_ERROR * size)
            is_mode &= (size > _GONE_IN_ONE_STEP) & ~is_false
        poles = np.log(poles[is_mode]) / self.dt_s if self.dt_s else poles[is_mode]
        poles.imag = np.where(np.abs(poles.imag) > LEAST_SWING * np.abs(poles), np.abs(poles.imag), 0.0)
        order = np.lexsort((-poles.real, _damping_ratios(poles)))
        return poles[order], found.factors[is_mode][order]

    def _largest_devices(self, factors: Floats) -> str:
        totals = defaultdict[str, float](float)
        for label, factor in zip(self._whole.labels, factors.tolist(), strict=True):
            totals[label.device] += factor
        devices = [StateLabel(device, "") for device in totals]
        largest = largest_participants(np.array(list(totals.values())), devices)[:_DEVICES_NAMED]
        return ", ".join(f"{part['device']} ({part['factor']:.2f})" for part in largest)

    def _describe(self) -> str:
        sizes = f"{len(self.states)} states, {len(self.inputs)} inputs, {len(self.outputs)} outputs"
        return f"{self._title} at t = {self.at_s:g} s: {sizes}" + (f", dt_s = {self.dt_s:g}" if self.dt_s else "")

    def __repr__(self) -> str:
        return f"<LinearSystem: {self._describe()}>"

    def _repr_html_(self) -> str:
        from idroop_rt.report.notebook import linear_system_html

        return linear_system_html(self._describe(), self.modes().to_dict("records"), self.notes, self.warnings)


def _damping_ratios(poles: Complexes) -> Floats:
    """0 for a pole at the origin, which neither grows nor decays."""
    size = np.abs(poles)
    return np.where(size > 1e-9, -poles.real / np.maximum(size, 1e-9), 0.0)
