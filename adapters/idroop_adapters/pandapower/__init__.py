"""Networks from pandapower."""

from idroop_adapters.pandapower.cases import read_case
from idroop_adapters.pandapower.convert import read_net
from idroop_adapters.pandapower.files import read_excel, read_json

__all__ = ["read_case", "read_excel", "read_json", "read_net"]
