"""The verdict on a privacy statement. Every command, the page and a sweep's row take it from here.

It is never stronger than the statement, and only what is proved can be good.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from simulator.adversary.exposure import least_sure
from simulator.findings.account import PrivacyAccount
from simulator.findings.bound import GRADES, Grade, PrivacyBound
from simulator.findings.composition import weakest
from simulator.findings.cover_summary import CoverSummary
from simulator.findings.statement import Statement
from simulator.findings.values import Tone
from simulator.mechanisms.kinds import CLAIMED, DECLARED, PROVED

_TONES: dict[Grade, Tone] = {"holds": "good", "weak": "caution", "empty": "bad", "none": "bad"}


@dataclass(frozen=True)
class Worst:
    """The weakest of some guarantees, and all who have it."""

    bound: PrivacyBound
    names: tuple[str, ...]

    @staticmethod
    def of(bounds: dict[str, PrivacyBound]) -> "Worst":
        distinct = set(bounds.values())
        worst = max(distinct, key=lambda one: (one.weakness, one.delta_total, str(one.fault)))
        alike = {
            one
            for one in distinct
            if one.fault == worst.fault and (one.fault or one.weakness == worst.weakness)
        }
        return Worst(worst, tuple(name for name, one in bounds.items() if one in alike))


@dataclass(frozen=True)
class NoiseFinding:
    """What noise guarantees against one observer."""

    observer: str
    basis: str  # the least sure of any customer's
    bounds: dict[str, PrivacyBound]  # over the statement's span
    grades: dict[Grade, int]  # how many customers have each
    worst: Worst
    step: Worst  # in a single step
    holds_over: int | None  # steps over which privacy holds, if not over the whole span
    open_to: dict[str, int]  # observers, with how many customers one release gives away to them
    uses: dict[int, PrivacyBound]  # under battery noise: the worst for so many uses of β
    tone: Tone


@dataclass(frozen=True)
class Verdict:
    statement: Statement
    tone: Tone
    guaranteed: bool  # an (ε, δ) is, for all whom the mechanism protects; a measurement is not
    noise: NoiseFinding | None
    cover: CoverSummary | None
    unproved: tuple[str, ...]  # customers for whom a mechanism acts that guarantees nothing
    bare: tuple[str, ...]  # customers with no protection at all
    flags: dict[str, tuple[str, ...]]  # each, with the customers whom it concerns
    caveats: dict[str, tuple[str, ...]]

    @property
    def everyone(self) -> int:
        """How many customers there are, protected or not."""
        return len(self.statement.customers) + len(self.statement.unprotected)

    @property
    def flag_kinds(self) -> dict[str, tuple[str, ...]]:
        """Flags that differ only in their figures count as one, without them."""
        kinds: dict[str, dict[str, None]] = defaultdict(dict)
        for text, names in self.flags.items():
            kinds[re.split(r":| at step", text)[0]] |= dict.fromkeys(names)
        return {kind: tuple(names) for kind, names in kinds.items()}

    @property
    def lasts(self) -> bool:
        """Whether a proof that means something covers the statement's whole span."""
        if noise := self.noise:
            return noise.basis == PROVED and noise.worst.bound.grade == "holds"
        return self.cover is not None


def tone_of(bound: PrivacyBound, basis: str) -> Tone:
    tone = _TONES[bound.grade]
    return "caution" if tone == "good" and basis != PROVED else tone


def decide(statement: Statement, observer: str | None = None) -> Verdict:
    """`observer` is one of the statement's; by default, the one whom the guarantee is about."""
    accounts = statement.customers
    noisy = {name: one for name, one in accounts.items() if one.has_epsilon and statement.steps}
    noise = _noise(statement, noisy, observer) if noisy else None
    cover, unproved = statement.cover, statement.unproved
    idle = [*(name for name, one in accounts.items() if not one.guarantee), *statement.unprotected]
    acted_for = set(unproved)
    bare = tuple(name for name in idle if name not in acted_for)
    flags = _by_text((name, account.flags) for name, account in accounts.items())
    caveats = _by_text((name, account.terms.caveats) for name, account in accounts.items())
    tones = [finding.tone for finding in (noise, cover) if finding]
    if not tones:
        tones.append("caution" if unproved or not statement.steps else "bad")
    if bare or unproved or caveats or statement.unchecked or statement.warnings:
        tones.append("caution")
    tone = max(tones, key=("good", "caution", "bad").index)
    guaranteed = (
        noise is not None
        and noise.worst.bound.guaranteed
        and noise.basis in (PROVED, CLAIMED, DECLARED)
        and all(account.against(observer).protected for account in noisy.values())
    )
    return Verdict(statement, tone, guaranteed, noise, cover, unproved, bare, flags, caveats)


def _noise(
    statement: Statement, accounts: dict[str, PrivacyAccount], observer: str | None
) -> NoiseFinding:
    guarantee = weakest([one.guarantee for one in accounts.values() if one.guarantee])
    assert guarantee
    bounds = {name: account.judge(observer=observer) for name, account in accounts.items()}
    basis = least_sure({account.against(observer).leak.basis for account in accounts.values()})
    worst = Worst.of(bounds)
    step = Worst.of({name: one.judge(one.step, observer) for name, one in accounts.items()})
    holds_over = None
    if basis in (PROVED, DECLARED) and worst.bound.grade != "holds":
        windows = {budget.window for budget in statement.budgets if budget.window}
        strong = [window for window in windows if _all_hold(statement, window)]
        holds_over = max(strong, default=1 if step.bound.grade == "holds" else None)
    counts = Counter(one.grade for one in bounds.values())
    open_to = Counter(
        spec
        for one in accounts.values()
        for spec, to in one.observers.items()
        if not to.leak.protected
    )
    uses: dict[int, dict[str, PrivacyBound]] = defaultdict(dict)
    for name, account in accounts.items():
        for count, one in account.uses.items():
            uses[count][name] = one
    tone = "caution" if holds_over and worst.bound.guaranteed else tone_of(worst.bound, basis)
    return NoiseFinding(
        observer=observer or guarantee.observer,
        basis=basis,
        bounds=bounds,
        grades={grade: counts[grade] for grade in GRADES},
        worst=worst,
        step=step,
        holds_over=holds_over,
        open_to={s: open_to[s] for s in next(iter(accounts.values())).observers if open_to[s]},
        uses={count: Worst.of(each).bound for count, each in uses.items()},
        tone="bad" if open_to or not all(one.kept for one in statement.budgets) else tone,
    )


def _all_hold(statement: Statement, window: int) -> bool:
    """Whether budgets over windows this long, or longer, give everyone a strong guarantee."""
    strong = {
        name
        for budget in statement.budgets
        if (budget.window or statement.steps) >= window
        for name, one in budget.bounds.items()
        if one.grade == "holds"
    }
    return len(strong) == len(statement.customers)


def _by_text(texts: Iterable[tuple[str, tuple[str, ...]]]) -> dict[str, tuple[str, ...]]:
    found = defaultdict(list)
    for name, own in texts:
        for text in own:
            found[text].append(name)
    return {text: tuple(names) for text, names in found.items()}
