"""Each customer's account over the runs that show their load. It is never more than is true."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, product

from simulator.accounting.cover import cover
from simulator.accounting.spending import GuaranteeTerms, asked_for
from simulator.adversary.exposure import least_sure
from simulator.findings.account import Against, PrivacyAccount
from simulator.findings.bound import Fault, bound
from simulator.findings.run_ledger import STRONGEST, RunLedger
from simulator.mechanisms.kinds import ONE_CHANGE, Guarantee
from simulator.privacy.ledger import Spent, compose

USES = (2, 5, 10)  # the numbers of uses that a statement of battery noise prices


def accounts_of(
    ledgers: Sequence[RunLedger],
    delta: float,
    window: int | str | None,
    observers: Sequence[str],
    shared: set[str],
) -> dict[str, PrivacyAccount]:
    """`shared` has the customers whose noise recurs in another run."""
    spent = _composed([one.spending(window) for one in ledgers])
    step = _composed([one.spending(1) for one in ledgers])
    per_reading = _composed([one.per_reading for one in ledgers])
    uses = {count: _composed([one.uses(count) for one in ledgers]) for count in USES}
    given = {name: _guarantees(ledgers, name) for name in spent}
    void = {name: Fault.UNLIKE for name in spent if len({g.hides for g in given[name]}) > 1}
    void |= dict.fromkeys(shared, Fault.SHARED_NOISE)
    covers = cover(*(one.run for one in ledgers), void=void)
    # The steps of runs that show a customer's load and have no account of them.
    bare = {
        name: sum(b.run.steps for b in ledgers if name in b.nodes and name not in b.customers)
        for name in spent
    }

    def against(name: str, spec: str) -> Against:
        amount, leaks = spent[name], [one.leak(name, spec) for one in ledgers if name in one.nodes]
        if name in void or (amount.unprotected_steps and not amount.protected_mu_squared):
            leaks = [(replace(leak, mu=math.inf), promised) for leak, promised in leaks]
        return Against.of(leaks, _with_bare(amount, bare[name]), delta)

    if all(one.alike_to_all for one in ledgers):
        for spec, name in product(observers, islice(spent, 1)):
            against(name, spec)  # refuses an observer that does not exist
        alike = {name: against(name, STRONGEST) for name in spent}
        seen = dict.fromkeys((*observers, STRONGEST), alike)
    else:  # one observer after another, since a measurement reuses its work on the last one
        seen = {spec: {name: against(name, spec) for name in spent} for spec in observers}

    def account(name: str) -> PrivacyAccount:
        guarantee = weakest(given[name])
        terms = GuaranteeTerms.weakest([one.terms[name] for one in ledgers if name in one.terms])
        fault = void.get(name, Fault.REFUTED if terms.claim_refuted else None)
        reading = bound(_with_bare(per_reading[name], bare[name]), delta, fault)
        pair = (reading.epsilon, reading.delta_total) if reading.guaranteed else (math.inf, 1.0)
        covered = guarantee.observer if guarantee else STRONGEST
        has_periods = guarantee and not guarantee.has_epsilon
        habits = {}
        if guarantee and guarantee.hides == ONE_CHANGE and not fault:
            lapses = spent[name].unprotected_steps + bare[name]
            habits = {n: bound(_with_bare(uses[n][name], lapses), delta) for n in USES}
        flags = (flag for one in ledgers for flag in one.exposure.flags(name))
        return PrivacyAccount(
            guarantee=guarantee,
            delta=delta,
            spent=_with_bare(spent[name], bare[name]),
            step=_with_bare(step[name], min(bare[name], 1)),
            reading=pair if terms.reading_steps else None,
            terms=terms,
            asked=asked_for(ledgers[0].run, name) if len(ledgers) == 1 else None,
            void=fault,
            flags=tuple(dict.fromkeys(flags)),
            covered=seen[covered][name] if covered in seen else against(name, covered),
            observers={} if has_periods else {spec: seen[spec][name] for spec in observers},
            uses=habits,
            cover=covers.get(name),
        )

    return {name: account(name) for name in spent}


def weakest(guarantees: Sequence[Guarantee]) -> Guarantee | None:
    """One with an ε comes before one for covered periods, so that its fault is told."""
    if len(guarantees) < 2:
        return guarantees[0] if guarantees else None
    narrowest = min(guarantees, key=lambda one: (one.observer == STRONGEST, not one.has_epsilon))
    return replace(narrowest, basis=least_sure(one.basis for one in guarantees))


def _guarantees(ledgers: Sequence[RunLedger], name: str) -> list[Guarantee]:
    return [one.guarantee for one in ledgers if one.guarantee and name in one.customers]


def _composed(parts: Sequence[dict[str, Spent]]) -> dict[str, Spent]:
    return parts[0] if len(parts) == 1 else compose(parts)


def _with_bare(spent: Spent, steps: float) -> Spent:
    return replace(spent, unprotected_steps=spent.unprotected_steps + steps) if steps else spent
