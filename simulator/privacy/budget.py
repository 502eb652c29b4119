"""Budgets, and the filter that is asked before each sample.

Stopping once Σ μ² would pass a fixed limit keeps the guarantee of that limit, even when each μ
was chosen after seeing earlier releases (Smith and Thakurta). The δ floor has a fixed limit of
its own, so that the two together stay within the budget's δ.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.privacy.gaussian import mu_at
from simulator.privacy.ledger import window_sums

# Sums of floats drift, so eleven elevenths may come to a hair over one. The filter forgives
# _ROUNDING, and every limit is set _SAFETY below its budget so that this never overspends.
_ROUNDING = 1e-10
_SAFETY = 4e-10
_UNLIMITED = 2**62


@dataclass(frozen=True)
class Allowance:
    """What one customer may spend in any `window` consecutive steps, or in all if None."""

    mu_squared: float
    floor: float
    window: int | None = None

    def draws(self, mu_squared: float, floor: float) -> int:
        """How many samples of this price fit."""
        return int(_fitting(np.array([self.mu_squared, self.floor]), 0.0, [mu_squared, floor]))


@dataclass(frozen=True)
class Budget:
    """A promise of (ε, δ) over any `window` consecutive steps, or over all if None."""

    epsilon: float
    delta: float
    window: int | None = None

    def allowance(self, floor_share: float) -> Allowance:
        """Split δ between the floor and the Gaussian curve. A budget of zero allows nothing."""
        if self.epsilon == 0 or self.delta == 0:
            return Allowance(0.0, 0.0, self.window)
        mu = mu_at(self.epsilon, self.delta * (1 - floor_share))
        keep = 1 - _SAFETY
        return Allowance(mu**2 * keep, self.delta * floor_share * keep, self.window)


class BudgetFilter:
    """Tracks each customer's spending against their allowances.

    A spend is a pair (μ², floor) on the last axis of an array.
    """

    def __init__(self, allowances: Sequence[Sequence[Allowance]]) -> None:
        self._customers = len(allowances)
        groups: dict[int | None, list[tuple[int, Allowance]]] = {}
        for customer, theirs in enumerate(allowances):
            for allowance in theirs:
                groups.setdefault(allowance.window, []).append((customer, allowance))
        self._accounts = [_Accounts(window, members) for window, members in groups.items()]

    @property
    def binding(self) -> bool:
        return bool(self._accounts)

    def draws_left(self, price: Floats, spends: Floats) -> Ints:
        """The samples that each customer could afford at each of the coming steps.

        `price` is one sample's spend, (customer, 2). `spends` is what those steps would spend,
        (step, customer, 2); each step is judged after the ones before it. Nothing is charged.
        """
        left = np.full((len(spends), self._customers), _UNLIMITED)
        for accounts in self._accounts:
            members = accounts.members
            fitting = _fitting(accounts.limit, accounts.before(spends[:, members]), price[members])
            np.minimum.at(left.T, members, fitting.T)
        return left

    def charge(self, spends: Floats) -> None:
        """Record the spends of steps that have happened, (step, customer, 2)."""
        for accounts in self._accounts:
            accounts.charge(spends[:, accounts.members])


class _Accounts:
    """The allowances that share a window length."""

    def __init__(self, window: int | None, members: list[tuple[int, Allowance]]) -> None:
        self.window = window
        self.members = np.array([customer for customer, _ in members])
        self.limit = np.array([[a.mu_squared, a.floor] for _, a in members])
        # The steps still inside the window or, with no window, one row that holds the total.
        self._past: Floats = np.zeros((0, len(members), 2))

    def before(self, spends: Floats) -> Floats:
        """What counts against the limit as each step begins."""
        history = np.concatenate([np.zeros((1, *self.limit.shape)), self._past, spends[:-1]])
        counted = len(history) if self.window is None else self.window - 1
        return window_sums(history, counted)[len(self._past) :]

    def charge(self, spends: Floats) -> None:
        history = np.concatenate([self._past, spends])
        if self.window is None:
            self._past = history.sum(axis=0, keepdims=True)
        else:
            self._past = history[max(0, len(history) - self.window + 1) :]


def _fitting(limit: Floats, spent: Floats | float, price: Floats | list[float]) -> Ints:
    """How many times `price` fits in what is left. A negative or NaN price never fits."""
    price = np.asarray(price)
    left = limit * (1 + _ROUNDING) - spent
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        count = np.where(price == 0, np.inf, np.where(price > 0, left / price, 0.0))
    return np.clip(np.nan_to_num(count.min(axis=-1)), 0, _UNLIMITED).astype(np.int64)
