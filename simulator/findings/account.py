"""One customer's part of a privacy statement."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from simulator.accounting.spending import GuaranteeTerms
from simulator.adversary.exposure import Verdict as Leak
from simulator.adversary.exposure import least_sure
from simulator.findings.bound import Fault, PrivacyBound, bound
from simulator.findings.cover import JointCover
from simulator.findings.values import fields_of, plain
from simulator.mechanisms.kinds import TIMING, Guarantee
from simulator.privacy.gaussian import epsilon_at
from simulator.privacy.ledger import Spent


@dataclass(frozen=True)
class Against:
    """What one release leaks to one observer, in the run where it leaks most."""

    verdict: str
    basis: str
    protected: bool
    mu: float
    measured_mu: float | None
    epsilon: float  # of all that was spent
    excess: float  # the leak over what the ledger charges for it, at least 1

    @staticmethod
    def of(leaks: Sequence[tuple[Leak, float | None]], spent: Spent, delta: float) -> "Against":
        """From each run's leak and promised μ. A measurement can worsen ε, never better it."""
        worst = max((leak for leak, _ in leaks), key=lambda leak: leak.mu)
        excess = epsilon = math.inf
        if worst.protected:
            worst = replace(worst, basis=least_sure(leak.basis for leak, _ in leaks))
            excess = max(1.0, *(leak.mu / mu if mu else math.inf for leak, mu in leaks))
            epsilon = epsilon_at(delta, spent.mu * excess)
        return Against(
            str(worst), worst.basis, worst.protected, worst.mu, worst.measured_mu, epsilon, excess
        )

    def as_dict(self) -> dict[str, Any]:
        return fields_of(self, "excess")


@dataclass(frozen=True)
class PrivacyAccount:
    guarantee: Guarantee | None  # the weakest that their runs' mechanisms give
    delta: float
    spent: Spent  # over the statement's window, or else over everything
    step: Spent  # in the worst single step
    reading: tuple[float, float] | None  # (ε, δ) for one reading of their meter, if that is known
    terms: GuaranteeTerms
    void: Fault | None  # why the ledger charged too little, if it did
    flags: tuple[str, ...]  # where the paper's assumptions fail
    covered: Against  # the strongest observer whom the mechanism's guarantee is about
    observers: dict[str, Against]  # none if the guarantee is for covered periods
    uses: dict[int, PrivacyBound]  # under battery noise: for so many uses of β
    cover: JointCover | None  # if they have a battery in use

    @property
    def has_epsilon(self) -> bool:
        """Whether their guarantee, if it holds, is an (ε, δ)."""
        return self.guarantee is not None and self.guarantee.hides != TIMING

    @property
    def ledger(self) -> PrivacyBound:
        """What was charged, whoever watches."""
        return bound(self.spent, self.delta, self.void)

    def against(self, observer: str | None) -> Against:
        return self.covered if observer is None else self.observers[observer]

    def judge(
        self, spent: Spent | None = None, observer: str | None = None, delta: float | None = None
    ) -> PrivacyBound:
        """What some spending guarantees against an observer, by default the covered one."""
        spent, excess = spent or self.spent, self.against(observer).excess
        if excess > 1:
            squared = spent.protected_mu_squared * excess**2 if excess < math.inf else excess
            spent = replace(spent, protected_mu_squared=squared)
        return bound(spent, self.delta if delta is None else delta, self.void)

    def as_dict(self) -> dict[str, Any]:
        epsilon, delta = self.reading or (None, None)
        found = {
            **self.ledger.as_dict(),
            **self.terms.figures(),
            "reading_epsilon": epsilon,
            "reading_delta": delta,
            "flags": list(self.flags),
            "observers": plain(self.observers),
        }
        if self.cover:
            found |= self.cover.as_dict()
        if self.uses:
            found["uses"] = {str(count): one.as_dict() for count, one in self.uses.items()}
        return found
