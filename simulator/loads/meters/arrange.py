"""From records to one value for each step, customer, register and column."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from simulator.arrays import Floats, Ints
from simulator.loads.meters.limits import refuse_many_steps
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.records import Records, merge_duplicates
from simulator.loads.meters.timeline import Timeline


@dataclass(frozen=True)
class Arranged:
    """A track is a register, or several that take turns, as those of day and night tariffs do."""

    values: Floats  # (step, customer, track, column), with NaN where there is no reading
    track_of: Ints  # (customer, register), -1 for a register that the customer lacks
    signs: Ints  # (track,)


def arrange(records: Records, line: Timeline, options: MeterOptions, notes: list[str]) -> Arranged:
    values, registers = records.values, len(records.signs)
    customers, width = records.customers, values.shape[1]
    refuse_many_steps(line, customers * width, records.where(int(line.step_of.argmax())))
    cells, single = line.steps * customers, (np.zeros((customers, 1), dtype=int), records.signs)
    whole = registers == 1 and len(values) == cells
    if whole and (order := _customer_blocks(records, line)) is not None:
        blocks = values.reshape(customers, line.steps, 1, width)
        blocks = blocks if (np.diff(order) > 0).all() else blocks[order]
        return Arranged(blocks.swapaxes(0, 1), *single)
    cell: Ints = line.step_of * customers
    cell += records.customer
    if whole and (cell[1:] > cell[:-1]).all():
        return Arranged(values.reshape(line.steps, customers, 1, width), *single)
    seen = np.zeros(cells, dtype=bool)
    seen[cell] = True
    if np.count_nonzero(seen) < len(cell):
        key = cell * registers + records.register
        records, kept = merge_duplicates(records, key, line, options, notes)
        cell = cell[kept]
    if registers == 1:
        table = np.full((cells, width), np.nan)
        table[cell] = records.values
        return Arranged(table.reshape(line.steps, customers, 1, width), *single)
    return _by_track(records, cell, line, notes)


def _customer_blocks(records: Records, line: Timeline) -> Ints | None:
    """Which block of rows is each customer's, if each block is one whole series in order."""
    steps = line.step_of.reshape(records.customers, line.steps)
    owners = records.customer.reshape(steps.shape)
    if len(np.unique(owners[:, 0])) < records.customers:
        return None
    whole = (owners == owners[:, :1]).all() and (steps == np.arange(line.steps)).all()
    return np.argsort(owners[:, 0]) if whole else None


def _by_track(records: Records, cell: Ints, line: Timeline, notes: list[str]) -> Arranged:
    track_of, signs = _take_turns(records, cell)
    shape = (line.steps, records.customers, len(signs), records.values.shape[1])
    refuse_many_steps(line, int(np.prod(shape[1:])), records.where(len(cell) - 1))
    table, track = np.full(shape, np.nan), track_of[records.customer, records.register]
    slots, slot = table.reshape(-1, shape[3]), cell * len(signs) + track
    slots[slot] = 0
    np.add.at(slots, slot, records.values)

    # A home with no solar panels has no register of export at all, which is no gap.
    owned = np.zeros(shape[1:3], dtype=bool)
    owned[records.customer, track] = True
    lacking = ~owned & owned[:, signs > 0].any(axis=1, keepdims=True)
    if lacking.any():
        table[:, lacking] = 0
        customer = int(np.argwhere(lacking)[0, 0])
        notes.append(
            "assumed: zero for registers that a customer never has, such as "
            + records.name(customer, np.flatnonzero(track_of[customer] < 0).tolist(), 0)
        )
    return Arranged(table, track_of, signs)


def _take_turns(records: Records, cell: Ints) -> tuple[Ints, Ints]:
    """Each customer's registers' tracks, and the tracks' signs.

    Two registers of one sign share a track, unless they mostly have rows at the same times.
    """
    rows, registers = np.unique(cell, return_inverse=True)[1], len(records.signs)
    shape = (len(cell), records.customers * registers)
    present = csr_array((np.ones(len(cell)), (rows, records.series)), shape=shape)
    together = (present.T @ present).tocsr()
    counts, track_of = together.diagonal(), np.full(shape[1], -1)
    signs = np.empty(0, dtype=int)
    for own in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
        span, sign = slice(*together.indptr[own : own + 2]), records.signs[own % registers]
        tracks = track_of[together.indices[span]]
        shared = np.bincount(tracks + 1, together.data[span], len(signs) + 1)[1:]
        free = np.flatnonzero((2 * shared < counts[own]) & (signs == sign))
        track_of[own] = free[shared[free].argmin()] if len(free) else len(signs)
        signs = signs if len(free) else np.append(signs, sign)
    return track_of.reshape(-1, registers), signs
