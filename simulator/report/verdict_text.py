"""The verdict in words: one headline, the points behind it, and the warnings that limit it."""

import math
import re
from collections import defaultdict

from simulator.errors import plural
from simulator.findings.books import STRONGEST
from simulator.findings.bound import Bound, Fault, Grade
from simulator.findings.budgets import BudgetUse
from simulator.findings.statement import Statement
from simulator.findings.verdict import NoiseFinding, Verdict, Worst, tone_of
from simulator.mechanisms.kinds import PROVED
from simulator.report.battery_text import cover_headline, cover_points
from simulator.report.document import Point
from simulator.report.words import (
    at_most,
    capital,
    customers,
    energy,
    joined,
    length,
    rate,
    short,
    spread,
)
from simulator.store.accounts import TYPED_SEED

_MOST_BUDGETS = 4
_UNPROVED = "nothing is proved about this battery rule"
_STRENGTH: dict[Grade, str] = {"empty": "too weak to mean anything", "weak": "weak"}
_JOINT_FAULTS = (Fault.UNLIKE, Fault.SHARED_NOISE)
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
}


def headline(verdict: Verdict) -> str:
    """The statement's whole span first, and then whatever a reader must not miss."""
    statement, noise = verdict.statement, verdict.noise
    if not statement.steps:
        return "Nothing was released: the run has no steps."
    sentences = [cover_headline(verdict.cover, _everyone(verdict))] if verdict.cover else []
    if not noise:
        if verdict.unproved and not sentences:
            return f"No guarantee: {_UNPROVED}, so only an attack can tell what still shows."
        return "".join(sentences) or "No protection: the grid shows everyone's true load."
    sentences = _noise_headline(verdict, noise) + sentences
    if not all(budget.kept for budget in statement.budgets):
        sentences.append("A budget was not kept.")
    elif noise.holds_over:
        sentences.append(f"Privacy is proved over {span(statement, noise.holds_over)}.")
    if noise.open_to and noise.worst.bound.fault not in _JOINT_FAULTS:
        spec = STRONGEST if STRONGEST in noise.open_to else next(iter(noise.open_to))
        count = noise.open_to[spec]
        whose = f" for {plural(count, 'customer')}" * (count < len(noise.bounds))
        seen = "the whole grid" if spec == STRONGEST else sees(spec)
        sentences.append(f"There is no protection{whose} from someone who watches {seen}.")
    return " ".join(sentences)


def _noise_headline(verdict: Verdict, noise: NoiseFinding) -> list[str]:
    grade, over = noise.worst.bound.grade, span(verdict.statement, verdict.statement.window)
    everyone, count = _everyone(verdict), noise.grades[grade]
    # Bad news for all who get noise is no better for those who get none.
    whole = everyone if grade == "holds" else len(noise.bounds)
    share = f" for {count:,} of {everyone:,} customers" * (count < whole)
    if grade == "holds" and noise.uses:
        terms = (verdict.statement.customers[name].terms for name in noise.bounds)
        least = min(one.beta_kwh for one in terms if one.beta_kwh)
        return [
            f"Privacy is proved over {over}{share}, for one use of an appliance of up to "
            f"{energy(least / 1e3)}. A repeated habit is not covered."
        ]
    if grade == "holds":
        return [f"Privacy is {noise.basis} over {over}{share}, against {watcher(noise.observer)}."]
    promise = "The guarantee" if noise.basis == PROVED else "The paper's claim"
    rest = [
        f"{text} for {noise.grades[other]:,} more"
        for other, text in _STRENGTH.items()
        if other != grade and noise.grades[other]
    ]
    return [
        f"Nothing is guaranteed over {over}{share}."
        if grade == "none"
        else f"{promise} over {over} is {_STRENGTH[grade]}{share}.",
        *[f"{promise} is {', and '.join(rest)}."] * bool(rest),
    ]


def shortfall(verdict: Verdict) -> str:
    """Why nothing is guaranteed, in a few words."""
    if not (noise := verdict.noise):
        if verdict.cover:
            return "no ε: the guarantee is for covered periods"
        cause = _UNPROVED if verdict.unproved else "nobody gets noise"
        cause = cause if verdict.statement.steps else "the run has no steps"
    elif noise.worst.bound.fault:
        cause = fault_text(noise.worst.bound)
    else:
        cause = f"the leak to {noise.observer} is only measured"
    return f"no guarantee: {cause}"


