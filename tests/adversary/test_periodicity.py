import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

from simulator.adversary import attack
from simulator.adversary.attacks.periodicity import spectrum

SIGMA, AMPLITUDE = 2.3926 * 0.07, 0.025 * 2.35


def periodicity(path):
    return attack(path, "own-flow", "7", "periodicity").scores["periodicity"]


@pytest.mark.parametrize(("steps", "rate", "trials"), [(500, 0.01, 4000), (17, 0.05, 2000)])
def test_noise_raises_false_alarms_at_the_stated_rate(steps, rate, trials):
    noise = 3 + 0.2 * np.random.default_rng(0).standard_normal((trials, steps))
    alarms = sum(bool(spectrum(series, rate).lines()) for series in noise)
    assert binomtest(alarms, trials, rate).pvalue > 0.001


@given(st.floats(0.3, 2.8), st.floats(0, 6.3), st.integers(200, 2000), st.floats(1e-6, 1e6))
def test_one_clean_wave_is_one_line(frequency, phase, steps, size):
    seen = spectrum(size * (5 + np.sin(frequency * np.arange(steps) + phase)))
    (line,) = seen.lines()
    assert seen.frequency[line] == pytest.approx(frequency, abs=np.pi / steps)
    assert seen.amplitude[line] == pytest.approx(size, rel=0.12)


def test_the_smallest_component_stands_as_high_as_the_closed_form_says(run_file):
    """A·√(n/2)/σ is 5.5 after 500 steps. One run's height has a standard deviation of 1."""
    heights = [
        periodicity(run_file("periodic-load", {"seed": seed}))["components"][1]["height"]
        for seed in range(12)
    ]
    assert np.mean(heights) == pytest.approx(AMPLITUDE * np.sqrt(250) / SIGMA, abs=3 / np.sqrt(12))


def test_components_survive_until_averaging_lifts_them_over_the_threshold(run_file):
    scores = periodicity(run_file("periodic-load", {"time.steps": 4000}))
    slow, fast = scores["components"]
    assert (slow["terms"], fast["terms"]) == ([1, 2], [3])
    # The fundamental of max(sin x, 0.7), by integration, and the second term's 0.05.
    clipped = (np.arccos(0.7) - 0.7 * np.sqrt(1 - 0.7**2)) / np.pi
    assert slow["amplitude_mw"] == pytest.approx(2.35 * (clipped + 0.05), rel=1e-4)
    assert fast["amplitude_mw"] == pytest.approx(AMPLITUDE)
    assert 2 * np.pi / 0.05 <= slow["steps_survived"] < 150
    # The threshold is about 4.8 standard deviations; noise moves the crossing by up to 2.5.
    earliest, latest = (2 * (height * SIGMA / AMPLITUDE) ** 2 for height in (2.3, 7.3))
    assert fast["nonprivate_steps_survived"] < earliest < fast["steps_survived"] < latest
    assert scores["blind_lines_found"] == 0


def test_more_noise_hides_it(run_file):
    scores = periodicity(run_file("periodic-load", {"privacy.beta_mw": {"7": 0.5}}))
    assert scores["components"][1]["steps_survived"] is None
    assert not scores["components"][1]["found"]


def test_the_true_components_are_the_customers_own(run_file):
    wave = {"amplitude": 0.1, "frequency": 2 * np.pi - 1}  # which the steps see as frequency 1
    steady = {"amplitude": 1, "frequency": 0, "phase": np.pi / 2}
    loads = [
        {"pattern": "periodic"},
        {"nodes": ["7"], "pattern": "periodic", "components": [steady, wave], "scale": 0.5},
    ]
    (line,) = periodicity(run_file("periodic-load", {"loads": loads}))["components"]
    assert (line["frequency"], line["amplitude_mw"]) == pytest.approx((1, 0.05 * 2.35))
    assert periodicity(run_file("masked"))["components"] == []
