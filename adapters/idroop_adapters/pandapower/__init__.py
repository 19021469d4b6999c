"""Networks from pandapower."""

from idroop_adapters.pandapower.cases import read_case

__all__ = ["read_case"]