def points(verdict: Verdict) -> list[Point]:
    statement, noise = verdict.statement, verdict.noise
    covered = cover_points(verdict.cover, _everyone(verdict)) if verdict.cover else []
    if not noise:
        return covered
    step, worst = noise.step.bound, noise.worst.bound
    whole = _standing(verdict, "Whole run" if statement.window is None else "Window", noise.worst)
    if worst.fault in _JOINT_FAULTS and len(noise.worst.names) == len(noise.bounds):
        return [whole, *covered]
    found = [Point("Secret", secret) for secret in _secrets(statement, noise)]
    if step != worst and not (step.fault and step.fault == worst.fault):
        found.append(_standing(verdict, "Worst step", noise.step))
    budgets = [one for one in statement.budgets if not _is_restated(one, noise)]
    found += [_budget(verdict, budget) for budget in budgets[:_MOST_BUDGETS]]
    if rest := budgets[_MOST_BUDGETS:]:
        broken = sum(not budget.kept for budget in rest)
        text = f"{len(rest):,} more, of which {broken:,} not kept"
        found.append(Point("Budget", text, "bad" if broken else "plain"))
    found.append(whole)
    if noise.uses and worst.guaranteed:
        found.append(Point("Habits", _habits(noise.uses), "caution"))
    return [*found, _against(noise), *covered]


def cautions(verdict: Verdict) -> list[str]:
    """Whatever else limits the guarantee."""
    statement, among = verdict.statement, _everyone(verdict)
    found = [capital(text) if text.startswith("cannot") else text for text in statement.warnings]
    found += [
        f"The run stopped after {stop.steps:,} of {plural(stop.planned_steps, 'step')}: {stop.why}."
        for stop in statement.stops
    ]
    guaranteed = verdict.noise or verdict.cover
    if verdict.bare and (guaranteed or verdict.unproved):
        found.append(f"There is no protection at all for {customers(verdict.bare)}.")
    if not guaranteed:
        return found
    if verdict.unproved:
        found.append(f"For {customers(verdict.unproved)}, {_UNPROVED}.")
    found += [f"For {customers(who, among)}, {text}." for text, who in verdict.caveats.items()]
    found += _one_reading(statement, among)
    if verdict.flags:
        found.append(f"The paper's assumptions fail: {_flags(verdict.flags, among)}.")
    found += statement.unchecked
    return found + [capital(TYPED_SEED)] * statement.typed_seed


def bound_text(bound: Bound) -> str:
    """The guarantee, or why there is none."""
    if bound.fault:
        return f"no guarantee: {fault_text(bound)}"
    if bound.epsilon_within_delta < math.inf:
        return pair_text(bound.epsilon_within_delta, bound.delta)
    return pair_text(bound.epsilon, bound.delta_total)


def pair_text(epsilon: float, delta: float) -> str:
    return f"ε = {at_most(epsilon)}, δ = {at_most(delta, 3)}"


def fault_text(bound: Bound) -> str:
    if bound.fault in _FAULTS:
        return _FAULTS[bound.fault]
    return f"{plural(bound.unprotected_steps, 'step')} went out with no protection"


def span(statement: Statement, window: int | str | None) -> str:
    if window is None:
        runs = "the whole run" if len(statement.runs) == 1 else "these runs together"
        return runs if statement.complete else "the steps saved so far"
    if not str(window).isdecimal():
        return f"any {window}"
    steps = int(window)
    if steps == 1:
        return "any single step"
    lasting = f" ({length(steps * statement.step_seconds)})" * (len(statement.runs) == 1)
    return f"any {steps:,} steps{lasting}"


def sees(observer: str) -> str:
    return SEES.get(observer, short(observer, 30))


def watcher(observer: str) -> str:
    if observer == STRONGEST:
        return "anyone who watches the grid"
    return f"someone who sees only {sees(observer)}"


def _everyone(verdict: Verdict) -> int:
    return len(verdict.statement.customers) + len(verdict.statement.unprotected)


def _secrets(statement: Statement, noise: NoiseFinding) -> list[str]:
    terms = [statement.customers[name].terms for name in noise.bounds]
    found = []
    if betas := [one.beta_mw for one in terms if one.beta_mw]:
        text = f"a change of up to β = {spread(betas)} in one customer's load at each step"
        text += ", depending on the customer" * (" to " in spread(betas))
        if reactive := [one.beta_mvar for one in terms if one.beta_mvar]:
            text += f", with up to {spread(reactive, 'var')}"
        if any(one.beta_mw < one.largest_beta_mw for one in terms):
            text += " (where β varies, its smallest)"
        found.append(text)
    if energies := [one.beta_kwh / 1e3 for one in terms if one.beta_kwh]:
        found.append(
            f"one change of up to β = {spread(energies, 'Wh')} in one customer's use, at any time "
            "and in any shape"
        )
    return [f"{text}; anything larger can show" for text in found]


