"""How a run kept to the budgets of its scenario."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from simulator.findings.account import PrivacyAccount
from simulator.findings.bound import PrivacyBound, bound
from simulator.findings.run_ledger import RunLedger
from simulator.findings.values import fields_of


@dataclass(frozen=True)
class BudgetUse:
    epsilon: float
    delta: float
    window: int | None  # steps; None for the whole run
    customers: tuple[str, ...]
    spent_epsilon: float  # the most that the ledger charged any of them, with the floor inside δ
    detection_rate: float
    bounds: dict[str, PrivacyBound]  # each one's, against the covered observer

    @property
    def spender(self) -> str:
        return max(self.bounds, key=lambda name: self.bounds[name].epsilon_within_delta)

    @property
    def excess(self) -> float:
        return self.bounds[self.spender].epsilon_within_delta - self.epsilon

    @property
    def overspent(self) -> list[str]:
        return [n for n, one in self.bounds.items() if one.epsilon_within_delta > self.epsilon]

    @property
    def kept(self) -> bool:
        return not self.overspent

    @property
    def weakest(self) -> PrivacyBound:
        return max(self.bounds.values(), key=lambda one: one.weakness)

    def as_dict(self) -> dict[str, Any]:
        return fields_of(self, "bounds")


def budget_uses(ledger: RunLedger, accounts: dict[str, PrivacyAccount]) -> tuple[BudgetUse, ...]:
    """One for each distinct budget."""
    if ledger.run.kind.meter and not ledger.run.kind.has_epsilon:
        return ()
    holders = defaultdict(list)
    for name, budgets in ledger.run.settings["budgets"].items():
        for budget in budgets:
            holders[budget["epsilon"], budget["delta"], budget["window"]].append(name)
    found = []
    for (epsilon, delta, window), names in holders.items():
        spent = ledger.spending(window)
        charged = [bound(spent[name], delta, accounts[name].void) for name in names]
        found.append(
            BudgetUse(
                epsilon,
                delta,
                window,
                tuple(names),
                max(one.epsilon_within_delta for one in charged),
                max(one.detection_rate for one in charged),
                {name: accounts[name].judge(spent[name], delta=delta) for name in names},
            )
        )
    return tuple(found)
