"""Loads that are copies or multiples of each other, found from their values.

Each load is centred and scaled to unit length, which removes an offset and a factor. Twins then
lie close together, and a k-d tree finds them without comparing every pair. Loads are compared in
two ways: over sampled steps of the run, and reading by reading over the whole of their data, which
sees through a shift in time and does not depend on the run's length.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from simulator.arrays import Bools, Floats, Ints
from simulator.loads.axis import TimeAxis
from simulator.loads.patterns import periodic
from simulator.loads.sources import PatternSource, SeriesSource, Source

_NEAR = 0.1  # what coarse rounding may leave, as a share of the load's standard deviation
_CHANCE = 1e-9  # of unrelated loads passing for twins; those that seldom change must be nearer
_POINTS = 512  # that stand for one load
_PATTERN_STEPS = 4_096
_MOST_PARTS = 60  # readings that are averaged for one step
_CHUNK_VALUES = 1 << 22
_TREE_AXES, _CANDIDATES = 12, 4


@dataclass(frozen=True)
class _Sketches:
    """The distinct series of one source, each in a few points."""

    nodes: Ints
    series_of: Ints  # (source node,), which series each node takes
    length: int  # of their data
    whole: Floats  # (point, series), centred
    changes: Ints  # (series,), how often each changes in its data
    sampled: Floats  # (sampled step, series), on the run's steps


def find_twins(sources: Sequence[Source], axis: TimeAxis) -> Ints:
    """The nodes whose load varies, and is a·x + b for the load x of another.

    Sources that draw each node's load from a random stream of its own are left out.
    """
    steps = np.arange(axis.steps) if axis.steps <= _POINTS else _sample(axis.steps)
    found = [_measured(s, axis, steps) for s in sources if isinstance(s, SeriesSource)]
    found += [
        _patterned(s, steps) for s in sources if isinstance(s, PatternSource) and s.components
    ]
    if not found:
        return np.empty(0, dtype=int)
    starts = np.cumsum([0, *(len(sketches.changes) for sketches in found)])
    series_of = np.concatenate([s.series_of + at for s, at in zip(found, starts, strict=False)])
    changes = np.concatenate([sketches.changes for sketches in found])
    twin = (np.bincount(series_of) > 1) & (changes > 0)

    sampled = np.hstack([sketches.sampled for sketches in found])
    moves = np.count_nonzero(np.diff(sampled, axis=0), axis=0)
    twin |= _have_neighbour(sampled - sampled.mean(axis=0), np.where(moves > 1, moves, 0))
    alike = defaultdict(list)
    for number, sketches in enumerate(found):
        if sketches.length > 2:  # any two pairs of readings differ by a factor and an offset
            alike[sketches.length].append(number)
    for numbers in alike.values():
        at = np.concatenate([np.arange(starts[n], starts[n + 1]) for n in numbers])
        twin[at] |= _have_neighbour(np.hstack([found[n].whole for n in numbers]), changes[at])
    return np.sort(np.concatenate([sketches.nodes for sketches in found])[twin[series_of]])


def _sample(steps: int) -> Ints:
    """At random, since evenly spaced steps could all fall at one time of day."""
    return np.unique(np.random.default_rng(0).integers(steps, size=_POINTS))


def _patterned(source: PatternSource, steps: Ints) -> _Sketches:
    components, nodes = source.components or (), source.nodes[source.level != 0]
    values = periodic(np.arange(_PATTERN_STEPS), components)[:, None]
    series = np.arange(min(len(nodes), 1))  # the one pattern, unless no node takes it
    sampled = periodic(steps, components)[:, None][:, series]
    return _Sketches(nodes, np.zeros_like(nodes), len(values), *_sketch(values, series), sampled)


def _measured(source: SeriesSource, axis: TimeAxis, steps: Ints) -> _Sketches:
    own, used = source.axis, source.scale != 0
    series, first, series_of = np.unique(
        source.series[used], return_index=True, return_inverse=True
    )
    parts = min(-(-axis.step_seconds // own.step_seconds), _MOST_PARTS)
    sampled = np.zeros((len(steps), len(series)))
    for part in range(parts):
        seconds = axis.start - own.start + (steps * parts + part) * axis.step_seconds // parts
        rows = seconds[:, None] // own.step_seconds + source.ahead[used][first]
        sampled += source.power[rows % own.steps, series]
    return _Sketches(
        source.nodes[used], series_of, own.steps, *_sketch(source.power, series), sampled
    )


def _sketch(values: Floats, series: Ints) -> tuple[Floats, Ints]:
    """Centred series in a few points each, and how often each changes.

    Each reading is added to one point with a random sign. That keeps distances about as they are
    (a count sketch), and unlike a sample it cannot miss a load that is seldom on.
    """
    length = len(values)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], length)
    mixer = csr_array((signs, np.arange(length) % _POINTS, np.arange(length + 1))).T
    points, changes = np.empty((mixer.shape[0], len(series))), np.empty(len(series), dtype=int)
    width = max(_CHUNK_VALUES // length, 1)
    for at in range(0, len(series), width):
        chunk = values[:, series[at : at + width]]
        points[:, at : at + width] = mixer @ (chunk - chunk.mean(axis=0))
        changes[at : at + width] = np.count_nonzero(chunk[1:] != chunk[:-1], axis=0)
    return points, changes


def _have_neighbour(points: Floats, changes: Ints) -> Bools:
    """Which columns of `points` are nearly parallel to another. Those with no changes never are."""
    found, size = np.zeros(len(changes), dtype=bool), np.linalg.norm(points, axis=0)
    live = np.flatnonzero((changes > 0) & (size > 0) & np.isfinite(size))
    if len(live) < 2:
        return found
    units = (points[:, live] / size[live]).T
    near = np.minimum(_CHANCE ** (1 / np.maximum(changes[live] - 1, 1)), _NEAR)
    axes = np.random.default_rng(0).normal(size=(len(points), _TREE_AXES)) / np.sqrt(_TREE_AXES)
    seen = units @ axes
    # Exact copies are settled first, since a tree cannot split equal points.
    _, first, group, count = np.unique(
        seen.round(12), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    twin, units, seen, near = count > 1, units[first], seen[first], near[first]
    _, others = KDTree(np.vstack([seen, -seen])).query(
        seen, _CANDIDATES + 1, distance_upper_bound=3 * _NEAR
    )
    for other in others.T:
        own = np.flatnonzero((other < 2 * len(seen)) & (other % len(seen) != np.arange(len(seen))))
        flipped, partner = np.divmod(other[own], len(seen))
        sign = np.where(flipped, -1, 1)[:, None]
        apart = np.linalg.norm(units[own] - sign * units[partner], axis=1)
        close = apart <= np.maximum(near[own], near[partner])
        twin[own[close]] = twin[partner[close]] = True
    found[live] = twin[group.ravel()]
    return found
