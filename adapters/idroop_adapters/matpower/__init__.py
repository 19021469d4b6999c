"""Networks from MATPOWER case files."""

from idroop_adapters.matpower.reader import read_matpower

__all__ = ["read_matpower"]
