"""The verdict in words: one headline, the remarks behind it, and the warnings that limit it."""

from simulator.accounting.spending import TYPED_SEED
from simulator.errors import plural
from simulator.findings.bound import JOINT_FAULTS, Grade
from simulator.findings.run_ledger import STRONGEST
from simulator.findings.statement import Statement
from simulator.findings.verdict import NoiseFinding, Verdict
from simulator.mechanisms.kinds import DECLARED, PROVED
from simulator.report.battery_text import cover_cautions, cover_headline, cover_remarks
from simulator.report.document import Remark
from simulator.report.guarantee_text import (
    basis_phrase,
    fault_text,
    pair_text,
    scope_phrase,
    sees,
    watcher,
)
from simulator.report.noise_text import noise_remarks
from simulator.report.words import beta_text, capital, customers

_UNPROVED = "nothing is proved about this mechanism"
_TYPED_JITTER = (
    "The seed was typed, not drawn. Whoever guesses it knows the jitter that hide_absence adds to "
    "any days away. For a run to share, remove `seed` from the scenario."
)
_PROMISES = {PROVED: "The guarantee", DECLARED: f"The guarantee ({DECLARED})"}
_STRENGTH: dict[Grade, str] = {"empty": "too weak to mean anything", "weak": "weak"}


def headline(verdict: Verdict) -> str:
    """The statement's whole span first, and then whatever a reader must not miss."""
    statement, noise = verdict.statement, verdict.noise
    if not statement.steps:
        return "Nothing was released: the run has no steps."
    sentences = [cover_headline(verdict.cover, verdict.everyone)] if verdict.cover else []
    if not noise:
        if verdict.unproved and not sentences:
            return f"No guarantee: {_UNPROVED}, so only an attack can tell what still shows."
        return "".join(sentences) or "No protection: the grid shows everyone's true load."
    sentences = _noise_headline(verdict, noise) + sentences
    if not all(budget.kept for budget in statement.budgets):
        sentences.append("A budget was not kept.")
    elif noise.holds_over:
        over = scope_phrase(statement, noise.holds_over)
        sentences.append(f"Privacy is {basis_phrase(noise.basis)} over {over}.")
    if noise.open_to and noise.worst.bound.fault not in JOINT_FAULTS:
        spec = STRONGEST if STRONGEST in noise.open_to else next(iter(noise.open_to))
        count = noise.open_to[spec]
        whose = f" for {plural(count, 'customer')}" if count < len(noise.bounds) else ""
        seen = "the whole grid" if spec == STRONGEST else sees(spec)
        sentences.append(f"There is no protection{whose} from someone who watches {seen}.")
    return " ".join(sentences)


def _noise_headline(verdict: Verdict, noise: NoiseFinding) -> list[str]:
    grade, over = noise.worst.bound.grade, scope_phrase(verdict.statement, verdict.statement.window)
    everyone, count = verdict.everyone, noise.grades[grade]
    # Bad news for all who get noise is no better for those who get none.
    whole = everyone if grade == "holds" else len(noise.bounds)
    share = f" for {count:,} of {everyone:,} customers" if count < whole else ""
    if grade == "holds" and noise.uses:
        terms = (verdict.statement.customers[name].terms for name in noise.bounds)
        least = min(one.beta_kwh for one in terms if one.beta_kwh)
        return [
            f"Privacy is proved over {over}{share}, for adding or removing one use of an "
            f"appliance, of up to {beta_text([least / 1e3], 'Wh')}. A repeated habit is not "
            "covered."
        ]
    if grade == "holds":
        basis = basis_phrase(noise.basis)
        return [f"Privacy is {basis} over {over}{share}, against {watcher(noise.observer)}."]
    promise = _PROMISES.get(noise.basis, "The paper's claim")
    rest = [
        f"{text} for {noise.grades[other]:,} more"
        for other, text in _STRENGTH.items()
        if other != grade and noise.grades[other]
    ]
    first = f"Nothing is guaranteed over {over}{share}."
    if grade != "none":
        first = f"{promise} over {over} is {_STRENGTH[grade]}{share}."
    return [first, f"{promise} is {', and '.join(rest)}."] if rest else [first]


def shortfall(verdict: Verdict) -> str:
    """Why nothing is guaranteed, in a few words."""
    if not (noise := verdict.noise):
        if verdict.cover:
            return "no ε: the guarantee is for covered periods"
        cause = _UNPROVED if verdict.unproved else "nobody gets noise"
        cause = cause if verdict.statement.steps else "the run has no steps"
    elif noise.worst.bound.fault:
        cause = fault_text(noise.worst.bound)
    elif noise.observer in noise.open_to:
        cause = "one release can give the change away"
    else:
        cause = f"the leak to {noise.observer} is only measured"
    return f"no guarantee: {cause}"


def remarks(verdict: Verdict) -> list[Remark]:
    found = noise_remarks(verdict, verdict.noise) if verdict.noise else []
    if verdict.cover:
        found += cover_remarks(verdict.cover, verdict.everyone, verdict.statement.has_prices)
    return found


def cautions(verdict: Verdict) -> list[str]:
    """Whatever else limits the guarantee."""
    statement, among = verdict.statement, verdict.everyone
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
    if verdict.cover:
        found += cover_cautions(verdict.cover)
    found += _one_reading(statement, among)
    if verdict.flags:
        flags = (f"for {customers(who, among)} {kind}" for kind, who in verdict.flag_kinds.items())
        found.append(f"The paper's assumptions fail: {'; '.join(flags)}.")
    found += statement.unchecked
    if statement.typed_seed:
        found.append(capital(TYPED_SEED) if verdict.noise else _TYPED_JITTER)
    return found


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
