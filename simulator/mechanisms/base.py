"""What every mechanism is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InfeasibleError, listing
from simulator.public_series import PublicSeries

if TYPE_CHECKING:
    from simulator.solving.limits import Limits
    from simulator.solving.memory import Memory, Packed


class Status(IntEnum):
    """What became of a step. The values are stored in run files."""

    RELEASED = 0  # within every limit, with every customer's noise
    VIOLATED = 1  # released with its noise, but breaks a limit
    DRAWS_EXHAUSTED = 2  # no draw was feasible: non-private fallback
    NO_PLAN = 3  # no plan meets the limits: non-private fallback
    SHORT_NOISE = 4  # a protected flow would get less than its σ: non-private fallback
    SATURATED = 5  # a masking DER could not follow its noise
    BUDGET_SPENT = 6  # a customer's budget allowed no draw, so they are unprotected
    CANNOT_PROTECT = 7  # an event left a customer's noise with no DER to carry it


FALLBACKS = (Status.DRAWS_EXHAUSTED, Status.NO_PLAN, Status.SHORT_NOISE)

LET_DERS_ABSORB = (
    "Let the DERs absorb power too, with ders.min_fraction = -1 (in a table, a negative p_min_mw)"
)

# Standard normals for the steps of a batch, (step, node), given the number of the sample.
Normals = Callable[[int], Floats]


class CannotProtectError(InfeasibleError):
    """Whatever the loads, no dispatch can carry the noise of these customers."""

    def __init__(self, nodes: tuple[str, ...], customers: Ints, cause: str) -> None:
        names = listing(repr(nodes[customer]) for customer in customers)
        noun = "customer" if len(customers) == 1 else "customers"
        super().__init__(f"cannot protect {noun} {names}: {cause}")
        self.customers = customers


@dataclass(frozen=True, eq=False)
class Reactive:
    """How reactive load relates to net active load, (node,). All of it is public."""

    ratio: Floats  # load_q = offset + ratio·load_p, unless metered
    offset: Floats  # Mvar
    metered: Bools  # a secret of its own

    def of(self, load_p: Floats) -> Floats:
        return self.offset + self.ratio * load_p


@dataclass(frozen=True, eq=False)
class Protection:
    """The noise of one draw, (node,). It is zero where nobody is protected."""

    beta: Floats  # β, MW
    sigma: Floats  # σ, MW
    sigma_q: Floats  # Mvar, for reactive load that is metered apart and masked
    reserve: Floats  # z: a masking DER's room, or the least z of every chance constraint
    reactive: Reactive

    @classmethod
    def at(
        cls,
        nodes: Ints,
        beta: Floats,
        sigma: Floats,
        q_share: Floats,
        reserve: Floats,
        reactive: Reactive,
    ) -> "Protection":
        """From values for these nodes only. `q_share` is σ of reactive load over that of active."""
        by_node = np.zeros((4, len(reactive.ratio)))
        by_node[:, nodes] = beta, sigma, sigma * q_share, reserve
        return cls(by_node[0], by_node[1], by_node[2], by_node[3], reactive)

    @property
    def protected(self) -> Bools:
        return self.sigma > 0

    @property
    def mu(self) -> float:
        """The largest β/σ of any customer."""
        return float(np.max(self.beta[self.protected] / self.sigma[self.protected], initial=0))

    def without(self, nodes: Ints | Bools) -> "Protection":
        keep = np.ones(len(self.sigma))
        keep[nodes] = 0
        return replace(
            self, beta=self.beta * keep, sigma=self.sigma * keep, sigma_q=self.sigma_q * keep
        )


@dataclass
class Release:
    """A batch of steps. Those that failed hold no dispatch to use until they fall back."""

    # (step, node). The grid sees `drawn`: load less DER output, plus curtailed solar.
    output_p: Floats  # of the DERs; column 0 is zero
    output_q: Floats
    drawn_p: Floats
    drawn_q: Floats
    planned_p: Floats  # DER output before the noise

    # (step,)
    status: Ints
    draws: Ints
    expected_cost: Floats  # $/h
    gap: Floats  # the plan's proved distance from the optimum, over its cost
    violation: Floats  # the worst breach of a limit, MW

    floor: Floats  # (step, node): a customer's δ floor, or 1 where the mechanism has no bound
    details: dict[str, Floats] = field(default_factory=dict)  # more of the plan, by dataset name
    # (step, node), MW of solar turned down, or None if none may be. It is part of `drawn_p`.
    curtailed_p: Floats | None = None

    @property
    def failed(self) -> Bools:
        return np.isin(self.status, FALLBACKS)

    @property
    def infeasible_share(self) -> float:
        return float(np.mean(self.status != Status.RELEASED))

    def fall_back(self, plain: "Release") -> None:
        """Give the failed steps their non-private dispatch. Their status and draws stay."""
        failed, dispatch = self.failed, ("output_p", "output_q", "drawn_p", "drawn_q", "planned_p")
        for name in (*dispatch, "expected_cost", "gap", "violation"):
            getattr(self, name)[failed] = getattr(plain, name)[failed]
        if self.curtailed_p is not None and plain.curtailed_p is not None:
            self.curtailed_p[failed] = plain.curtailed_p[failed]
        for values in self.details.values():
            values[failed] = 0


@dataclass(frozen=True)
class Moments:
    """The distribution of one release. Arrays are (node,); a flow's entry 0 is the substation."""

    expected_cost: float
    cost_std: float
    cvar: float
    mean: dict[str, Floats]  # generation_p, flow_p, flow_q, voltage
    std: dict[str, Floats]
    infeasible: float | None = None  # the share of draws, if these figures come from a sample


@dataclass(frozen=True)
class Linearisation:
    """Releases as `output_p + normals @ response`, one for each load that was asked."""

    planned: Bools  # (load,)
    output_p: Floats  # (load, node)
    drawn_p: Floats  # what each node then draws on average, with any solar turned down
    drawn_q: Floats
    response: Callable[[int], Floats]  # (noise, node) in MW, for the load of this index


class Mechanism(ABC):
    """Loads are (step, node). Unless told to carry over, no call depends on an earlier one.

    `public` has a row for each row of loads. None means the feeder's own price, and no sun.
    """

    limits: "Limits"

    @abstractmethod
    def release(
        self,
        load_p: Floats,
        load_q: Floats,
        normals: Normals,
        limit: Ints,
        public: PublicSeries | None = None,
    ) -> Release:
        """Plan each step, and draw until it is feasible or has had `limit` draws."""

    @abstractmethod
    def require_plan(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> object:
        """Raise InfeasibleError, naming the limits or customers, if this one load has no plan."""

    def has_plan(self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None) -> bool:
        """Whether `require_plan` would pass. It may be much quicker, as it gives no reason."""
        try:
            self.require_plan(load_p, load_q, public)
        except InfeasibleError:
            return False
        return True

    @abstractmethod
    def moments(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> Moments:
        """Describe the first draw at one load. Raises InfeasibleError if there is no plan."""

    def linearise(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> Linearisation | None:
        """The plans to measure leaks on, or None if measuring has nothing to add."""
        return None

    def unplanned_neighbours(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> Bools:
        """(step, node): where a change of that customer's β may leave no private plan."""
        return np.zeros(load_p.shape, dtype=bool)

    def carry_over(self, packed: "Packed | None" = None) -> "Memory | None":
        """From now on let each batch build on the ones before, starting from a packed memory."""
        return None
