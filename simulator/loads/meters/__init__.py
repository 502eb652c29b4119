"""Meter files, price files and DataFrames, read onto a regular time axis.

`read.py` is the way in. A file goes through these modules in turn, and only they import pandas:

    formats, source, body   the file as a header and columns of cells
    layout, values, rows    which columns and rows hold what, and in which unit
    stamps, times           cells to clock times, and clock times to instants
    collect, records        one record for each reading, with the files joined
    steps, totals, series   records on regular steps, with gaps filled and parts added up
"""

from simulator.loads.meters.options import Files, MeterOptions, PriceFile
from simulator.loads.meters.read import find_files, read_meters, read_prices
from simulator.loads.meters.readings import Prices, Readings, resample
from simulator.loads.meters.units import common_currency

__all__ = [
    "Files",
    "MeterOptions",
    "PriceFile",
    "Prices",
    "Readings",
    "common_currency",
    "find_files",
    "read_meters",
    "read_prices",
    "resample",
]
