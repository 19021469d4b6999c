"""An agent without its connection: the protocol joined to the controllers."""

from collections.abc import Callable
from time import monotonic

from idroop_rt.common.buses import Bus
from idroop_rt.common.quantities import Answers, Command
from idroop_rt.plugins.host import ControllerHost, describe_failure
from idroop_rt.protocol.agent import AgentProtocol, ControllerSpec, Ending, Request

_ROWS_BETWEEN_CHECKS = 8
_MAX_SILENCE_S = 0.1


class Agent:
    def __init__(self, send: Callable[[bytes], object]) -> None:
        self.protocol = AgentProtocol(send, self._stop)
        self.endings: dict[Bus, Ending] = {}
        self._hosts: dict[Bus, ControllerHost] = {}

    def hello(self, spec: ControllerSpec, host: ControllerHost) -> None:
        self._hosts[spec.bus] = host
        self.protocol.hello(spec)

    def receive(self, frame: bytes) -> None:
        event = self.protocol.receive(frame)
        if isinstance(event, Request):
            if event.applied_p_mw is not None:
                self._hosts[event.buses[0]].take_over(event.applied_p_mw)
            hosts = list(map(self._hosts.get, event.buses))
            answers: Answers = Command([None] * len(hosts))
            if len(hosts) <= _ROWS_BETWEEN_CHECKS:
                unanswered = ControllerHost.update_all(hosts, range(len(hosts)), event.measurement, answers)
            else:
                unanswered = self._answer_in_parts(event, hosts, answers)
            # The answers go before any crash is reported, so that they still count.
            self.protocol.answer(event, answers)
            for row in unanswered:
                self.report_crash(event.buses[row])
        elif event is not None:
            if self._hosts[event.bus].start(event):
                self.protocol.ready(event.bus)
            self.report_crash(event.bus)

    def _answer_in_parts(self, request: Request, hosts: list[ControllerHost | None], answers: Answers) -> list[int]:
        """A long batch for a slow controller would look like silence, so what is ready is sent on the way."""
        unanswered, sent_s = list[int](), monotonic()
        for start in range(0, len(hosts), _ROWS_BETWEEN_CHECKS):
            if monotonic() - sent_s > _MAX_SILENCE_S:
                self.protocol.answer(request, answers)
                answers.p_mw, sent_s = [None] * len(hosts), monotonic()
            rows = range(start, min(start + _ROWS_BETWEEN_CHECKS, len(hosts)))
            part: Answers = Command([None] * len(rows))
            unanswered += ControllerHost.update_all(hosts, rows, request.measurement, part)
            answers.p_mw[start : rows.stop] = part.p_mw
        return unanswered

    def report_crash(self, bus: Bus) -> None:
        if (host := self._hosts.get(bus)) and host.error is not None:
            self.protocol.crash(bus, *describe_failure(host.error))

    def _stop(self, bus: Bus, ending: Ending) -> None:
        self.endings[bus] = ending
        if (error := self._hosts.pop(bus).stop()) is not None and ending.code != "crashed":
            self.endings[bus] = Ending("crashed_in_stop", *describe_failure(error))
