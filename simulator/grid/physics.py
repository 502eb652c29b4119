"""The linear model that fits a feeder."""

from simulator.grid.feeder import Feeder
from simulator.grid.lindistflow import LinDistFlow
from simulator.grid.model import GridModel


def grid_model(feeder: Feeder) -> GridModel:
    return LinDistFlow(feeder)
