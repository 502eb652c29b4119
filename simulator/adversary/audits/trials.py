"""The noise of many trials, and two statistics that look for faults in how it is used."""

import numpy as np

from simulator.arrays import Floats
from simulator.mechanisms import sampling
from simulator.mechanisms.base import Normals


def new_seeds(rng: np.random.Generator, count: int) -> list[int]:
    return [int(seed) for seed in rng.integers(2**63, size=count)]


def trial_normals(seeds: list[int], first: int, stop: int, nodes: int) -> Normals:
    """(trial, step, node): what the engine's generator gives a run of each seed."""
    streams = [sampling.keyed_normals(seed, first, stop, nodes) for seed in seeds]
    return lambda draw: np.array([stream(draw) for stream in streams])


def spectral_weights(own: Floats, other: Floats) -> Floats:
    """Weights, (step,), that tell two series apart where their noise is weakest.

    Both are (trial, step). Noise that repeats, or is correlated over time, leaves some frequencies
    quiet, and the matched filter listens there.
    """
    spectrum = np.mean(np.abs(np.fft.rfft(own - own.mean(axis=0))) ** 2, axis=0)
    shift = np.fft.rfft((other - own).mean(axis=0))
    weights = np.fft.irfft(shift / (spectrum + 1e-9 * spectrum.mean() + 1e-100), own.shape[1])
    return np.asarray(weights / max(float(np.abs(weights).max()), 1e-300))


def rounding(draws: Floats, own: Floats, other: Floats) -> Floats:
    """1 where a draw's last bits fit only the other load, and −1 where they fit only its own.

    A draw that was computed as load + (plan − load) comes back unchanged from that sum.
    """
    return np.asarray((other + (draws - other) == draws) * 1.0 - (own + (draws - own) == draws))
