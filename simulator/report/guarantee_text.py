"""The phrases in which any guarantee is given: its figures, its span and its observer."""

import math

from simulator.errors import plural
from simulator.findings.bound import Fault, PrivacyBound
from simulator.findings.run_ledger import STRONGEST
from simulator.findings.statement import Statement
from simulator.report.words import at_most, length, short

_FAULTS = {
    Fault.SHARED_NOISE: "the runs share noise",
    Fault.UNLIKE: "the runs hide different things, so their guarantees do not add up",
    Fault.OPEN: "one release can give the change away",
    Fault.REFUTED: "the measured leak is above the paper's claim",
    Fault.FLOOR: "the chance that the noise fails (the δ floor) reaches 1",
    Fault.NO_DELTA: "no ε holds at δ = 0",
}
SEES = {
    "own-flow": "the customer's own active flow",
    "own-voltage": "the customer's own voltage",
    "own-meter": "the customer's own active and reactive flow",
    "neighbour-voltage": "the nearest neighbour's voltage",
    "other-phase-voltage": "a neighbour's voltage on another phase",
    "substation": "the substation's flows",
    "all-flows": "every active flow",
    "all-voltages": "every voltage",
    "everything": "every flow and voltage",
    "prices": "the published prices",
}


def bound_text(bound: PrivacyBound) -> str:
    """The guarantee, or why there is none."""
    if bound.fault:
        return f"no guarantee: {fault_text(bound)}"
    if bound.epsilon_within_delta < math.inf:
        return pair_text(bound.epsilon_within_delta, bound.delta)
    return pair_text(bound.epsilon, bound.delta_total)


def pair_text(epsilon: float, delta: float) -> str:
    return f"ε = {at_most(epsilon)}, δ = {at_most(delta, 3)}"


def fault_text(bound: PrivacyBound) -> str:
    if bound.fault in _FAULTS:
        return _FAULTS[bound.fault]
    return f"{plural(bound.unprotected_steps, 'step')} went out with no protection"


def scope_phrase(statement: Statement, window: int | str | None) -> str:
    if window is None:
        runs = "the whole run" if len(statement.runs) == 1 else "these runs together"
        return runs if statement.complete else "the steps saved so far"
    if not str(window).isdecimal():
        return f"any {window}"
    steps = int(window)
    if steps == 1:
        return "any single step"
    if len(statement.runs) > 1:
        return f"any {steps:,} steps"
    return f"any {length(steps * statement.step_seconds).removeprefix('1 ')} ({steps:,} steps)"


def basis_phrase(basis: str) -> str:
    """A basis in the middle of a sentence, where "declared, not proved" needs a second comma."""
    return f"{basis}," if "," in basis else basis


def sees(observer: str) -> str:
    return SEES.get(observer, short(observer, 30))


def watcher(observer: str) -> str:
    if observer == STRONGEST:
        return "anyone who watches the grid"
    return f"someone who sees only {sees(observer)}"
