"""The links between agents and inverters, in simulated time: sampling, delay, jitter, loss and hold."""

import numpy as np

from idroop_rt.common.quantities import Command
from idroop_rt.grid.noise import random_stream
from idroop_rt.plan.plan import Inverter
from idroop_rt.protocol.registrations import AgentStats, MeasurementBatch

MAX_LOOKAHEAD_STEPS = 256


class LinkGroup:
    """Inverters whose links behave alike, so that a step handles them together."""

    __slots__ = ("blocked", "delay_steps", "indices", "sample_steps", "unreliable")

    def __init__(self, sample_steps: int, delay_steps: int, blocked: bool, unreliable: int | None) -> None:
        self.sample_steps, self.delay_steps, self.blocked = sample_steps, delay_steps, blocked
        self.unreliable = unreliable  # the index of its only inverter, if that link has jitter or loss
        self.indices: list[int] = []

    @property
    def is_ideal(self) -> bool:
        return self.sample_steps == 1 and not (self.delay_steps or self.blocked) and self.unreliable is None


class Links:
    """``command`` holds what is in force at each inverter. An index is a place in ``Plant.inverters``."""

    def __init__(self, seed: int, hold_steps: int) -> None:
        self.command: Command[float] = Command([])
        self.answered_step: list[int] = []
        """The measurement that each setpoint answers, or -1."""
        self.stats: list[AgentStats] = []
        self._seed, self._hold_steps = seed, hold_steps
        self._inverters: list[Inverter] = []
        self._streams: dict[int, np.random.Generator] = {}
        self._active: set[int] = set()
        self._blocked: set[int] = set()
        self._groups: list[LinkGroup] | None = None
        self._direct: list[int] | None = None
        """Every index, while all the inverters are in one group with an ideal link."""
        self._oldest_wanted: list[int] = []
        self._missing_since: dict[int, int] = {}
        self._awaited: dict[int, list[MeasurementBatch]] = {}  # by step
        self._due: dict[int, list[MeasurementBatch]] = {}  # by step

    def add(self, inverter: Inverter) -> None:
        if inverter.jitter_steps or inverter.entry.loss:
            self._streams[len(self._inverters)] = random_stream(self._seed, "link", inverter.bus)
        self._inverters.append(inverter)
        self.command.p_mw.append(0.0)
        self.answered_step.append(-1)
        self.stats.append(AgentStats())
        self._oldest_wanted.append(0)
        self._groups = self._direct = None

    def reseed(self, seed: int) -> None:
        self._seed = seed
        self._streams = {index: random_stream(seed, "link", self._inverters[index].bus) for index in self._streams}

    def switch_on(self, index: int) -> None:
        self._active.add(index)
        self._groups = self._direct = None

    def switch_off(self, index: int, step: int) -> None:
        """The power goes to zero at once, and answers on their way are ignored."""
        self._active.discard(index)
        self._groups = self._direct = None
        self._oldest_wanted[index] = step
        self._fall_back(index)

    def set_blocked(self, index: int, blocked: bool) -> None:
        """Nothing passes a blocked link, in either direction."""
        (self._blocked.add if blocked else self._blocked.discard)(index)
        self._groups = self._direct = None

    def open_direct_batch(self, step: int) -> MeasurementBatch | None:
        """The step's only batch, if every link is ideal and nothing is outstanding. It goes to ``deliver_direct``.

        This is the usual case, and it needs none of the bookkeeping of the other methods.
        """
        if self._direct is None or self._due or self._missing_since:
            return None
        return MeasurementBatch(step, self._direct)

    def deliver_direct(self, batch: MeasurementBatch, complete: bool) -> list[int]:
        """``complete`` says that no answer is missing, if the caller knows that."""
        step, answers_mw = batch.step, batch.p_mw
        if not complete and None in answers_mw:
            self._due[step] = [batch]
            return self.deliver(step)
        self.command.p_mw = answers_mw  # type: ignore[assignment]
        self.answered_step[:] = (step,) * len(answers_mw)
        return []

    def open_batches(self, step: int) -> list[MeasurementBatch]:
        """The measurements to send at this step."""
        if self._groups is None:
            self._groups = self._make_groups()
            for group in self._groups:
                if group.is_ideal and len(group.indices) == len(self._inverters):
                    self._direct = group.indices
        batches = []
        for group in self._groups:
            if step % group.sample_steps:
                continue
            batch, delay_steps = MeasurementBatch(step, group.indices), group.delay_steps
            if group.unreliable is not None:
                inverter = self._inverters[group.unreliable]
                jitter_draw, loss_draw = self._streams[group.unreliable].random(2).tolist()
                delay_steps += int(jitter_draw * (inverter.jitter_steps + 1))
                batch.lost = loss_draw < inverter.entry.loss
            self._due.setdefault(step + delay_steps, []).append(batch)
            if not group.blocked:
                batch.ahead = delay_steps > 0
                batches.append(batch)
                lookahead_steps = delay_steps if delay_steps < MAX_LOOKAHEAD_STEPS else MAX_LOOKAHEAD_STEPS
                self._awaited.setdefault(step + lookahead_steps, []).append(batch)
        return batches

    def take_awaited(self, step: int) -> list[MeasurementBatch]:
        """The batches whose answers must be in before this step can end."""
        return self._awaited.pop(step, [])

    def in_flight(self) -> list[MeasurementBatch]:
        return [batch for batches in self._awaited.values() for batch in batches]

    def deliver(self, step: int) -> list[int]:
        """Put the answers that are due into force. Return the index of each one that is missing."""
        missed = []
        setpoint_mw, answered_step, oldest_wanted = self.command.p_mw, self.answered_step, self._oldest_wanted
        missing_since, blocked = self._missing_since, self._blocked
        for batch in self._due.pop(step, ()):
            batch_step, lost = batch.step, batch.lost
            for index, p_mw in zip(batch.indices, batch.p_mw):  # noqa: B905 (the keyword is slow)
                if p_mw is None or lost or (blocked and index in blocked):
                    if index in self._active and batch_step >= oldest_wanted[index]:
                        missing_since.setdefault(index, step)
                        if lost and p_mw is not None:
                            self.stats[index].lost += 1
                        else:
                            missed.append(index)
                elif batch_step >= oldest_wanted[index]:  # else jitter let a newer answer overtake it
                    setpoint_mw[index] = p_mw
                    answered_step[index] = oldest_wanted[index] = batch_step
                    if missing_since:
                        missing_since.pop(index, None)
        if missing_since:
            for index in [index for index, since in missing_since.items() if step - since >= self._hold_steps]:
                self._fall_back(index)
        return missed

    def _fall_back(self, index: int) -> None:
        self.command.p_mw[index], self.answered_step[index] = 0.0, -1
        self._missing_since.pop(index, None)

    def _make_groups(self) -> list[LinkGroup]:
        groups: dict[tuple[int, int, bool, int | None], LinkGroup] = {}
        for index in sorted(self._active):
            inverter = self._inverters[index]
            unreliable = index if index in self._streams else None
            key = (inverter.sample_steps, inverter.delay_steps, index in self._blocked, unreliable)
            groups.setdefault(key, LinkGroup(*key)).indices.append(index)
        return list(groups.values())
