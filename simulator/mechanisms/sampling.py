"""Drawing: keyed noise, re-sampling, and the moments of a sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import Mechanism, Moments, Normals, Protection, Release, Status
from simulator.mechanisms.options import MechanismOptions
from simulator.public_series import PublicSeries
from simulator.solving.limits import Limits

_PAGE = 256  # steps that share a generator
_NOISE_STREAM = 0x6E6F697365  # keeps the noise apart from other uses of the seed
SAMPLE = 2_000


def keyed_normals(seed: int, first: int, stop: int, nodes: int) -> Normals:
    """Noise for steps `first` to `stop - 1` that depends on (seed, step, draw, node) alone."""
    key = np.random.SeedSequence([seed, _NOISE_STREAM]).generate_state(2, np.uint64)
    pages = range(first // _PAGE, (stop - 1) // _PAGE + 1)

    def normals(draw: int) -> Floats:
        values = np.empty((stop - pages.start * _PAGE, nodes))
        for number, page in enumerate(pages):
            bits = np.random.Philox(key=key, counter=[0, 0, page, draw])
            np.random.Generator(bits).standard_normal(out=values[number * _PAGE :][:_PAGE])
        return values[first % _PAGE :]

    return normals


def on_grain(power: Floats, limits: Limits, protection: Protection) -> Floats:
    """Noisy power, rounded to a public grain of about 2⁻⁴⁰ of the largest nominal load or σ.

    The last bits of a load plus noise follow the load, and would tell it from its neighbours.
    """
    largest = max(np.abs(limits.feeder.load_p).max(), protection.sigma.max(), limits.unit)
    grain = 2.0 ** (math.floor(math.log2(largest)) - 40)
    return np.floor(power / grain + 0.5) * grain


def drop_last_bits(release: Release, limits: Limits, protection: Protection) -> None:
    """Put what each DER's node and each customer draws on the grain, at the steps with noise."""
    has_der = limits.feeder.has_der
    noisy = np.outer(release.draws > 0, has_der | protection.protected)
    for drawn, output in ((release.drawn_p, release.output_p), (release.drawn_q, release.output_q)):
        rounded = np.where(noisy, on_grain(drawn, limits, protection), drawn)
        output += np.where(has_der, drawn - rounded, 0)
        drawn[:] = rounded


@dataclass(frozen=True)
class Samples:
    output: Floats  # (step, DER), of each step's last draw
    count: Ints
    violation: Floats

    def mark(self, release: Release, options: MechanismOptions) -> None:
        """A step that a budget cut short keeps its last draw, which is still private."""
        release.draws, release.violation = self.count, self.violation
        release.status[self.violation > 0] = Status.VIOLATED
        if options.on_infeasible == "resample":
            exhausted = (self.violation > 0) & (self.count >= options.max_draws)
            release.status[exhausted] = Status.DRAWS_EXHAUSTED


def sample_until_feasible(
    attempt: Callable[[Ints, int], tuple[Floats, Floats]], planned: Floats, steps: Ints, limit: Ints
) -> Samples:
    """`attempt(steps, draw)` gives the DER output and the violation of one draw of those steps."""
    output, count = planned.copy(), np.zeros(len(planned), dtype=int)
    violation = np.zeros(len(planned))
    draw = 0
    while len(steps):
        output[steps], violation[steps] = attempt(steps, draw)
        draw += 1
        count[steps] = draw
        steps = steps[(violation[steps] > 0) & (limit[steps] > draw)]
    return Samples(output, count, violation)


def sample_normals(nodes: int) -> Normals:
    """The noise of SAMPLE steps, in opposite pairs."""
    half = keyed_normals(0, 0, SAMPLE // 2, nodes)
    return lambda draw: np.vstack([half(draw), -half(draw)])


def sample_release(
    mechanism: Mechanism, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
) -> Release:
    """One draw each of many copies of one load."""
    return mechanism.release(
        np.repeat(load_p, SAMPLE, axis=0),
        np.repeat(load_q, SAMPLE, axis=0),
        sample_normals(load_p.shape[1]),
        np.ones(SAMPLE, dtype=int),
        None if public is None else public[np.zeros(SAMPLE, dtype=int)],
    )


def generation_cost(
    feeder: Feeder, output_p: Floats, substation_p: Floats, public: PublicSeries | None = None
) -> Floats:
    price = feeder.cost[0] if public is None else public.price
    return output_p @ feeder.cost + substation_p * price


def sample_moments(
    limits: Limits, release: Release, tail: float, public: PublicSeries | None
) -> Moments:
    state = limits.grid.settled(release.drawn_p, release.drawn_q)
    cost = generation_cost(limits.feeder, release.output_p, state.flow_p[:, 0], public)
    series = {
        "generation_p": np.column_stack([state.flow_p[:, 0], release.output_p[:, 1:]]),
        "flow_p": state.flow_p,
        "flow_q": state.flow_q,
        "voltage": state.voltage,
    }
    return Moments(
        expected_cost=float(cost.mean()),
        cost_std=float(cost.std()),
        cvar=float(np.sort(cost)[-math.ceil(tail * len(cost)) :].mean()),
        mean={name: values.mean(axis=0) for name, values in series.items()},
        std={name: values.std(axis=0) for name, values in series.items()},
        infeasible=release.infeasible_share,
    )
