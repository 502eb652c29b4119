"""pandapower nets. Only their tables are read, so pandapower need not be installed."""

from simulator.grid.readers.pandapower.net import read_net
from simulator.grid.readers.pandapower.saved import read_net_json

__all__ = ["read_net", "read_net_json"]
