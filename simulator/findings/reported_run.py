"""One run as a report looks at it: whom it follows, through whose eyes, and what was spent."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from simulator.accounting.run import Run
from simulator.adversary.observers import OBSERVERS, resolve_observer
from simulator.arrays import Floats
from simulator.errors import DpopfError, InputError
from simulator.findings.account import PrivacyAccount
from simulator.findings.bills import Bills, find_bills
from simulator.findings.bound import PrivacyBound
from simulator.findings.operation import PRICE_SERIES, mean_prices
from simulator.findings.run_ledger import RunLedger
from simulator.findings.summary import Summary, summary_of
from simulator.findings.verdict import Verdict, decide

if TYPE_CHECKING:
    from simulator.adversary import AttackResult

# The observer whom the paper's claim covers, and the strongest one.
DEFAULT_OBSERVERS = ("own-flow", "everything")
MOST_ATTACKED_STEPS = 150_000  # an attack holds its readings in memory


class NothingToShowError(InputError):
    """The run has nothing for this plot. The page says so in the plot's place."""


class ReportedRun:
    """Each part is computed once, when it is first asked for."""

    def __init__(
        self,
        run: Run,
        customer: str | None = None,
        observers: Sequence[str] = DEFAULT_OBSERVERS,
        start: int = 0,
        on_page: bool = False,
    ) -> None:
        self.run, self.observers, self.start, self.on_page = run, tuple(observers), start, on_page
        self.protected = run.customers if run.kind.has_epsilon else ()  # those who get noise
        if customer is not None and run.feeder.index(customer, f"{run.path}: customer") == 0:
            raise InputError(f"{run.path}: {customer!r} is the substation; name a customer.")
        self.chosen = customer
        for spec in self.observers:
            resolve_observer(spec, run.feeder, run.nodes[-1])
        self._attacks: dict[str, AttackResult | str] = {}

    @cached_property
    def ledger(self) -> RunLedger:
        return RunLedger(self.run)

    @cached_property
    def summary(self) -> Summary:
        """Its statement is for the named observers, and for any others that were chosen."""
        return summary_of(self.ledger, None, list(dict.fromkeys((*OBSERVERS, *self.observers))))

    @cached_property
    def verdict(self) -> Verdict:
        return decide(self.summary.privacy)

    @property
    def accounts(self) -> dict[str, PrivacyAccount]:
        return self.summary.privacy.customers

    @property
    def bare(self) -> tuple[str, ...]:
        return self.verdict.bare

    @property
    def candidates(self) -> tuple[str, ...]:
        """Those whom the mechanism acts for, or else everyone."""
        kind = self.run.kind
        return (self.run.customers if kind.has_epsilon or kind.meter else ()) or self.run.nodes[1:]

    @cached_property
    def customer(self) -> str:
        """The chosen one, or the worst protected. Ties go to a branch's end, then to size."""
        if self.chosen is not None:
            return self.chosen
        feeder, parents = self.run.feeder, set(self.run.feeder.parent.tolist())

        def interest(name: str) -> tuple[Any, ...]:
            node = feeder.index(name, "customer")
            worst: tuple[Any, ...] = self.figures(name).weakness if self.protected else ()
            if cover := self.verdict.cover:
                worst = (-cover.shares.get(name, 2.0),)  # a home with no data comes last
            return *worst, feeder.load_p[node] > 0, node not in parents, feeder.load_p[node]

        return max(self.candidates, key=interest)

    @property
    def named(self) -> list[str]:
        """The customers whom the verdict singles out, the followed one first."""
        verdict = self.verdict
        groups = [verdict.cover.worst] if verdict.cover else []
        if verdict.noise:
            groups += [verdict.noise.worst.names, verdict.noise.step.names]
        groups += [*verdict.flag_kinds.values(), *verdict.caveats.values(), verdict.bare]
        # A list in the text gives five names in full, and of more than that the first four.
        listed = (
            one if len(one) == 5 else one[:4] for one in groups if len(one) < verdict.everyone
        )
        return list(dict.fromkeys(chain([self.customer], *listed)))

    @cached_property
    def bills(self) -> Bills:
        self.require("truth/load_p")
        try:
            found = find_bills(self.run, foresight=False)
        except InputError as error:
            raise NothingToShowError(str(error).replace(str(self.run.path), "the file")) from None
        if not found.customers:
            raise NothingToShowError("no customer has a load to bill.")
        return found

    @cached_property
    def mean_prices(self) -> Floats:
        """(part, node): each nodal price, and then its parts of energy, congestion and voltage."""
        if PRICE_SERIES[0] not in self.run:
            raise NothingToShowError(
                "the file has no nodal prices. For them, set run.prices = true."
            )
        self.require(*PRICE_SERIES)
        if np.isnan(means := mean_prices(self.run)).all():
            raise NothingToShowError("no step has a plan, so no node has a price.")
        return means

    def skip_blank(self, why: str) -> None:
        """For a plot that would be blank. The page gives the reason instead; `plot` draws it."""
        if self.on_page:
            raise NothingToShowError(why)

    def figures(
        self, name: str, window: int | None = None, observer: str | None = None
    ) -> PrivacyBound:
        """A customer's guarantee over their worst `window` steps, or over the whole run."""
        return self.accounts[name].judge(self.ledger.spending(window)[name], observer)

    def attack(self, observer: str) -> "AttackResult":
        """All attacks on the customer. One that cannot be made does not stop the report.

        Those that learn are slow, so only the last observer makes them.
        """
        from simulator.adversary.attacks.registry import ATTACKS, attack

        self.require("truth/load_p")
        if observer not in self._attacks:
            run = beginning(self.run, MOST_ATTACKED_STEPS)
            quick = [name for name, one in ATTACKS.items() if not one.learns]
            chosen = None if observer == self.observers[-1] else quick
            try:
                self._attacks[observer] = attack(run, observer, self.customer, chosen)
            except DpopfError as error:
                self._attacks[observer] = str(error).replace(str(run.path), run.path.name)
        if isinstance(result := self._attacks[observer], str):
            raise NothingToShowError(f"no attack could be made: {result}")
        return result

    def require(self, *paths: str) -> None:
        if not self.run.steps:
            raise NothingToShowError("the run has no steps.")
        try:
            self.run.require(*paths)
        except InputError as error:
            raise NothingToShowError(str(error).replace(str(self.run.path), "the file")) from None
        if not all(path in self.run for path in paths):
            raise NothingToShowError("the file has no /truth. Give the whole run file.")


def beginning(run: Run, steps: int) -> Run:
    """The run, cut off after so many steps."""
    return run if run.steps <= steps else _Beginning(run, steps)


class _Beginning(Run):
    def __init__(self, run: Run, steps: int) -> None:
        super().__init__(run.path, run.hdf5)
        self.steps = steps
        self.axis = replace(self.axis, steps=self.steps)

    def array(
        self, name: str, first: int = 0, stop: int | None = None, columns: list[str] | None = None
    ) -> NDArray[Any]:
        stop = self.steps if stop is None else min(stop, self.steps)
        return super().array(name, first, stop, columns)
