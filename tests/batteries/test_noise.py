"""The bounds of correlated noise, against the best test and against counting."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import ndtri

from simulator.batteries.noise_filter import noise_filter
from simulator.batteries.noise_terms import NoisyBattery, calibrate, largest_beta, smallest
from simulator.batteries.physics import follow
from simulator.batteries.rule import Fleet, Noise
from simulator.privacy.budget import Budget
from simulator.privacy.gaussian import delta_at
from tests.batteries.support import batteries, loads

BETA, PROMISE = 1e-4, Budget(4, 1e-5)


def filtered(values, zeros, poles):
    for zero, pole in zip(zeros, poles, strict=True):
        values = lfilter([1, -zero], [1, -pole], values, axis=0)
    return values


def draws(b, sigma, load, seed):
    steps, paths = len(load), len(b.capacity)
    chosen = Fleet(b, "noise", noise=Noise(np.full(paths, BETA), np.full(paths, sigma), steps))
    normals = np.random.default_rng(seed).standard_normal((steps, paths))
    return chosen.advance(chosen.start(), 0, np.tile(load, paths), lambda: normals)[0]


def innovations(draw, load, eta):
    """What the draws imply under this load, in MWh."""
    taken, shape = 0.5 * (draw - load), noise_filter(len(draw))
    taken[1:] -= np.where(taken > 0, (1 - eta) * taken, (1 - 1 / eta) * taken)[:-1]
    return filtered(taken, shape.zeros, shape.poles)


@pytest.mark.parametrize("steps", [1, 2, 50, 35_040, 1_000_000])
def test_the_filters_norms_are_those_of_its_impulse_responses(steps):
    shape, pulse = noise_filter(steps), np.eye(1, steps)[0]
    inverse, ends = filtered(pulse, shape.poles, shape.zeros), np.cumsum(shape.batch_steps) - 1
    assert ends[-1] == steps - 1
    assert shape.sensitivity == pytest.approx(
        np.linalg.norm(filtered(pulse, shape.zeros, shape.poles)), rel=1e-9
    )
    assert shape.step_std == pytest.approx(np.sqrt(np.cumsum(inverse**2))[ends], rel=1e-9)
    assert shape.sum_std == pytest.approx(np.sqrt(np.cumsum(inverse.cumsum() ** 2))[ends], rel=1e-8)
    square_root = 1 + (np.cumprod(1 - 0.5 / np.arange(1, steps)) ** 2).sum()
    assert shape.sensitivity * shape.sum_std[-1] <= 1.005 * square_root


@pytest.mark.parametrize(("share", "holds"), [(1, True), (0.8, False)])
def test_the_best_test_stays_within_mu_unless_the_noise_is_cut(share, holds):
    b, load = batteries(20_000, 13.5, 5, 5, 0.9), loads(24, 1)
    battery, other = NoisyBattery.of(b, 0, 24), load + np.eye(24, 1) * BETA / 0.5
    sigma = calibrate(battery, BETA, PROMISE)

    def ratio(truth, seed):
        draw = draws(b, share * sigma, truth, seed).draw
        one, two = (innovations(draw, guess, 0.9**0.5) for guess in (load, other))
        return (one**2 - two**2).sum(axis=0)

    measured = ndtri(np.mean(ratio(other, 1) > 0)) - ndtri(np.mean(ratio(load, 2) > 0))
    stated, error = battery.mu(BETA, sigma), 3 * 0.014  # the standard error of 20,000 paths each
    assert measured > 0.85 * stated
    assert measured <= stated + error if holds else measured > stated + error


@pytest.mark.parametrize("change", [[1], [-1], [0.5, 0.5], [0.5, -0.5], [0.1] * 10])
def test_no_path_shifts_by_more_than_mu_and_the_losses_count(change):
    b, load = batteries(300, 1e3, 1e3, 1e3, round_trip=0.5), loads(200, 1)
    other, sigma = load.copy(), 3e-4
    other[: len(change), 0] += np.array(change) * BETA / 0.5
    draw, mu = draws(b, sigma, load, 0).draw, NoisyBattery.of(b, 0, 200).mu(BETA, sigma)
    shift = innovations(draw, other, 0.5**0.5) - innovations(draw, load, 0.5**0.5)
    worst = np.linalg.norm(shift, axis=0).max() / sigma
    assert worst <= mu
    assert worst > 0.9 * mu or len(change) > 1  # with no losses, it would be 0.71


@pytest.mark.parametrize(("kwh", "kw"), [(2.6, 50), (50, 1.7)])
def test_the_floor_bounds_how_often_either_battery_meets_a_limit(kwh, kw):
    b, load, sigma = batteries(20_000, kwh, kw, kw, 0.7), loads(30, 1), 2e-4
    flow, met = draws(b, sigma, load, 3), []
    for sign in (1, -1):
        other = np.tile(load + sign * np.eye(30, 1) * BETA / 0.5, 20_000)
        met.append((flow.exposed | follow(b, b.half, flow.draw, other).exposed).any(axis=0).mean())
    assert 0 < max(met) <= NoisyBattery.of(b, 0, 30).floor(BETA, sigma) < 0.2


def test_the_charge_follows_the_noises_running_sum():
    b, load = batteries(4_000, 1e3, 1e3, 1e3), loads(400, 1)
    last = draws(b, 2e-4, load, 0).charge[-1] - b.half
    assert last.std() == pytest.approx(2e-4 * noise_filter(400).sum_std[-1], rel=0.05)
    assert abs(last.mean()) < 5e-5  # unpaid losses would come to 8 kWh


def test_the_last_bits_of_a_draw_say_nothing_of_the_load():
    b = batteries(500, 50, 50, 50)
    for level in (1e-6, 3e-3):
        grains = draws(b, 2e-4, np.full((8, 1), level), 0).draw * 2.0**42
        assert np.array_equal(grains, grains.round()) and 0.45 < (grains % 2).mean() < 0.55


def test_a_kettle_for_a_year_fits_a_home_battery_and_the_size_is_tight():
    need = smallest(NoisyBattery(0, 0, 0, 0.9**0.5, 0.5, 17_520), BETA, PROMISE)
    assert need.capacity <= 6.6e-3 and need.charge_power <= 4.2e-3
    sigma = calibrate(need, BETA, PROMISE)
    assert 0.99e-5 < delta_at(4, need.mu(BETA, sigma)) + need.floor(BETA, sigma) <= 1e-5
    less = replace(need, capacity=0.99 * need.capacity)
    assert calibrate(less, BETA, PROMISE) is None
    assert 0.98 * BETA < (beta := largest_beta(less, PROMISE)) < BETA
    assert calibrate(less, beta, PROMISE)
