import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator.privacy.ledger import Entries, Spent, compose, total


def entries(draws, mu_squared=0.25):
    draws = np.asarray(draws)
    return Entries(draws * mu_squared, draws * 1e-3, draws, draws * 1.0, draws * 1e-6)


@given(st.integers(0, 999), st.integers(1, 70), st.integers(1, 60))
def test_the_worst_window_equals_brute_force_however_the_steps_are_split(seed, window, split):
    draws = np.random.default_rng(seed).integers(0, 5, (50, 3))
    batches = [entries(draws[first : first + split]) for first in range(0, 50, split)]
    for customer, spent in enumerate(total(batches, 3, window)):
        worst = max(sum(draws[first : first + window, customer]) for first in range(50))
        assert spent.draws == worst
        assert spent.mu == pytest.approx(math.sqrt(worst * 0.25))
        assert spent.delta_floor == pytest.approx(worst * 1e-3)


@pytest.mark.parametrize("window", [None, 2])
@pytest.mark.parametrize("field", ["mu_squared", "delta_floor"])
@pytest.mark.parametrize("value", [math.nan, -1.0, math.inf])
def test_one_broken_entry_voids_that_customers_guarantee_alone(value, field, window):
    batch = entries(np.ones((5, 2), dtype=int))
    getattr(batch, field)[2, 0] = value
    broken, sound = (spent.statement(1e-5) for spent in total([batch], 2, window))
    assert broken["epsilon"] == broken["epsilon_linear"] == math.inf
    assert not broken["guaranteed"]
    assert sound["guaranteed"]


def test_a_draw_is_never_free():
    assert total([entries([[1]], mu_squared=0.0)], 1)[0].mu == math.inf


def test_nothing_is_guaranteed_once_the_floor_reaches_one():
    statement = total([entries(np.ones((1_500, 1), dtype=int))], 1)[0].statement(1e-5)
    assert statement["delta_floor"] == statement["detection_rate"] == 1
    assert not statement["guaranteed"]


def test_runs_compose_by_name():
    both = compose([{"a": Spent(9.0), "b": Spent(1.0)}, {"a": Spent(16.0)}])
    assert (both["a"].mu, both["b"].mu) == (5, 1)
