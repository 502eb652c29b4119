"""Each customer's account over the runs that show their load. It is never more than is true."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, product

from simulator.accounting.spending import GuaranteeTerms
from simulator.adversary.exposure import least_sure
from simulator.findings.account import Against, PrivacyAccount
from simulator.findings.bound import Fault, bound
from simulator.findings.cover import joint_cover
from simulator.findings.run_ledger import STRONGEST, RunLedger
from simulator.mechanisms.kinds import ONE_CHANGE, TIMING, Guarantee
from simulator.privacy.ledger import Spent, compose

USES = (2, 5, 10)  # the numbers of uses that a statement of battery noise prices


def accounts_of(
    books: Sequence[RunLedger],
    delta: float,
    window: int | str | None,
    observers: Sequence[str],
    shared: set[str],
) -> dict[str, PrivacyAccount]:
    """`shared` has the customers whose noise recurs in another run."""
    spent = _composed([one.spending(window) for one in books])
    step = _composed([one.spending(1) for one in books])
    per_reading = _composed([one.per_reading for one in books])
    uses = {count: _composed([one.uses(count) for one in books]) for count in USES}
    given = {name: _guarantees(books, name) for name in spent}
    guarantees = {name: weakest(given[name]) for name in spent}
    void = {name: Fault.UNLIKE for name in spent if len({g.hides for g in given[name]}) > 1}
    void |= dict.fromkeys(shared, Fault.SHARED_NOISE)
    # The steps of runs that show a customer's load and have no account of them.
    bare = {
        name: sum(b.run.steps for b in books if name in b.nodes and name not in b.customers)
        for name in spent
    }

    def against(name: str, spec: str) -> Against:
        amount, leaks = spent[name], [one.leak(name, spec) for one in books if name in one.nodes]
        if name in void or (amount.unprotected_steps and not amount.protected_mu_squared):
            leaks = [(replace(leak, mu=math.inf), promised) for leak, promised in leaks]
        return Against.of(leaks, _with_bare(amount, bare[name]), delta)

    if all(one.alike_to_all for one in books):
        for spec, name in product(observers, islice(spent, 1)):
            against(name, spec)  # refuses an observer that does not exist
        alike = {name: against(name, STRONGEST) for name in spent}
        seen = dict.fromkeys((*observers, STRONGEST), alike)
    else:  # one observer after another, since a measurement reuses its work on the last one
        seen = {spec: {name: against(name, spec) for name in spent} for spec in observers}
    accounts = {}
    for name, guarantee in guarantees.items():
        terms = GuaranteeTerms.weakest([one.terms[name] for one in books if name in one.terms])
        fault = void.get(name, Fault.REFUTED if terms.claim_refuted else None)
        reading = bound(_with_bare(per_reading[name], bare[name]), delta, fault)
        pair = (reading.epsilon, reading.delta_total) if reading.guaranteed else (math.inf, 1.0)
        covered, hides = (guarantee.observer, guarantee.hides) if guarantee else (STRONGEST, "")
        accounts[name] = PrivacyAccount(
            guarantee=guarantee,
            delta=delta,
            spent=_with_bare(spent[name], bare[name]),
            step=_with_bare(step[name], min(bare[name], 1)),
            reading=pair if terms.reading_steps else None,
            terms=terms,
            void=fault,
            flags=tuple(dict.fromkeys(flag for one in books for flag in one.exposure.flags(name))),
            covered=seen[covered][name] if covered in seen else against(name, covered),
            observers={spec: seen[spec][name] for spec in observers if hides != TIMING},
            uses={
                count: bound(
                    _with_bare(uses[count][name], spent[name].unprotected_steps + bare[name]),
                    delta,
                    fault,
                )
                for count in (USES if hides == ONE_CHANGE and not fault else ())
            },
            cover=joint_cover(books, name, fault is not None),
        )
    return accounts


def weakest(guarantees: Sequence[Guarantee]) -> Guarantee | None:
    """One with an ε comes before one for covered periods, so that its fault is told."""
    if len(guarantees) < 2:
        return guarantees[0] if guarantees else None
    narrowest = min(guarantees, key=lambda one: (one.observer == STRONGEST, one.hides == TIMING))
    return replace(narrowest, basis=least_sure(one.basis for one in guarantees))


def _guarantees(books: Sequence[RunLedger], name: str) -> list[Guarantee]:
    return [one.guarantee for one in books if one.guarantee and name in one.customers]


def _composed(parts: Sequence[dict[str, Spent]]) -> dict[str, Spent]:
    return parts[0] if len(parts) == 1 else compose(parts)


def _with_bare(spent: Spent, steps: float) -> Spent:
    return replace(spent, unprotected_steps=spent.unprotected_steps + steps) if steps else spent
