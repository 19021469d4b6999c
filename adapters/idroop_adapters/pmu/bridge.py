"""Joining the server's ``watch`` stream to the PMU's readers."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from math import floor, isclose

from idroop_adapters.pmu.frames import STANDARD_FRAMES_PER_S, TIME_BASE, Command, Kind, Stream
from idroop_adapters.pmu.listener import Listener
from idroop_adapters.pmu.sampling import Sampler
from idroop_rt import InputError, RunError
from idroop_rt.extension import Bus, StateMessage, Target, WatchingMessage, watch


class _Pmu:
    def __init__(
        self, stream: Stream, watching: WatchingMessage, listener: Listener, say: Callable[[str], None]
    ) -> None:
        self._stream, self._listener, self._say = stream, listener, say
        self._scenario = str(watching["scenario"])[:100]
        self._magnitudes = "in per unit" if watching.get("voltages") else "fixed at 1"
        self._configuration = stream.configuration()
        self._sampler = Sampler(stream.frames_per_s, watching["every_s"])
        self._epoch_s: int | None = None
        self._time_us = floor(time.time()) * TIME_BASE

    def answer(self, command: int) -> bytes | None:
        if command == Command.SEND_HEADER:
            text = f"idroop-rt simulation of {self._scenario}. Magnitudes are {self._magnitudes}. Time is simulated"
            text += "." if self._epoch_s is None else f"; t = 0 is SOC {self._epoch_s}."
            return self._stream.frame(Kind.HEADER, self._time_us, text.encode("ascii", "replace"))
        if command == Command.SEND_CONFIGURATION_1:
            return self._stream.frame(Kind.CONFIGURATION_1, self._time_us, self._configuration)
        if command == Command.SEND_CONFIGURATION_2:
            return self._stream.frame(Kind.CONFIGURATION_2, self._time_us, self._configuration)
        return None

    def publish(self, state: StateMessage) -> None:
        stream, had_gaps, was_saturated = self._stream, self._sampler.gaps, self._stream.saturated
        if self._epoch_s is None:
            # The server's start time, so that all bridges agree. An older server does not send it.
            self._epoch_s = floor(state.get("start_unix_s") or time.time() - state["t_s"])
            self._say(f"t = 0 is stamped SOC {self._epoch_s}")
        for report in self._sampler.reports(state):
            self._time_us = self._epoch_s * TIME_BASE + round(report.number * TIME_BASE / stream.frames_per_s)
            body = stream.data(report.f_hz, report.rocof_hz_per_s, report.angle_rad, report.v_pu)
            self._listener.broadcast(stream.frame(Kind.DATA, self._time_us, body))
        if self._sampler.gaps and not had_gaps:
            self._say(f"the bridge fell behind the grid: frames are missing before t = {state['t_s']:g} s")
        if stream.saturated and not was_saturated:
            self._say(f"an integer field saturated at t = {state['t_s']:g} s; --format float has the range")


def run_bridge(
    target: Target,
    listen: tuple[str, int],
    buses: str | Sequence[Bus],
    *,
    frames_per_s: int,
    floats: bool,
    idcode: int,
    on_ready: Callable[[str], None],
    say: Callable[[str], None],
    first_pmu_idcode: int | None = None,
) -> None:
    """Serve until the run ends. ``on_ready`` is given the address once readers are answered."""
    with ExitStack() as parts:
        listener = parts.enter_context(closing(Listener(*listen, idcode, say)))
        for every_s in (1 / frames_per_s, 0.0):
            messages = parts.enter_context(closing(watch(target, buses, every_s, angles=True, voltages=True)))
            watching = next(filter(None, messages))
            if watching["type"] != "watching":
                raise RunError(f"the server at {target.url} did not start a stream; the run may have ended")
            nominal_hz = watching["f_nominal_hz"]
            stream = Stream(
                idcode, watching["buses"], nominal_hz, frames_per_s, floats, first_pmu_idcode=first_pmu_idcode
            )
            if not every_s or isclose(watching["every_s"], every_s, rel_tol=1e-9):
                break
            messages.close()
            say(_between_steps(frames_per_s, watching["step_s"]))
        if frames_per_s not in (standard := STANDARD_FRAMES_PER_S[round(nominal_hz)]):
            say(
                f"--rate {frames_per_s} is permitted, but a reader may take only C37.118's own rates "
                f"for {nominal_hz:g} Hz: {', '.join(map(str, standard))}"
            )
        assert watching["type"] == "watching"
        pmu = _Pmu(stream, watching, listener, say)
        on_ready(listener.address)
        for message in messages:
            listener.poll(pmu.answer)
            if message and message["type"] == "state":
                pmu.publish(message)
            elif message and message["type"] == "bye":
                say(str(message["reason"])[:500])


def _between_steps(frames_per_s: int, step_s: float) -> str:
    if frames_per_s * step_s > 1:
        raise InputError(
            f"--rate {frames_per_s} is faster than the run's {1 / step_s:g} steps a second; "
            "lower it, or shorten run.step_s"
        )
    return (
        f"--rate {frames_per_s} is a frame every {1 / (frames_per_s * step_s):.6g} steps of {step_s:g} s, "
        "so frames between two steps are interpolated"
    )
