"""One customer's part of a privacy statement."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from simulator.accounting.cover import Cover
from simulator.accounting.spending import AskedFor, GuaranteeTerms, basis_figures
from simulator.adversary.exposure import MEASURED, UNMEASURED, Leak, least_sure
from simulator.findings.bound import Fault, PrivacyBound, bound
from simulator.findings.values import plain
from simulator.mechanisms.kinds import Guarantee
from simulator.privacy.gaussian import epsilon_at
from simulator.privacy.ledger import Spent

NO_PROTECTION = "no protection"


@dataclass(frozen=True)
class Against:
    """What one observer learns of one customer."""

    leak: Leak  # of one release that has its noise, in the run where it leaks most
    excess: float  # that leak over what the ledger charges for it, and at least 1
    epsilon: float  # of all that was spent
    lapsed: bool  # some step went out with no protection

    @staticmethod
    def of(leaks: Sequence[tuple[Leak, float | None]], spent: Spent, delta: float) -> "Against":
        """From each run's leak and promised μ. A measurement can worsen ε, never better it."""
        worst = max((leak for leak, _ in leaks), key=lambda leak: leak.mu)
        excess = max(1.0, *(leak.mu / mu if mu else math.inf for leak, mu in leaks))
        if worst.mu < math.inf and (worst.protected or excess == 1):
            worst = replace(worst, basis=least_sure(leak.basis for leak, _ in leaks))
            epsilon = epsilon_at(delta, spent.mu * excess)
        else:
            excess = epsilon = math.inf
        return Against(worst, excess, epsilon, spent.unprotected_steps > 0)

    @property
    def protected(self) -> bool:
        return self.leak.protected and not self.lapsed

    def as_dict(self) -> dict[str, Any]:
        leak = replace(self.leak, mu=math.inf) if self.lapsed else self.leak
        has_basis = leak.protected or leak.basis in (MEASURED, UNMEASURED)
        return {
            "verdict": str(leak),
            "basis": leak.basis if has_basis else NO_PROTECTION,
            "protected": leak.protected,
            "mu": leak.mu,
            "measured_mu": leak.measured_mu,
            "epsilon": self.epsilon,
        }


@dataclass(frozen=True)
class PrivacyAccount:
    guarantee: Guarantee | None  # the weakest that their runs' mechanisms give
    delta: float
    spent: Spent  # over the statement's window, or else over everything
    step: Spent  # in the worst single step
    reading: tuple[float, float] | None  # (ε, δ) for one reading of their meter, if that is known
    terms: GuaranteeTerms
    asked: AskedFor | None  # in a lone run with an ε
    void: Fault | None  # why the ledger charged too little, if it did
    flags: tuple[str, ...]  # where the paper's assumptions fail
    covered: Against  # the strongest observer whom the mechanism's guarantee is about
    observers: dict[str, Against]  # none if the guarantee is for covered periods
    uses: dict[int, PrivacyBound]  # under battery noise: for so many uses of β
    cover: Cover | None  # if they have a battery in use

    @property
    def has_epsilon(self) -> bool:
        """Whether their guarantee, if it holds, is an (ε, δ)."""
        return self.guarantee is not None and self.guarantee.has_epsilon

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
            **basis_figures(self.guarantee, self.ledger.as_dict(), self.cover),
            "reading_epsilon": epsilon,
            "reading_delta": delta,
            "flags": list(self.flags),
            "observers": plain(self.observers),
        }
        if self.uses:
            found["uses"] = {str(count): one.as_dict() for count, one in self.uses.items()}
        return found