def _habits(uses: dict[int, Bound]) -> str:
    costs: list[str] = []
    for count, bound in uses.items():
        if not bound.guaranteed:
            return "; ".join([*costs, f"{count} uses have no guarantee"])
        costs.append(f"{count} uses cost {pair_text(bound.epsilon, bound.delta_total)}")
    return "; ".join(costs)


def _is_restated(budget: BudgetUse, noise: NoiseFinding) -> bool:
    """Whether the whole run's figures already say all that this budget does."""
    same = pair_text(budget.epsilon, budget.delta) == bound_text(noise.worst.bound)
    return same and budget.kept and not budget.window


def _standing(verdict: Verdict, label: str, worst: Worst) -> Point:
    assert verdict.noise
    bound, who = worst.bound, customers(worst.names, _everyone(verdict))
    if bound.fault:
        several = bound.fault is Fault.UNPROTECTED_STEPS and len(worst.names) > 1
        who = "anyone" if len(worst.names) == _everyone(verdict) else who
        text = f"no guarantee for {who}: {'up to ' * several}{fault_text(bound)}"
    else:
        who += " (the worst off)" * (len(worst.names) < len(verdict.noise.bounds))
        text = f"{_spotted(bound)} at 1% false alarms, for {who}: {bound_text(bound)}"
    return Point(label, text, tone_of(bound, verdict.noise.basis))


def _spotted(bound: Bound) -> str:
    return f"spotted up to {rate(bound.detection_rate)} of the time"


def _budget(verdict: Verdict, budget: BudgetUse) -> Point:
    assert verdict.noise
    terms = (
        f"ε = {budget.epsilon:g}, δ = {budget.delta:g} over "
        f"{span(verdict.statement, budget.window)}"
    )
    if not budget.kept:
        who = customers(budget.overspent, _everyone(verdict))
        return Point("Budget", f"not kept for {who}: {terms}", "bad")
    weakest, who = budget.weakest, customers(budget.customers, _everyone(verdict))
    text = f"kept for {who}: {terms}"
    if budget.window:  # otherwise the whole run's point says so
        text += f"; {_spotted(weakest)}"
    text += ", so it protects nothing" * (weakest.grade in ("empty", "none"))
    return Point("Budget", text, tone_of(weakest, verdict.noise.basis))


def _against(noise: NoiseFinding) -> Point:
    if noise.observer == STRONGEST:
        text = "any sensors on the grid, but none behind the customer's meter"
    else:
        text = watcher(noise.observer)
    if noise.basis != PROVED:
        text += f" ({noise.basis}, not proved)"
    elif any(one.guaranteed for one in (*noise.bounds.values(), noise.step.bound)):
        text += " (proved)"
    total = len(noise.bounds)
    if open_to := [
        short(spec, 30) + f" ({count:,} of {total:,})" * (count < total)
        for spec, count in noise.open_to.items()
    ]:
        text += f"; not even one step is hidden from {joined(open_to)}"
    return Point("Against", text, "bad" if open_to else "plain")


def _one_reading(statement: Statement, among: int) -> list[str]:
    """What holds for one reading of a meter file, where that is more than one step."""
    wide = {
        name: account.reading
        for name, account in statement.customers.items()
        if account.has_epsilon and account.reading and account.terms.reading_steps != 1
    }
    if not wide:
        return []
    epsilon, delta = max(wide.values())
    who = customers([name for name, pair in wide.items() if pair == (epsilon, delta)], among)
    holds = pair_text(epsilon, delta) if delta < 1 else "no guarantee"
    return [f"For one reading that moves the load by up to β, the worst is {holds}, for {who}."]


def _flags(flags: dict[str, tuple[str, ...]], among: int) -> str:
    """Flags that differ only in their figures are said once, without them."""
    kinds: dict[str, dict[str, None]] = defaultdict(dict)
    for text, names in flags.items():
        kinds[re.split(r":| at step", text)[0]] |= dict.fromkeys(names)
    return "; ".join(f"for {customers(list(who), among)} {kind}" for kind, who in kinds.items())
