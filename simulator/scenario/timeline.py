"""The `[[events]]` entries, as changes at numbered steps."""

from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

import numpy as np

from simulator.arrays import Ints
from simulator.errors import InputError
from simulator.grid.feeder import Feeder
from simulator.loads.axis import TimeAxis, instant
from simulator.scenario.problems import Problems
from simulator.scenario.schema import Event, Scenario


@dataclass(frozen=True)
class Change:
    """An event of the scenario, with its times as numbers of steps."""

    kind: str
    node: str
    at: int
    until: int | None  # the first step at which it no longer holds
    value: float  # a derating's factor, or the new β in MW


def plan_changes(
    scenario: Scenario, feeder: Feeder, axis: TimeAxis, owners: Ints, problems: Problems
) -> tuple[Change, ...]:
    """`owners` are the nodes with a battery in use. Outages of unused batteries are dropped."""
    changes = []
    for number, event in enumerate(scenario.events):
        place = f"events[{number}]"
        with problems.collect(place):
            if event.kind == "battery-outage" and scenario.batteries and not len(owners):
                continue
            check_target(feeder, event.kind, event.node, place, owners)
            if event.kind == "beta" and scenario.privacy is None:
                raise InputError("a change of β needs a [privacy] section; add one.")
            changes.append((_change(event, axis), place))
    changes.sort(key=lambda item: (item[0].kind, item[0].node, item[0].at))
    for (one, earlier), (other, later) in pairwise(changes):
        same = (one.kind, one.node) == (other.kind, other.node)
        if same and (one.until or one.at + 1) > other.at:
            problems.add(f"{later}: it overlaps {earlier}. End one before the other begins.")
    return tuple(change for change, _ in changes)


def check_target(feeder: Feeder, kind: str, name: str, place: str, owners: Ints) -> int:
    """The node, if a change of this kind means anything there."""
    node = feeder.flow_indices(name, place)[0] if kind == "derating" else feeder.index(name, place)
    if node == 0:
        raise InputError(f"{place}: {name!r} is the substation; name a node that a line feeds.")
    if kind == "outage" and not feeder.has_der[node]:
        raise InputError(f"{place}: node {name!r} has no DER to take out; name one that has.")
    if kind == "battery-outage" and node not in owners:
        raise InputError(f"{place}: node {name!r} has no battery to take out; name one that has.")
    if kind == "beta" and len(owners):
        raise InputError(f"{place}: a battery's terms hold for the whole run, so β cannot change.")
    if kind == "derating" and np.isinf(feeder.rating[node - 1]):
        raise InputError(f"{place}: line {name!r} has no rating to lower; give it one.")
    return node


def _change(event: Event, axis: TimeAxis) -> Change:
    def step(when: int | datetime) -> int:
        """A time inside a step takes effect at the start of the next."""
        if isinstance(when, int):
            return when
        return -((axis.start - instant(when, axis.timezone)) // axis.step_seconds)

    at, until = step(event.at), None if event.until is None else step(event.until)
    if at < 0:
        raise InputError(f"`at` is before the run, which starts at {axis.clock(axis.start)}.")
    if until is not None and until <= at:
        raise InputError("`until` must be at least one step after `at`.")
    return Change(event.kind, event.node, at, until, event.factor or event.beta_mw or 0.0)
