import math
from itertools import product

import mpmath
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simulator import InputError
from simulator.privacy.calibration import classical_mu
from simulator.privacy.gaussian import delta_at, detection_rate, epsilon_at, mu_at

MUS = [1e-8, 3e-6, 2e-5, 1e-3, 0.05, 0.418, 1, 4.1, 30, 78.2, 1e3, 1e5]
DELTAS = [1e-100, 1e-18, 1e-12, 1e-5, 1 / 14, 0.5]


def exact_delta(epsilon, mu):
    with mpmath.workdps(80):
        epsilon, mu = mpmath.mpf(epsilon), mpmath.mpf(mu)
        tail = mpmath.exp(epsilon) * mpmath.ncdf(-mu / 2 - epsilon / mu)
        return float(mpmath.ncdf(mu / 2 - epsilon / mu) - tail)


@pytest.mark.parametrize(("mu", "delta"), list(product(MUS, DELTAS)))
def test_epsilon_is_where_the_exact_curve_meets_delta(mu, delta):
    epsilon = epsilon_at(delta, mu)
    exact = exact_delta(epsilon, mu)
    assert delta_at(epsilon, mu) == pytest.approx(exact, rel=1e-8, abs=0)
    if epsilon == 0:
        assert exact <= delta
    else:
        assert exact == pytest.approx(delta, rel=1e-8, abs=0)


@pytest.mark.parametrize(("mu", "delta"), list(product(MUS[3:-1], DELTAS[1:-1])))
def test_epsilon_agrees_with_dp_accounting(mu, delta):
    from dp_accounting import gaussian_mechanism

    peer = gaussian_mechanism.get_epsilon_gaussian(1 / mu, delta)
    assert epsilon_at(delta, mu) == pytest.approx(peer, rel=1e-7, abs=1e-10)


@pytest.mark.parametrize(("epsilon", "delta"), list(product([0.01, 1, 10, 3000], DELTAS[1:-1])))
def test_analytic_noise_agrees_with_dp_accounting(epsilon, delta):
    from dp_accounting import gaussian_mechanism

    peer = gaussian_mechanism.get_sigma_gaussian(epsilon, delta)
    assert 1 / mu_at(epsilon, delta) == pytest.approx(peer, rel=1e-7)


def test_the_two_calibrations_in_the_papers_setting():
    assert 1 / classical_mu(1, 1 / 14) == pytest.approx(2.3926, abs=5e-5)
    assert 1 / mu_at(1, 1 / 14) == pytest.approx(1.2064, abs=5e-5)
    with pytest.raises(InputError, match="analytic"):
        classical_mu(1.01, 1 / 14)


@pytest.mark.parametrize(
    ("draws", "epsilon"), [(1, 1.6326), (96, 25.168), (672, 104.063), (35_040, 3393.284)]
)
def test_classical_noise_composed(draws, epsilon):
    mu = classical_mu(1, 1 / 14) * math.sqrt(draws)
    assert round(epsilon_at(1e-5, mu), 4 if draws == 1 else 3) == epsilon


@given(st.floats(-4, 4), st.floats(-18, -0.5))
def test_calibration_and_accounting_undo_each_other(log_epsilon, log_delta):
    epsilon, delta = 10**log_epsilon, 10**log_delta
    assert epsilon_at(delta, mu_at(epsilon, delta)) == pytest.approx(epsilon, rel=1e-7)


@pytest.mark.parametrize("mu", [math.nan, -1.0, math.inf])
def test_a_broken_mu_never_reads_as_private(mu):
    assert epsilon_at(1e-5, mu) == math.inf
    assert delta_at(10, mu) == 1
    assert detection_rate(mu) == 1


@pytest.mark.parametrize("delta", [math.nan, -0.1, 1.0, 2.0])
def test_a_delta_that_is_no_probability_is_refused(delta):
    with pytest.raises(InputError, match="δ"):
        epsilon_at(delta, 1.0)


def test_no_gaussian_release_has_a_delta_of_zero():
    assert epsilon_at(0.0, 1e-9) == math.inf
    assert mu_at(5.0, 0.0) == 0


def test_detection_rate():
    assert detection_rate(0.0) == pytest.approx(0.01)
    assert detection_rate(2.3263478740408408) == pytest.approx(0.5)
    assert detection_rate(0.0, floor=0.2) == pytest.approx(0.21)
