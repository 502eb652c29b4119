import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.privacy.budget import Allowance, Budget, BudgetFilter
from simulator.privacy.gaussian import delta_at


def spend_all(allowance, price, most):
    budgets, price, count = BudgetFilter([[allowance]]), np.array([price]), 0
    while count < most and budgets.draws_left(price, np.zeros((1, 1, 2)))[0, 0]:
        budgets.charge(price[None])
        count += 1
    return count


@pytest.mark.parametrize("parts", [3, 7, 11, 49, 1_000])
def test_n_spends_of_one_nth_fit_and_one_more_does_not(parts):
    assert spend_all(Allowance(1.0, 1.0), [1 / parts, 1 / parts], 2 * parts) == parts


@pytest.mark.parametrize("budget", [Budget(0, 0.5), Budget(5, 0), Budget(0, 0, 4)])
def test_a_budget_of_zero_allows_nothing(budget):
    assert spend_all(budget.allowance(0.1), [1e-300, 0.0], 5) == 0


@pytest.mark.parametrize("price", [math.nan, -1.0, math.inf])
def test_a_broken_price_is_never_affordable(price):
    assert spend_all(Allowance(10.0, 1.0), [price, 0.0], 5) == 0


@given(st.floats(-2, 3), st.floats(-18, -1), st.floats(0.01, 0.99))
def test_the_most_that_the_filter_lets_through_is_within_the_budget(epsilon, delta, share):
    allowance = Budget(10**epsilon, 10**delta).allowance(share)
    price = allowance.mu_squared / 10**11, allowance.floor / 10**11
    draws = allowance.draws(*price)
    assert delta_at(10**epsilon, math.sqrt(draws * price[0])) + draws * price[1] <= 10**delta


@given(st.integers(0, 999), st.sampled_from([None, 1, 2, 7, 100]), st.integers(0, 39))
def test_draws_left_equals_brute_force(seed, window, charged):
    draws = np.random.default_rng(seed).integers(0, 3, 40)
    price = np.array([[0.5, 0.0]])
    budgets = BudgetFilter([[Allowance(6.0, 1.0, window), Allowance(17.0, 1.0)]])
    budgets.charge(draws[:charged, None, None] * price)
    left = budgets.draws_left(price, draws[charged:, None, None] * price)[:, 0]
    for step in range(charged, 40):
        recent = draws[max(0, step - (window or 99) + 1) : step].sum()
        assert left[step - charged] == max(0, min(12 - recent, 34 - draws[:step].sum()))
