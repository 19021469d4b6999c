"""What the fleet needs from its controllers, wherever they run."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from idroop_rt.common.quantities import Measurement
from idroop_rt.protocol.registrations import MeasurementBatch
from idroop_rt.runtime.agents.deployment import Deployment


@dataclass(frozen=True)
class AgentStatusChange:
    kind: Literal["joined", "failed", "recovered"]
    deployment: Deployment
    reason: str = ""
    traceback: str = ""


class Agents(Protocol):
    status_changes: deque[AgentStatusChange]

    def prepare(self, deployments: Sequence[Deployment]) -> None:
        """Start getting the controllers ready, without waiting."""

    def wait_ready(self, deployments: Sequence[Deployment], stop_at_failure: bool) -> None:
        """Wait until each has joined or failed; with ``stop_at_failure``, until the first failure."""

    def expect(self, deployment: Deployment) -> None:
        """Report a failure if it has not joined within the join time-out."""

    def is_ready(self, deployment: Deployment) -> bool: ...

    def assign(self, deployment: Deployment, applied_p_mw: float | None) -> None:
        """Send its inverter's measurements to it from now on, the first with the power to take over from."""

    def release(self, deployment: Deployment, reason: str) -> None: ...

    def kill(self, deployment: Deployment, reason: str) -> None: ...

    def set_frozen(self, deployment: Deployment, frozen: bool) -> bool:
        """Stop or resume its process. False if it has none that we can stop."""

    def ask(self, batch: MeasurementBatch, measurement: Measurement) -> list[int]:
        """Send each inverter in the batch its row. Return the indices of those that it was sent to.

        Return ``batch.indices`` itself only if every answer is already in the batch.
        """

    def collect(self, batches: Sequence[MeasurementBatch], deadline_s: float | None) -> None:
        """Wait until the batches have every answer that can still come, or until the deadline."""

    def idle_until(self, time_s: float) -> None:
        """Pass the time. May return early."""
