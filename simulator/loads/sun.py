"""Invented sunshine on rooftop panels: the sun's path at 45° north, under seeded clouds.

It is public, so its seed is its own, and never that of the noise or of the loads. The output is
constant through each five minutes of standard time, so any step length gives the same energy.
"""

from dataclasses import dataclass, replace

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.loads.axis import DAY, HOUR, TimeAxis
from simulator.loads.meters import resample
from simulator.loads.sources import LoadBatch

_SLOT = 300  # seconds
_PAGE_DAYS = 64  # each page of days has a generator of its own
_STREAM = 0x73756E  # keeps these samples apart from any others of the same seed
_LATITUDE, _TILT, _AXIAL_TILT = np.radians([45.0, 30.0, 23.44])  # the panels face south
_CLEAR_OUTPUT = 0.85  # kW for each kWp, square to a high sun
_SPELL_DAYS = 3  # a day's weather lingers for so long


@dataclass(frozen=True, eq=False)
class SunSource:
    """The same weather on every roof."""

    nodes: Ints
    kwp: float
    seed: int
    appliances = ()

    def fill(self, batch: LoadBatch, axis: TimeAxis, first: int, stop: int) -> None:
        offset = axis.standard_offset
        begins, ends = (axis.start + at * axis.step_seconds + offset for at in (first, stop))
        days = np.arange(begins // DAY, -(-ends // DAY))
        output = (_clear_sky(days) * _clearness(self.seed, days)).ravel()
        own = replace(
            axis, start=int(days[0]) * DAY - offset, step_seconds=_SLOT, steps=len(output)
        )
        megawatts = resample(output, own, axis, first, stop) * self.kwp / 1e3
        batch.load_p[:, self.nodes] += megawatts[:, None]


def _clear_sky(days: Ints) -> Floats:
    """The kW of each kWp with no clouds, (day, slot)."""
    declination = -_AXIAL_TILT * np.cos(2 * np.pi * (days[:, None] + 10) / 365.2425)
    hour_angle = 2 * np.pi * (np.arange(_SLOT / 2, DAY, _SLOT) / DAY - 0.5)

    def sine_of_height(latitude: float) -> Floats:
        daily = np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
        return np.maximum(np.sin(latitude) * np.sin(declination) + daily, 0)

    height = sine_of_height(_LATITUDE)
    through_the_air = 1.1 * height / (height + 0.1)
    return _CLEAR_OUTPUT * through_the_air * sine_of_height(_LATITUDE - _TILT)


def _clearness(seed: int, days: Ints) -> Floats:
    """The share of the clear sky's output that the clouds let through, (day, slot)."""
    wanted = np.arange(days[0] - _SPELL_DAYS + 1, days[-1] + 1)
    pages = range(wanted[0] // _PAGE_DAYS, wanted[-1] // _PAGE_DAYS + 1)
    generators = (np.random.default_rng([seed, _STREAM, page % 2**32]) for page in pages)
    normals = np.concatenate([rng.standard_normal((_PAGE_DAYS, 25)) for rng in generators])
    normals = normals[wanted - pages[0] * _PAGE_DAYS]
    spells = sum(normals[lag : lag + len(days), :1] for lag in range(_SPELL_DAYS))
    hourly = 0.4 + 0.9 * spells + 0.8 * normals[_SPELL_DAYS - 1 :, 1:]
    return np.repeat(0.12 + 0.88 / (1 + np.exp(-hourly)), HOUR // _SLOT, axis=1)
