"""From a battery's draw back to the load behind it, as far as each rule lets one go."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import sosfreqz

from simulator.adversary.attacks.smoothing import smooth_coloured
from simulator.arrays import Floats, Ints
from simulator.batteries.noise_filter import noise_filter
from simulator.batteries.rule import Fleet, Noise

_RESOLUTION = 1e-7  # of the series' range; a smaller change is the estimate's own rounding
_CHARGES, _REFINEMENTS = 9, 5  # tried at each boundary, from empty to full and then closer
_LAGS = range(-1, 5)  # the periods around a step whose gains are clues to its own
_MOST_PERIODS = 20_000  # past this, replaying the rule is slow, and the draw is close to the load


@dataclass(frozen=True, eq=False)
class Unmasked:
    use: Floats  # (step,), MW: the load net of solar, with the battery's losses
    clues: tuple[Floats, ...] = ()  # each (step,): what else the rule gives away


def changes_of(draw: Floats, noise: float) -> Ints:
    """The steps at which the draw changes by more than noise of this std, from 0 to the end."""
    least = max(_RESOLUTION * float(np.ptp(draw)), 6 * noise)
    return np.r_[0, np.flatnonzero(np.abs(np.diff(draw)) > least) + 1, len(draw)]


def unmask(battery: Fleet, draw: Floats, noise: float) -> Unmasked:
    """`battery` is the customer's alone. `noise` is the std of the sensors' error in the draw."""
    if battery.noise:
        return _filtered(battery, battery.noise, draw, noise)
    if battery.rule == "stand_in":
        return _supplied(battery, draw)
    changes = changes_of(draw, noise)
    if (
        battery.rule == "scheduled"
        and battery.period
        and len(draw) <= _MOST_PERIODS * battery.period
    ):
        return _replayed(battery, battery.period, draw, changes)
    return _tracked(battery, draw, changes)


def _filtered(battery: Fleet, terms: Noise, draw: Floats, noise: float) -> Unmasked:
    """The noise's spectrum is public. It fades at long periods, as the charge is bounded."""
    sections = noise_filter(terms.steps).inverse_sections
    gain = np.abs(sosfreqz(sections, np.pi * np.arange(len(draw)) / len(draw))[1])
    sigma, eta = float(terms.sigma[0]) / battery.batteries.step_hours, battery.batteries.efficiency
    power = (sigma * gain) ** 2
    # The battery also repays its losses, which follow the size of the noise in the step before.
    taken = draw - smooth_coloured(draw, power + noise**2)
    lost = np.maximum(taken * (1 - eta), taken * (1 - 1 / eta))
    use = smooth_coloured(draw - np.r_[lost.mean(), lost[:-1]], power + noise**2)
    return Unmasked(use, (use,))


def _replayed(battery: Fleet, period: int, draw: Floats, changes: Ints) -> Unmasked:
    """Each period's plan gives away the charge at its start, and so the last period's use.

    The rule itself is run on the draws, with its inverter off, at several charges. The true one
    is that at which it plans the draw that was seen next. A plan of zero fits many, and the
    middle one is taken.
    """
    fleet = battery.pick(np.zeros(_CHARGES, dtype=int)).without(np.ones(_CHARGES, dtype=bool))
    state = fleet.start()
    starts = list(range(0, len(draw), period))
    plans = [_held(draw, changes, first, min(first + period, len(draw))) for first in starts]
    charges, slack = [float(state["charge"][0])], _RESOLUTION * np.ptp(draw) * np.array([-1, 1])
    for first, plan in zip(starts[:-1], plans[1:], strict=True):
        seen = np.repeat(draw[first : first + period, None], _CHARGES, axis=1)
        tried = np.linspace(0, fleet.batteries.full[0], _CHARGES)
        for _ in range(_REFINEMENTS):
            planned = fleet.advance(state | {"charge": tried}, first, seen)[1]["planned"]
            charge = float(np.interp(-plan + slack, -planned, tried).mean())
            below = np.clip(np.searchsorted(tried, charge) - 1, 0, _CHARGES - 2)
            if (planned[below] > 0) == (planned[below + 1] > 0):  # the rule has no bend here
                break
            tried = np.linspace(tried[below], tried[below + 1], _CHARGES)
        charges.append(charge)
        state = fleet.advance(state | {"charge": np.full(_CHARGES, charges[-1])}, first, seen)[1]
    opening, closing = np.array(charges), np.array([*charges[1:], charges[-1]])
    lengths = np.diff(np.r_[starts, len(draw)])
    used = np.add.reduceat(draw, starts) - (closing - opening) / fleet.batteries.step_hours
    use, *clues, planned = np.repeat([used / lengths, opening, closing, plans], lengths, axis=1)
    # What an exposed step draws beyond the plan is used in that step, not spread over the period.
    beyond = draw - planned
    spread = np.repeat(np.add.reduceat(beyond, starts) / lengths, lengths)
    return Unmasked(use + beyond - spread, (use, *clues, beyond))


def _held(draw: Floats, changes: Ints, first: int, stop: int) -> float:
    """The draw that lasts longest in these steps. Exposed steps follow the load, so do not."""
    edges = np.r_[first, changes[slice(*np.searchsorted(changes, [first + 1, stop]))], stop]
    longest = int(np.diff(edges).argmax())
    return float(np.median(draw[edges[longest] : edges[longest + 1]]))


def _supplied(battery: Fleet, draw: Floats) -> Unmasked:
    """The draw and the sun give the charge that each period gains before its load is taken off.

    The plans put back what the load took, though only when the tariff favours it. So the next
    day's gains tell of a period's energy, and a day's mean gain is near the mean load.
    """
    size, steps = battery.batteries, len(draw)
    solar = battery.series(0, steps).solar_p[:, 0]
    usable = size.gain(draw + solar) / size.drain
    starts = np.r_[0, np.flatnonzero(np.diff(battery.period_numbers(0, steps))) + 1]
    lengths = np.diff(np.r_[starts, steps])
    means = np.add.reduceat(usable, starts) / lengths
    around = [means[np.clip(np.arange(len(means)) + lag, 0, len(means) - 1)] for lag in _LAGS]
    day = max(round(24 / size.step_hours), 1)
    use = uniform_filter1d(usable, day, origin=-(day // 4))
    ahead = uniform_filter1d(usable, day, origin=-(day // 2))
    into_period = np.arange(steps, dtype=float) - np.repeat(starts, lengths)
    return Unmasked(use - solar, (use, ahead, into_period, *np.repeat(around, lengths, axis=1)))


def _tracked(battery: Fleet, draw: Floats, changes: Ints) -> Unmasked:
    """A rule that holds its draw raises it when the battery is empty, and lowers it when full.

    So the charge is known at both ends of each hold, and with it the mean load in between.
    """
    size, lengths = battery.batteries, np.diff(changes)
    level = np.add.reduceat(draw, changes[:-1]) / lengths
    ends = np.r_[0.5, np.diff(level) < 0]
    gained = np.diff(ends, append=ends[-1]) * size.capacity
    taken = np.maximum(gained / size.fill, gained / size.drain) / lengths
    # A hold too short to have crossed the battery was ended by something else.
    taken[(taken > size.charge_power) | (-taken > size.discharge_power)] = 0
    use = np.repeat(np.maximum(level - taken, min(level.min(), 0)), lengths)
    return Unmasked(use, (use,))
