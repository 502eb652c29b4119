"""Feeders from bundled names, files, folders, SimBench codes and Python objects."""

from simulator.grid.readers.options import FeederOptions
from simulator.grid.readers.sources import BUNDLED, read_feeder

__all__ = ["BUNDLED", "FeederOptions", "read_feeder"]
