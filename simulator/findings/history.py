"""One customer's spending as the run went on."""

from collections.abc import Iterator
from dataclasses import astuple, fields

import numpy as np

from simulator.accounting.run import Run
from simulator.findings.bins import bin_edges
from simulator.privacy.ledger import Entries, Spent, total


def history(run: Run, name: str, window: int | None = None) -> list[Spent]:
    """For each bin: the spending up to its end, or that of the worst window that ends in it."""
    found = [Spent()] * (len(bin_edges(run)) - 1)
    so_far, tail = Spent(), np.zeros((len(fields(Entries)), 0, 1))
    for number, piece in _pieces(run, name):
        if window is None:
            found[number] = so_far = so_far + total([Entries(*piece)], 1)[0]
        else:
            recent = np.concatenate([tail, piece], axis=1)
            worst = total([Entries(*recent)], 1, window)[0]
            found[number] = Spent(*map(max, astuple(found[number]), astuple(worst)))
            tail = recent[:, max(recent.shape[1] - window + 1, 0) :]
    return found


def _pieces(run: Run, name: str) -> Iterator[tuple[int, np.ndarray]]:
    """The customer's ledger, (field, step, 1), cut at the edges of both batches and bins."""
    length = int(bin_edges(run)[1])
    for first, stop in run.blocks():
        paths = (f"ledger/{field.name}" for field in fields(Entries))
        batch = np.array([run.array(path, first, stop, [name]) for path in paths], dtype=float)
        for number in range(first // length, (stop - 1) // length + 1):
            yield number, batch[:, max(number * length - first, 0) : (number + 1) * length - first]
