import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from simulator.privacy.budget import Budget
from simulator.privacy.calibration import Promise, calibrate, calibrate_masked
from simulator.privacy.gaussian import delta_at

promises = st.builds(
    lambda epsilon, delta, steps: Promise(Budget(10**epsilon, 10**delta, steps), steps),
    st.floats(-2, 3),
    st.floats(-18, -1),
    st.sampled_from([None, 1, 96, 35_040, 10_000_000]),
)


def saturation(mu, z):
    return norm.cdf(mu - z) + norm.cdf(-z)


@given(promises, st.sampled_from([1, 2]))
def test_masking_uses_its_whole_delta_and_no_more(promise, channels):
    terms, draws = calibrate_masked(promise, channels), promise.draws
    mu = 1 / terms.sigma_per_beta
    spent = delta_at(promise.target.epsilon, mu * math.sqrt(channels * draws))
    spent += draws * channels * saturation(mu, terms.reserve)
    assert promise.target.delta * (1 - 1e-4) < spent <= promise.target.delta


def test_no_other_noise_and_reserve_need_less_room():
    terms = calibrate_masked(Promise(Budget(1, 1 / 14)), 1)
    z = np.linspace(1.5, 5, 3_000)
    rooms = [
        sigma * z[fits].min()
        for sigma in np.linspace(1.2, 2.5, 300)
        if (fits := delta_at(1, 1 / sigma) + saturation(1 / sigma, z) <= 1 / 14).any()
    ]
    assert min(rooms) * 0.999 < terms.sigma_per_beta * terms.reserve <= min(rooms)


@pytest.mark.parametrize("classical", [False, True])
def test_a_window_pays_for_every_draw_that_its_steps_may_take(classical):
    terms = calibrate(Promise(Budget(2, 1e-5, 96), 96, draws_per_step=10), classical)
    assert delta_at(2, terms.mu * math.sqrt(960)) + 960 * terms.floor <= 1e-5
    assert terms.allowances[0].draws(terms.mu**2, terms.floor) == 960


def test_a_cap_raises_the_reserve_so_that_saturation_does_not_use_it_up():
    free = calibrate_masked(Promise(Budget(1, 1 / 14)), 1)
    capped = calibrate_masked(Promise(Budget(1, 1 / 14), cap=Budget(20, 1e-5)), 1)
    draws = capped.allowances[0].draws(capped.mu**2, capped.floor)
    assert capped.mu == free.mu
    assert draws > 10
    floor = draws * saturation(capped.mu, capped.reserve)
    assert delta_at(20, capped.mu * math.sqrt(draws)) + floor <= 1e-5
