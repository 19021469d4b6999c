from typing import Any


def playback_network(scenario: Any) -> Any:
    raise NotImplementedError


def playback_grid(scenario: Any, network: Any) -> Any:
    raise NotImplementedError
