"""All that an adapter may import beside the public API and ``idroop_rt.controller``.

Each name is imported on first use, so that an agent or ``--help`` loads only what it needs.
"""

from typing import TYPE_CHECKING, Any

from idroop_rt.common.lazy_imports import load_name

if TYPE_CHECKING:
    from idroop_rt.agent.session import serve_bus
    from idroop_rt.cli import run_command
    from idroop_rt.cli.options import ConnectOption, InsecureOption, KeyOption, output_folder, server_target
    from idroop_rt.cli.terminal import say
    from idroop_rt.client.watching import watch
    from idroop_rt.common.buses import Bus, bus_label
    from idroop_rt.common.signals import interruptible
    from idroop_rt.common.text import read_bytes, read_text
    from idroop_rt.common.units import BASE_MVA
    from idroop_rt.errors import error_context, requires_extra, suggest
    from idroop_rt.network.data import Network
    from idroop_rt.network.dynamics import DeviceRecord, GeneratingUnit
    from idroop_rt.network.loading import MAX_NETWORK_BYTES, NetworkSource
    from idroop_rt.protocol.agent import ControllerSpec
    from idroop_rt.protocol.message_types import StateMessage, WatchingMessage
    from idroop_rt.runtime.agents.launcher import AgentProcess, LocalLauncher
    from idroop_rt.runtime.embedding import CheckedScenario, describe_problems, mark_degraded, with_controller
    from idroop_rt.runtime.plant import Diverged
    from idroop_rt.runtime.server.cluster import ClusterLauncher, PackedControllers
    from idroop_rt.scenario.fields import MAX_POWER_MW
    from idroop_rt.scenario.load import ScenarioSource
    from idroop_rt.studies.execution.remote_case import ClusterPool
    from idroop_rt.transport.addresses import is_local, listen_address
    from idroop_rt.transport.interface import ConnectionLost, Target

__all__ = [  # noqa: RUF022 (grouped by use)
    # Any adapter
    "Bus",
    "bus_label",
    "error_context",
    "requires_extra",
    "suggest",
    # Network readers
    "Network",
    "GeneratingUnit",
    "DeviceRecord",
    "MAX_NETWORK_BYTES",
    "NetworkSource",
    "BASE_MVA",
    "read_bytes",
    "read_text",
    # Bridges and other commands
    "run_command",
    "ConnectOption",
    "InsecureOption",
    "KeyOption",
    "output_folder",
    "server_target",
    "say",
    "watch",
    "serve_bus",
    "interruptible",
    "WatchingMessage",
    "StateMessage",
    "is_local",
    "listen_address",
    "ConnectionLost",
    "Target",
    # Launchers and pools
    "ControllerSpec",
    "AgentProcess",
    "LocalLauncher",
    "ClusterLauncher",
    "PackedControllers",
    "ClusterPool",
    # Programs that run scenarios themselves
    "CheckedScenario",
    "Diverged",
    "describe_problems",
    "mark_degraded",
    "with_controller",
    "MAX_POWER_MW",
    "ScenarioSource",
]


def __getattr__(name: str) -> Any:
    return load_name(__name__, name)


def __dir__() -> list[str]:
    return list(__all__)
