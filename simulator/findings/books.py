"""One run's ledger and leaks, each read from the file once."""

from functools import cached_property
from itertools import compress

from simulator.adversary.exposure import Exposure
from simulator.adversary.exposure import Verdict as Leak
from simulator.adversary.observers import Observer, resolve_observer
from simulator.errors import InputError
from simulator.privacy.ledger import Spent
from simulator.store.accounts import reading_spending, reading_steps, spending, terms_of
from simulator.store.battery_accounts import cover, repeated
from simulator.store.reader import Run


class Books:
    def __init__(self, run: Run, power_noise: float = 0.0, voltage_noise: float = 0.0) -> None:
        self.run, self.nodes, self.customers = run, set(run.nodes), set(run.customers)
        self.terms, self.exposure = terms_of(run), Exposure(run)
        self.covers, self.guarantee = cover(run), run.kind.guarantee
        self.loaded = list(compress(run.nodes, run.hdf5["feeder/loaded"][()]))
        self._noise = power_noise, voltage_noise
        self._spent: dict[int | str | None, dict[str, Spent]] = {}
        self._common: dict[str, Observer | None] = {}

    def spending(self, window: int | str | None = None) -> dict[str, Spent]:
        if window not in self._spent:
            self._spent[window] = spending(self.run, window)
        return self._spent[window]

    @cached_property
    def per_reading(self) -> dict[str, Spent]:
        """Over the worst steps that one reading of each customer's meter can change."""
        reach = set(reading_steps(self.run).tolist())
        if len(reach) > 1 or self.run.kind.battery_noise:
            return reading_spending(self.run)
        steps = min(reach, default=0)
        return self.spending(steps if 0 < steps < self.run.steps else None)

    def uses(self, count: int) -> dict[str, Spent]:
        """Under battery noise, the spending on a change of `count` times β."""
        return repeated(self.run, self.spending(), count) if self.run.kind.battery_noise else {}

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
