"""Plans at neighbouring loads, from which any observer's leak can be measured later."""

from collections.abc import Iterable, Iterator

import numpy as np

from simulator.arrays import Bools, Floats
from simulator.engine.dispatch_stage import DispatchStage, Planners
from simulator.engine.simulation import schedule
from simulator.grid.physics import grid_model
from simulator.privacy.leak import RESOLUTION, SensedNoise
from simulator.privacy.ledger import MEASURING_SLACK
from simulator.progress import bar, following
from simulator.scenario.study import Study
from simulator.solving.limits import Limits
from simulator.store.header import Measured

_MOST_SAMPLES, _MOST_SOLVES = 4, 128
_TRIES = 4  # steps tried for each sample, since some have no plan
_LARGEST = 40_000  # customers times nodes; beyond it, each of hundreds of solves takes seconds
_GOLDEN = (np.sqrt(5) - 1) / 2  # spreads the sample over seasons and times of day alike

Sample = dict[str, Floats]  # one row of each array of /truth/exposure


def measure_exposure(study: Study, dispatch: DispatchStage, show: bool | None = False) -> Measured:
    """Sample the conditions that last longest in full, and the next longest on one step each."""
    if not (wanted := _sample_size(study)):
        return Measured()
    noisy = [item for item in schedule(study).items() if any(item[0].beta)]
    noisy.sort(key=lambda item: -_length(item[1]))
    counts = [wanted if rank == 0 else int(rank <= 2 * wanted) for rank in range(len(noisy))]
    plans_each = 2 * len(study.customers.nodes) + 1
    samples: list[Sample] = []
    missed = 0
    with bar("measuring leaks", sum(counts) * plans_each, show=show) as advance:
        for (conditions, spans), count in zip(noisy, counts, strict=True):
            planners, enough = dispatch.planners(conditions), len(samples) + count
            for step in _spread_over(spans, _TRIES * count):
                with following(advance, len(samples) * plans_each):
                    if sample := _sample(study, planners, step):
                        samples.append(sample)
                if len(samples) == enough:
                    break
            if len(samples) == enough - count:
                missed += _length(spans)
    if not samples:
        return Measured()
    arrays = {name: np.array([sample[name] for sample in samples]) for name in samples[0]}
    return Measured(arrays, _refuted(study, arrays), missed)


def _sample_size(study: Study) -> int:
    customers = len(study.customers.nodes)
    if not study.scenario.mechanism.parts.dispatch.perturbs_lines or not customers:
        return 0
    if (chosen := study.scenario.run.measure_steps) is not None:
        return chosen
    if customers * len(study.feeder.nodes) > _LARGEST:
        return 0
    return int(np.clip(_MOST_SOLVES // (2 * customers), 1, _MOST_SAMPLES))


def _length(spans: list[range]) -> int:
    return sum(map(len, spans))


def _spread_over(spans: list[range], count: int) -> Iterator[int]:
    """Up to `count` different steps of these spans."""
    ends = np.cumsum([len(span) for span in spans])
    places = (np.arange(count) * _GOLDEN % 1 * ends[-1]).astype(int)
    for place in dict.fromkeys(places.tolist()):
        k = int(np.searchsorted(ends, place, side="right"))
        yield spans[k][place - ends[k]]


def _sample(study: Study, planners: Planners, step: int) -> Sample | None:
    """Neighbour 2k has customer k's load lowered by β, and 2k + 1 has it raised.

    Its shift is the change in the mean power drawn at each node, and is NaN if it has no plan.
    """
    customers, feeder, limits = study.customers, study.feeder, planners.nonprivate.limits
    count, beta = 2 * len(customers.nodes), planners.protection.beta[customers.nodes]
    load_change = np.outer(beta, [-1, 1]).ravel()
    change = np.zeros((count + 1, len(feeder.nodes)))
    change[np.arange(1, count + 1), np.repeat(customers.nodes, 2)] = load_change
    batch = study.batch(step, step + 1)
    load_p, load_q = batch.load_p + change, batch.load_q + change * customers.reactive.ratio
    plans = planners.mechanism.linearise(
        load_p, load_q, batch.public[np.zeros(count + 1, dtype=int)]
    )
    if plans is None or not plans.planned[0]:
        return None
    drawn_p, drawn_q = plans.drawn_p, plans.drawn_q
    drawn_p[~plans.planned] = drawn_q[~plans.planned] = np.nan
    response = plans.response(0)
    responses = (plans.response(k) for k in np.flatnonzero(plans.planned).tolist())
    stds = _flow_stds(limits, responses)
    std_change = np.full(count, np.nan)
    differences = np.abs(stds[1:] - stds[0]) / np.maximum(stds[0], stds[0].max() / 100)
    std_change[plans.planned[1:]] = differences.max(axis=1)
    return {
        "step": np.array(step),
        "load_change": load_change,
        "response": np.pad(response, ((0, len(beta) - len(response)), (0, 0))),
        "squared_voltage": limits.grid.state(drawn_p[:1], drawn_q[:1]).squared_voltage[0],
        "shift_p": drawn_p[1:] - drawn_p[0],
        "shift_q": drawn_q[1:] - drawn_q[0],
        "std_change": std_change,
    }


def _flow_stds(limits: Limits, responses: Iterable[Floats]) -> Floats:
    """Of each line, (plan, line), from each plan's response of each node's DER to each noise."""
    sited = limits.ders[: limits.solar.start]
    per_der = limits.response(np.eye(len(sited), len(limits.ders)))[:, limits.flow_p][:, 1:].copy()
    stds: list[Floats] = []
    last = None
    for response in responses:
        if last is None or not np.array_equal(response, last):
            flows, last = response[:, sited] @ per_der, response
            std = np.sqrt(np.einsum("nl,nl->l", flows, flows))
        stds.append(std)
    return np.array(stds)


def _refuted(study: Study, arrays: dict[str, Floats]) -> Bools:
    """Whose own flow leaks more than the promised μ, or has no plan to move to."""
    grid, customers = grid_model(study.feeder), study.customers
    resolution = RESOLUTION * np.abs(arrays["load_change"][arrays["load_change"] != 0]).min()
    leak = np.zeros(len(customers.nodes))
    for shift, response, change in zip(
        arrays["shift_p"], arrays["response"], arrays["load_change"], strict=True
    ):
        moved, effect = (grid.response(drawn, drawn).flow_p for drawn in (shift, response))
        for k in np.flatnonzero(change[::2]).tolist():
            own = customers.nodes[[k]]
            noise = SensedNoise.of(effect[:, own], resolution[None])
            leak[k] = max(leak[k], noise.mu(moved[2 * k : 2 * k + 2, own]))
    return leak > np.array([terms.mu for terms in customers.calibrations]) * (1 + MEASURING_SLACK)
