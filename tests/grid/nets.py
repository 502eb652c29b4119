"""Small pandapower nets that several test files share."""

import copy
from functools import cache

import pytest

from tests.grid.support import assert_matches_power_flow

pp = pytest.importorskip("pandapower")


def line(net, one, other, km=1.0, **more):
    return pp.create_line_from_parameters(net, one, other, km, 0.3, 0.35, 0, 0.4, **more)


@cache
def _lane():
    net = pp.create_empty_network()
    for name in ("yard", "mill", "farm"):
        pp.create_bus(net, 11, name=name)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    line(net, 0, 1, 3)
    line(net, 1, 2, 2)
    pp.create_load(net, 1, 0.7, 0.2)
    pp.create_load(net, 2, 1.1, 0.4)
    return net


def lane():
    """Three buses in a row at 11 kV, with 0.7 MW at the mill and 1.1 MW at the farm."""
    return copy.deepcopy(_lane())


def matches(feeder, net):
    return assert_matches_power_flow(feeder, net, net.bus.name)
