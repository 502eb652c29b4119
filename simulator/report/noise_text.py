"""The remarks behind the verdict on a mechanism that adds noise."""

from simulator.adversary.observers import PRICES
from simulator.findings.bound import JOINT_FAULTS, Fault, PrivacyBound
from simulator.findings.budgets import BudgetUse
from simulator.findings.run_ledger import STRONGEST
from simulator.findings.statement import Statement
from simulator.findings.verdict import NoiseFinding, Verdict, Worst, tone_of
from simulator.mechanisms.kinds import DECLARED, PROVED
from simulator.report.document import Remark
from simulator.report.guarantee_text import bound_text, fault_text, pair_text, scope_phrase, watcher
from simulator.report.words import at_most, beta_text, customers, joined, rate, short

_MOST_BUDGETS = 4


def noise_remarks(verdict: Verdict, noise: NoiseFinding) -> list[Remark]:
    statement = verdict.statement
    step, worst = noise.step.bound, noise.worst.bound
    whole = _standing(verdict, "Whole run" if statement.window is None else "Window", noise.worst)
    if worst.fault in JOINT_FAULTS and len(noise.worst.names) == len(noise.bounds):
        return [whole]
    found = [Remark("Secret", secret) for secret in _secrets(statement, noise)]
    if step != worst and not (step.fault and step.fault == worst.fault):
        found.append(_standing(verdict, "Worst step", noise.step))
    budgets = [one for one in statement.budgets if not _is_restated(one, noise)]
    found += [_budget(verdict, budget) for budget in budgets[:_MOST_BUDGETS]]
    if rest := budgets[_MOST_BUDGETS:]:
        broken = sum(not budget.kept for budget in rest)
        text = f"{len(rest):,} more, of which {broken:,} not kept"
        found.append(Remark("Budget", text, "bad" if broken else "plain"))
    found.append(whole)
    if asked := _asked_for(statement, noise):
        found.append(Remark("Asked for", asked))
    if noise.uses and worst.guaranteed:
        found.append(Remark("Habits", _habits(noise.uses), "caution"))
    return [*found, _against(statement, noise)]


def _secrets(statement: Statement, noise: NoiseFinding) -> list[str]:
    terms = [statement.customers[name].terms for name in noise.bounds]
    found = []
    if betas := [one.beta_mw for one in terms if one.beta_mw]:
        text = f"a change of up to β = {beta_text(betas)} in one customer's load at each step"
        if " to " in beta_text(betas):
            text += ", depending on the customer"
        if reactive := [one.beta_mvar for one in terms if one.beta_mvar]:
            text += f", with up to {beta_text(reactive, 'var')}"
        if any(one.beta_mw < one.largest_beta_mw for one in terms):
            text += " (where β varies, its smallest)"
        found.append(text)
    if energies := [one.beta_kwh / 1e3 for one in terms if one.beta_kwh]:
        found.append(
            f"one change of up to β = {beta_text(energies, 'Wh')} in one customer's use, at any "
            "time and in any shape, so moving a use counts as two"
        )
    return [f"{text}; anything larger can show" for text in found]


def _asked_for(statement: Statement, noise: NoiseFinding) -> str:
    """Why the ε that is shown differs from the scenario's, or "" if it does not."""
    worst = noise.worst if noise.worst.bound.guaranteed else noise.step
    bound, account = worst.bound, statement.customers[worst.names[0]]
    if not (asked := account.asked) or not bound.guaranteed:
        return ""
    wanted = f"ε = {asked.epsilon:g}, δ = {asked.delta:g}"
    if bound_text(bound) == pair_text(asked.epsilon, asked.delta):
        return ""
    if asked.declared_mu:
        return f"{wanted}. The figures follow instead from the declared μ = {asked.declared_mu:g}"
    over = scope_phrase(statement, statement.window) if worst is noise.worst else "the worst step"
    if asked.scope == "draw":
        sentences = [f"{wanted} for each sample of noise"]
        if bound.draws > 1:
            sentences.append(f"Over {over}, {bound.draws:,} samples add up")
        if bound.delta_floor > asked.delta / 100:
            floor = at_most(bound.delta_floor, 3)
            sentences.append(f"The δ shown includes a chance of {floor} that the noise fails")
    else:
        scope = "each window" if asked.scope == "window" else "the whole run"
        sentences = [f"{wanted} over {scope}"]
        if bound.epsilon_within_delta > asked.epsilon and statement.delta == asked.delta:
            sentences.append(f"Over {over}, more is spent than the noise was set for")
        elif statement.delta == asked.delta:
            sentences.append(f"Over {over}, less is spent than the noise allows")
    if asked.classical:
        sentences.append("The classical calibration adds more noise than that ε needs")
    if statement.delta != asked.delta:
        sentences.append(f"The figures are for δ = {statement.delta:g} instead")
    return ". ".join(sentences)


def _habits(uses: dict[int, PrivacyBound]) -> str:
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


def _standing(verdict: Verdict, label: str, worst: Worst) -> Remark:
    assert verdict.noise
    bound, who = worst.bound, customers(worst.names, verdict.everyone)
    if bound.fault:
        cause = fault_text(bound)
        if bound.fault is Fault.UNPROTECTED_STEPS and len(worst.names) > 1:
            cause = f"up to {cause}"
        who = "anyone" if len(worst.names) == verdict.everyone else who
        text = f"no guarantee for {who}: {cause}"
    else:
        if len(worst.names) < len(verdict.noise.bounds):
            who += " (the worst off)"
        text = f"{_spotted(bound)} at 1% false alarms, for {who}: {bound_text(bound)}"
    return Remark(label, text, tone_of(bound, verdict.noise.basis))


def _spotted(bound: PrivacyBound) -> str:
    return f"spotted up to {rate(bound.detection_rate)} of the time"


def _budget(verdict: Verdict, budget: BudgetUse) -> Remark:
    assert verdict.noise
    terms = (
        f"ε = {budget.epsilon:g}, δ = {budget.delta:g} over "
        f"{scope_phrase(verdict.statement, budget.window)}"
    )
    if not budget.kept:
        who = customers(budget.overspent, verdict.everyone)
        return Remark("Budget", f"not kept for {who}: {terms}", "bad")
    weakest, who = budget.weakest, customers(budget.customers, verdict.everyone)
    text = f"kept for {who}: {terms}"
    if budget.window:  # otherwise the whole run's remark says so
        text += f"; {_spotted(weakest)}"
    if weakest.grade in ("empty", "none"):
        text += ", but that protects nothing"
    return Remark("Budget", text, tone_of(weakest, verdict.noise.basis))


def _against(statement: Statement, noise: NoiseFinding) -> Remark:
    text = watcher(noise.observer)
    if noise.observer == STRONGEST:
        prices = statement.has_prices and PRICES not in noise.open_to
        seen = "any sensors on the grid" + (" and the published prices" if prices else "")
        text = f"{seen}, but no sensor behind the customer's meter"
    if noise.basis == DECLARED:
        text += f" ({DECLARED}; `dpopf audit` can test it)"
    elif noise.basis != PROVED:
        text += f" ({noise.basis}, not proved)"
    elif any(one.guaranteed for one in (*noise.bounds.values(), noise.step.bound)):
        text += " (proved)"
    total = len(noise.bounds)
    open_to = [
        short(spec, 30) + (f" ({count:,} of {total:,})" if count < total else "")
        for spec, count in noise.open_to.items()
    ]
    if not open_to:
        return Remark("Against", text)
    return Remark("Against", f"{text}; not even one step is hidden from {joined(open_to)}", "bad")
