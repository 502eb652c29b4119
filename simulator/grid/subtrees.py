"""Sums over a tree's subtrees and paths, in memory that is linear in its size."""

from typing import Any

import numpy as np
from scipy import sparse

from simulator.arrays import Floats, Ints

_DEEP = 40  # the mean depth past which substitution beats a stored matrix


def depths(parent: Ints) -> Ints:
    """The number of lines between each node and node 0, by doubling the reach of each pointer."""
    depth, above = (parent >= 0).astype(int), np.maximum(parent, 0)
    for _ in range(len(parent).bit_length()):
        depth, above = depth + depth[above], above[above]
    return depth


def subtree_operator(parent: Ints) -> Any:
    """Entry (i, j) is 1 where node j is node i or lies below it. Use it through `@` and `.T`."""
    count = len(parent)
    below: Ints = np.arange(count)
    if depths(parent).mean() > _DEEP:
        from scipy.sparse.linalg import LinearOperator, splu

        feeds = sparse.csc_array((np.ones(count - 1), (parent[1:], below[1:])), (count, count))
        factors = splu(sparse.eye_array(count, format="csc") - feeds)

        def solver(transposed: str) -> Any:
            return lambda values: factors.solve(np.asarray(values, float), transposed)

        down, up = solver("N"), solver("T")
        return LinearOperator((count, count), down, up, down, float, up)
    above, rows, columns = below, [], []
    while len(below):
        rows.append(above)
        columns.append(below)
        above = parent[above]
        below, above = below[above >= 0], above[above >= 0]
    row, column = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.ones(len(row)), (row, column)), shape=(count, count))


def spans(parent: Ints) -> tuple[Ints, Ints]:
    """Where each node's subtree begins and ends in a depth-first listing of the nodes."""
    downwards, size = np.argsort(depths(parent), kind="stable")[1:].tolist(), [1] * len(parent)
    for node in reversed(downwards):
        size[parent[node]] += size[node]
    begin, free = [0] * len(parent), [1] * len(parent)
    for node in downwards:
        begin[node] = free[parent[node]]
        free[parent[node]], free[node] = begin[node] + size[node], begin[node] + 1
    return np.array(begin), np.add(begin, size)


def lies_below(spans: tuple[Ints, Ints], above: Ints, nodes: Ints) -> Floats:
    """(above, node): 1 where the node is in that subtree."""
    begin, end = spans
    return ((begin[above, None] <= begin[nodes]) & (begin[nodes] < end[above, None])).astype(float)
