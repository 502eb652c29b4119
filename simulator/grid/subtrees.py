"""Sums over a tree's subtrees and paths, in memory that is linear in its size."""

from typing import Any

import numpy as np
from scipy import sparse

from simulator.arrays import Floats, Ints

_DEEP = 16  # the mean depth past which doubling beats a stored matrix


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
        return _by_doubling(parent)
    above, rows, columns = below, [], []
    while len(below):
        rows.append(above)
        columns.append(below)
        above = parent[above]
        below, above = below[above >= 0], above[above >= 0]
    row, column = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.ones(len(row)), (row, column)), shape=(count, count))


def _by_doubling(parent: Ints) -> Any:
    """The product of I + Pᵏ for k = 1, 2, 4, …, where P adds each node into its parent."""
    from scipy.sparse.linalg import LinearOperator

    count = len(parent)
    lines = parent[1:].astype(np.int32), np.arange(1, count, dtype=np.int32)
    jumps = [sparse.csc_array((np.ones(count - 1), lines), (count, count))]
    while (further := jumps[-1] @ jumps[-1]).nnz:
        jumps.append(further)

    def product(factors: list[Any]) -> Any:
        def apply(values: Floats) -> Floats:
            total = np.array(values, np.result_type(values, float), order="C")  # phasors too
            for factor in factors:
                total += factor @ total
            return total

        return apply

    down, up = product(jumps), product([jump.T for jump in jumps])
    return LinearOperator((count, count), down, up, down, float, up)


def subtree_ranges(parent: Ints) -> tuple[Ints, Ints]:
    """Where each node's subtree begins and ends in a depth-first listing of the nodes."""
    downwards, size = np.argsort(depths(parent), kind="stable")[1:].tolist(), [1] * len(parent)
    for node in reversed(downwards):
        size[parent[node]] += size[node]
    begin, free = [0] * len(parent), [1] * len(parent)
    for node in downwards:
        begin[node] = free[parent[node]]
        free[parent[node]], free[node] = begin[node] + size[node], begin[node] + 1
    return np.array(begin), np.add(begin, size)


def lies_below(ranges: tuple[Ints, Ints], above: Ints, nodes: Ints) -> Floats:
    """(above, node): 1 where the node is in that subtree."""
    begin, end = ranges
    return ((begin[above, None] <= begin[nodes]) & (begin[nodes] < end[above, None])).astype(float)
