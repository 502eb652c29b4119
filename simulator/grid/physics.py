"""The linear model that fits a feeder."""

from simulator.grid.feeder import Feeder
from simulator.grid.lindistflow import LinDistFlow
from simulator.grid.model import GridModel


def grid_model(feeder: Feeder) -> GridModel:
    if feeder.network is None:
        return LinDistFlow(feeder)
    from simulator.grid.three_phase import ThreePhase  # SciPy's solvers are slow to import

    return ThreePhase(feeder, feeder.network)
