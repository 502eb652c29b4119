"""One run's ledger and leaks, each read from the file once."""

from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from simulator.accounting.batteries import repeated
from simulator.accounting.run import Run
from simulator.accounting.spending import reading_spending, reading_steps, spending, terms_of
from simulator.adversary.exposure import Exposure, Leak, covers_prices
from simulator.adversary.observers import Observer, resolve_observer
from simulator.arrays import Floats, Ints
from simulator.errors import InputError
from simulator.mechanisms.kinds import ONE_CHANGE, Perturbs
from simulator.privacy.ledger import Entries, Spent, total

STRONGEST = "everything"  # the observer who sees all that any other does


class RunLedger:
    def __init__(self, run: Run, power_noise: float = 0.0, voltage_noise: float = 0.0) -> None:
        self.run, self.nodes, self.customers = run, set(run.nodes), set(run.customers)
        self.terms, self.exposure = terms_of(run), Exposure(run)
        self.guarantee = run.kind.guarantee
        self.loaded = list(compress(run.nodes, run.hdf5["feeder/loaded"][()]))
        self._noise = power_noise, voltage_noise
        self._spent: dict[int | str | None, dict[str, Spent]] = {}
        self._common: dict[str, Observer | None] = {}

    def spending(self, window: int | str | None = None) -> dict[str, Spent]:
        if window is None or window == 1:
            return self._totals[window is not None]
        if window not in self._spent:
            self._spent[window] = spending(self.run, window)
        return self._spent[window]

    @cached_property
    def _totals(self) -> tuple[dict[str, Spent], dict[str, Spent]]:
        """Over the whole run and in the worst step, from one pass over the ledger."""
        run = self.run
        if run.kind.meter and not run.kind.has_epsilon:  # no step has an ε
            whole, step = (Spent(unprotected_steps=n) for n in (run.steps, min(run.steps, 1)))
            return dict.fromkeys(run.customers, whole), dict.fromkeys(run.customers, step)
        sums, worst = np.zeros((2, len(run.customers), len(fields(Spent))))
        for batch in run.blocks() if run.customers else ():
            entries, place = _distinct(
                [run.array(f"ledger/{f.name}", *batch) for f in fields(Entries)]
            )
            added, most = (
                np.array(
                    [[*vars(one).values()] for one in total([entries], place.max() + 1, window)]
                )
                for window in (None, 1)
            )
            sums, worst = sums + added[place], np.maximum(worst, most[place])
        return (
            {name: Spent(*row) for name, row in zip(run.customers, sums.tolist(), strict=True)},
            {name: Spent(*row) for name, row in zip(run.customers, worst.tolist(), strict=True)},
        )

    @property
    def alike_to_all(self) -> bool:
        """Whether the leak is the same whoever watches."""
        return self.guarantee is None or covers_prices(self.run.kind)

    @property
    def unproved(self) -> Sequence[str]:
        """Those for whom a battery rule or a user's function acts with no guarantee."""
        kind = self.run.kind
        if kind.guarantee:
            return ()
        if kind.dispatch.perturbs is Perturbs.UNKNOWN:
            return [*self.run.customers, *self.loaded]
        return self.run.customers if kind.meter else ()

    @cached_property
    def per_reading(self) -> dict[str, Spent]:
        """Over the worst steps that one reading of each customer's meter can change."""
        reach = set(reading_steps(self.run).tolist())
        if len(reach) > 1 or self.run.kind.hides == ONE_CHANGE:
            return reading_spending(self.run)
        steps = min(reach, default=0)
        return self.spending(steps if 0 < steps < self.run.steps else None)

    def uses(self, count: int) -> dict[str, Spent]:
        """Under battery noise, the spending on a change of `count` times β."""
        if self.run.kind.hides != ONE_CHANGE:
            return {}
        return repeated(self.run, self.spending(), count)

    def leak(self, customer: str, spec: str) -> tuple[Leak, float | None]:
        """What one release leaks to an observer, and the μ that the ledger charges for it."""
        feeder = self.run.feeder
        if spec not in self._common:
            try:
                self._common[spec] = resolve_observer(spec, feeder, None, *self._noise)
            except InputError:  # their sensors depend on the customer; a real mistake recurs below
                self._common[spec] = None
        observer = self._common[spec] or resolve_observer(spec, feeder, customer, *self._noise)
        return self.exposure.verdict(customer, observer), self.exposure.promised.get(customer)


def _distinct(columns: list[Floats]) -> tuple[Entries, Ints]:
    """A batch without the customers who spend as the first does, and each one's place in it."""
    kept = np.any([(column != column[:, :1]).any(axis=0) for column in columns], axis=0)
    kept[0] = True
    arrays: list[Any] = columns if kept.all() else [column[:, kept] for column in columns]
    return Entries(*arrays), np.where(kept, kept.cumsum() - 1, 0)
