"""Whom a comparison attacks, what it looks for, and which day it pictures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import InputError, Option, listing, suggest
from simulator.findings.comparison import Day
from simulator.loads.axis import DAY
from simulator.scenario.study import Study

CUSTOMER, _APPLIANCE = Option("--customer", "`customer`"), Option("--appliance", "`appliances`")
_APPLIANCES = 2  # as many as fit in the table


@dataclass(frozen=True, eq=False)
class Target:
    customer: str
    appliances: tuple[str, ...]
    knows_away: bool
    day: Day
    warnings: list[str]


def choose_target(study: Study, customer: str | None, appliances: Sequence[str]) -> Target:
    """The choices rest on the loads and public series alone, never on how a mechanism fares."""
    node = _typical(study) if customer is None else study.feeder.index(str(customer), f"{CUSTOMER}")
    name = study.feeder.nodes[node]
    if node not in study.customers.nodes:
        lacks = "battery" if study.fleet else "β"
        raise InputError(
            f"{CUSTOMER}: {name!r} has no {lacks}, so nothing protects them. Choose from "
            f"{listing(study.customer_names)}."
        )
    own = {what: k for k, (at, what) in enumerate(study.loads.appliances) if at == node}
    for what in appliances:
        if what not in own:
            raise InputError(
                f"{_APPLIANCE}: customer {name} has no {what!r}.{suggest(what, own)} They have "
                f"{listing(own) or 'none; name their columns with `appliances` in [[loads]]'}."
            )
    chosen = tuple(dict.fromkeys(appliances)) or tuple(own)[:_APPLIANCES]
    parts, knows_away = [], False
    for batch in study.batches():
        loads, public = study.loads.batch(*batch), study.public.batch(*batch)
        series = np.hstack([loads.load_p[:, [node]], *loads.appliances])
        kw = 1e3 * series[:, [0, *(1 + own[what] for what in chosen)]]
        prices = public.buy / 1e3, public.sell / 1e3
        parts.append(np.column_stack([*prices, 1e3 * public.solar_p[:, node], kw]))
        knows_away |= any(node in nodes for nodes, _ in loads.away)
    warnings = []
    if node in study.feeder.parent:
        warnings.append(
            f"The line to customer {name} feeds other nodes too, whose load adds to what it shows."
        )
    day = _usual_day(study, chosen, np.concatenate(parts))
    return Target(name, chosen, knows_away, day, warnings)


def protected_nodes(study: Study) -> Ints:
    """Those with no data are left out, unless none has any."""
    nodes = study.customers.nodes
    return nodes[study.has_data[nodes]] if study.has_data[nodes].any() else nodes


def _typical(study: Study) -> int:
    """The protected customer of median energy: if possible, with appliances and their own line."""
    nodes, labelled = protected_nodes(study), [node for node, _ in study.loads.appliances]
    for among, invert in ((labelled, False), (study.feeder.parent.tolist(), True)):
        fit = np.isin(nodes, among, invert=invert)
        nodes = nodes[fit] if fit.any() else nodes
    used = np.sum([study.loads.batch(*one).load_p.sum(axis=0) for one in study.batches()], axis=0)
    return int(nodes[np.argsort(used[nodes], kind="stable")[len(nodes) // 2]])


def _usual_day(study: Study, names: Sequence[str], series: Floats) -> Day:
    """The day of median energy, among the sunny ones with moving prices and much-used appliances.

    `series` is (step, series): the prices to buy and to sell, and in kW the solar, the load and
    each appliance. Days count from the run's start.
    """
    axis = study.axis
    length = min(max(DAY // axis.step_seconds, 2), axis.steps)
    days = series[: axis.steps // length * length].reshape(-1, length, series.shape[1])
    _, _, sun, energy, *appliances = days.sum(axis=1).T
    chosen = np.arange(len(days))
    for wanted, quantile in ((sun, 0.75), (np.ptp(days[:, :, 0], axis=1), 0.5)):
        chosen = chosen[wanted[chosen] >= np.quantile(wanted[chosen], quantile)]
    used = np.zeros(len(chosen))
    for own in appliances:
        used += (own[chosen] > 0) & (own[chosen] >= np.quantile(own, 0.75))
    chosen = chosen[used == used.max()]
    day = int(chosen[np.argsort(energy[chosen], kind="stable")[len(chosen) // 2]])
    buy, sell, solar, load, *parts = days[day].T
    its_axis = replace(axis, start=axis.start + day * length * axis.step_seconds, steps=length)
    return Day(its_axis, day * length, load, dict(zip(names, parts, strict=True)), solar, buy, sell)
