"""An agent without its connection: the protocol joined to the controllers."""

from collections.abc import Callable

from idroop_rt.common.buses import Bus
from idroop_rt.common.quantities import Answers, Command
from idroop_rt.plugins.host import ControllerHost, describe_failure
from idroop_rt.protocol.agent import AgentProtocol, ControllerSpec, Ending, Request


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
            hosts = list(map(self._hosts.get, event.buses))
            if event.applied_p_mw is not None:
                self._hosts[event.buses[0]].take_over(event.applied_p_mw)
            answers: Answers = Command([None] * len(hosts))
            unanswered = ControllerHost.update_all(hosts, range(len(hosts)), event.measurement, answers)
            # The answers go before any crash is reported, so that they still count.
            self.protocol.answer(event, answers)
            for row in unanswered:
                self.report_crash(event.buses[row])
        elif event is not None:
            if self._hosts[event.bus].start(event):
                self.protocol.ready(event.bus)
            self.report_crash(event.bus)

    def report_crash(self, bus: Bus) -> None:
        if (host := self._hosts.get(bus)) and host.error is not None:
            self.protocol.crash(bus, *describe_failure(host.error))

    def _stop(self, bus: Bus, ending: Ending) -> None:
        self.endings[bus] = ending
        if (error := self._hosts.pop(bus).stop()) is not None and ending.code != "crashed":
            self.endings[bus] = Ending("crashed_in_stop", *describe_failure(error))
