"""Adding up what each customer has spent: over one step, any window, or the whole run."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, fields

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.privacy.gaussian import detection_rate, epsilon_at

MEASURING_SLACK = 1e-3  # the share by which a measured figure must pass its promise to count


@dataclass(frozen=True)
class Entries:
    """The ledger of consecutive steps. Each array is (step, customer)."""

    mu_squared: Floats  # summed over the step's samples; infinite if the step was unprotected
    delta_floor: Floats
    draws: Ints
    epsilon_linear: Floats  # the paper's rule: samples times the ε of one
    delta_linear: Floats


@dataclass(frozen=True)
class Spent:
    """One customer's totals. Over a window, each is that of its own worst window."""

    protected_mu_squared: float = 0.0  # leaves out the unprotected steps
    delta_floor: float = 0.0
    draws: float = 0.0
    protected_epsilon_linear: float = 0.0
    delta_linear: float = 0.0
    unprotected_steps: float = 0.0

    def __add__(self, other: "Spent") -> "Spent":
        """Compose two sets of releases whose noise is independent."""
        return Spent(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def mu(self) -> float:
        return math.inf if self.unprotected_steps else math.sqrt(self.protected_mu_squared)

    def statement(self, delta: float, void: bool = False) -> dict[str, float | int | bool]:
        """The guarantee (`epsilon`, `delta_total`), and the figures that qualify it.

        `void` says that the ledger is known to have charged too little. ε and μ then still give
        what it charged, but nothing is guaranteed.
        """
        floor = min(1.0, self.delta_floor)
        epsilon = epsilon_at(delta, self.mu)
        return {
            "epsilon": epsilon,
            "delta_floor": floor,
            "delta_total": min(1.0, delta + floor),
            "guaranteed": epsilon < math.inf and delta + floor < 1 and not void,
            "epsilon_within_delta": (
                epsilon_at(delta - floor, self.mu) if floor <= delta and not void else math.inf
            ),
            "epsilon_protected_steps": epsilon_at(delta, math.sqrt(self.protected_mu_squared)),
            "epsilon_linear": math.inf if self.unprotected_steps else self.protected_epsilon_linear,
            "delta_linear": min(1.0, self.delta_linear),
            "mu": self.mu,
            "detection_rate": 1.0 if void else detection_rate(self.mu, floor=floor),
            "draws": round(self.draws),
            "unprotected_steps": round(self.unprotected_steps),
        }


def total(
    batches: Iterable[Entries], customers: int, window: int | Ints | None = None
) -> list[Spent]:
    """Each customer's spending over their worst `window` steps in a row.

    `window` is one length or one for each customer. None or 0 stands for all the steps.
    """
    windows = np.zeros(customers, dtype=int) + (0 if window is None else window)
    worst = np.zeros((customers, len(fields(Spent))))
    # For each length, the last steps of earlier batches that a later window may still hold.
    tails: dict[int, Floats] = {
        length: np.zeros((0, *worst[windows == length].shape)) for length in set(windows.tolist())
    }
    for batch in batches:
        amounts = _amounts(batch)
        for length, tail in tails.items():
            own = windows == length if len(tails) > 1 else slice(None)
            if not length:
                worst[own] += amounts[:, own].sum(axis=0)
            elif length == 1:
                worst[own] = np.maximum(worst[own], amounts[:, own].max(axis=0, initial=0))
            elif len(amounts):
                history = np.concatenate([tail, amounts[:, own]])
                worst[own] = np.maximum(worst[own], window_sums(history, length).max(axis=0))
                tails[length] = history[max(0, len(history) - length + 1) :]
    return [Spent(*row) for row in worst.tolist()]


def compose(parts: Sequence[dict[str, Spent]]) -> dict[str, Spent]:
    """Add several runs up by customer name."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: sum((part[name] for part in parts if name in part), Spent()) for name in names}


def window_sums(values: Floats, window: int) -> Floats:
    """Row t holds the sum of rows t − window + 1 to t, or of as many of them as exist."""
    sums = np.cumsum(values, axis=0)
    if window == 0:
        return np.zeros_like(sums)
    sums[window:] -= sums[: max(0, len(sums) - window)].copy()
    return sums


def _amounts(batch: Entries) -> Floats:
    """The fields of `Spent` for each step, (step, customer, field).

    An entry that is not a finite, non-negative number makes its step unprotected. So does a
    sample that cost nothing, which only an infinite σ could explain.
    """
    amounts = np.empty((*batch.mu_squared.shape, len(fields(Spent))))
    linear = batch.epsilon_linear, batch.delta_linear
    columns = batch.mu_squared, batch.delta_floor, batch.draws, *linear
    unprotected = (batch.mu_squared == 0) & (batch.draws > 0)
    for field, column in enumerate(columns):
        valid = (column >= 0) & (column < np.inf)
        amounts[..., field] = np.where(valid, column, 0)
        unprotected |= ~valid
    amounts[..., -1] = unprotected
    return amounts
