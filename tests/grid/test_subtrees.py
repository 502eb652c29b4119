from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.grid import subtrees
from simulator.grid.lindistflow import LinDistFlow
from simulator.grid.model import GridState
from simulator.solving.limits import der_range


@given(st.integers(2, 200), st.integers(1, 50), st.integers(0, 2**32))
def test_sums_depths_and_ranges_agree_with_walking_up_the_tree(count, spread, seed):
    rng = np.random.default_rng(seed)
    order = np.r_[0, 1 + rng.permutation(count - 1)]
    parent = np.full(count, -1)
    parent[order[1:]] = order[[rng.integers(max(k - spread, 0), k) for k in range(1, count)]]
    walked = np.zeros((count, count))
    for node in range(count):
        above = node
        while above >= 0:
            walked[above, node], above = 1, parent[above]
    nodes, values = np.arange(count), rng.standard_normal((3, count, 2)) @ [1, 1j]
    operator = subtrees.subtree_operator(parent)
    assert (subtrees.depths(parent) == walked.sum(axis=0) - 1).all()
    assert (subtrees.lies_below(subtrees.subtree_ranges(parent), nodes, nodes) == walked).all()
    assert values @ operator == pytest.approx(values @ walked)
    assert values @ operator.T == pytest.approx(values @ walked.T)


def test_the_gradient_is_the_transpose_of_the_response(radial15):
    rng, grid = np.random.default_rng(0), LinDistFlow(radial15)
    drawn, weights = rng.standard_normal((2, 1, 15)), rng.standard_normal((3, 1, 15))
    forward = np.sum(weights * list(vars(grid.response(*drawn)).values()))
    assert np.sum(drawn * grid.gradient(GridState(*weights))) == pytest.approx(forward)


def test_a_fixed_set_point_survives_the_rounding_of_tan_phi(radial15):
    p, q = np.arange(1, 16) / 100, np.full(15, 0.07)
    lower, upper = der_range(replace(radial15, p_min=p, p_max=p, q_min=q, q_max=q, tan_phi=q / p))
    assert (lower == p).all() and (upper == p).all()
