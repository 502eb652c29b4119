"""Whom a comparison attacks, what it looks for, and which day it pictures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError, listing, suggest
from simulator.findings.comparison import Day
from simulator.scenario.study import Study

_DAY = 86_400
_APPLIANCES = 2  # as many as fit in the table


@dataclass(frozen=True, eq=False)
class Target:
    customer: str
    appliances: tuple[str, ...]
    knows_away: bool
    day: Day
    warnings: list[str]


def choose_target(study: Study, customer: str | None, appliances: Sequence[str]) -> Target:
    """The choices rest on the loads alone, and never on how a mechanism fares."""
    node = _typical(study) if customer is None else study.feeder.index(customer, "--customer")
    name = study.feeder.nodes[node]
    if node not in study.owners:
        raise InputError(
            f"--customer: {name!r} has no battery, so nothing protects them. Choose from "
            f"{listing(study.customer_names)}."
        )
    own = {what: k for k, (at, what) in enumerate(study.loads.appliances) if at == node}
    for what in appliances:
        if what not in own:
            raise InputError(
                f"--appliance: customer {name} has no {what!r}.{suggest(what, own)} They have "
                f"{listing(own) or 'none; name their columns with `appliances` in [[loads]]'}."
            )
    chosen = tuple(dict.fromkeys(appliances)) or tuple(own)[:_APPLIANCES]
    parts, knows_away = [], False
    for span in study.batches():
        block = study.loads.block(*span)
        series = np.hstack([block.load_p[:, [node]], *block.appliances])
        parts.append(1e3 * series[:, [0, *(1 + own[what] for what in chosen)]])
        knows_away |= any(node in nodes for nodes, _ in block.away)
    shared = f"The line to customer {name} feeds other nodes too, whose load adds to what it shows."
    day = _usual_day(study, chosen, np.concatenate(parts))
    return Target(name, chosen, knows_away, day, [shared] * (node in study.feeder.parent))


def _typical(study: Study) -> int:
    """The protected customer of median energy: if possible, with appliances and their own line."""
    nodes, labelled = study.owners, [node for node, _ in study.loads.appliances]
    for among, invert in ((labelled, False), (study.feeder.parent.tolist(), True)):
        fit = np.isin(nodes, among, invert=invert)
        nodes = nodes[fit] if fit.any() else nodes
    used = np.sum([study.loads.block(*span).load_p.sum(axis=0) for span in study.batches()], axis=0)
    return int(nodes[np.argsort(used[nodes], kind="stable")[len(nodes) // 2]])


def _usual_day(study: Study, names: Sequence[str], kw: Floats) -> Day:
    """The day of median energy, among those on which the most appliances are much used.

    `kw` is (step, series): the load, then each appliance. Days count from the run's start, as the
    periods of a battery do.
    """
    axis = study.axis
    length = min(max(_DAY // axis.step_seconds, 2), axis.steps)
    days = kw[: axis.steps // length * length].reshape(-1, length, kw.shape[1])
    energy = days[:, :, 1:].sum(axis=1)
    used = ((energy > 0) & (energy >= np.quantile(energy, 0.75, axis=0))).sum(axis=1)
    busy = np.flatnonzero(used == used.max())
    day = int(busy[np.argsort(days[busy, :, 0].sum(axis=1), kind="stable")[len(busy) // 2]])
    load, *parts = days[day].T
    own = replace(axis, start=axis.start + day * length * axis.step_seconds, steps=length)
    return Day(own, day * length, load, dict(zip(names, parts, strict=True)))
