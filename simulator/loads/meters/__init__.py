"""Meter files and DataFrames, read into mean power on a regular time axis."""

from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.read import read_meters
from simulator.loads.meters.readings import Readings, resample

__all__ = ["MeterOptions", "Readings", "read_meters", "resample"]
