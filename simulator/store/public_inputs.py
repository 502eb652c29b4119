"""The mechanism's public inputs, read back from a run file."""

from dataclasses import fields
from typing import Any

import numpy as np

from simulator.batteries.physics import Batteries
from simulator.batteries.rule import Fleet, Noise, StandInTerms
from simulator.mechanisms.base import Protection, Reactive
from simulator.store.run_file import RunFile


def reactive_rule(run: RunFile) -> Reactive:
    ratio, offset, metered = (
        run.hdf5[f"feeder/reactive_{field.name}"][()] for field in fields(Reactive)
    )
    return Reactive(ratio, offset, metered > 0)


def starting_protection(run: RunFile) -> Protection:
    """The β, noise and reserve before any event."""
    ledger = run.hdf5["ledger"]
    beta = np.array([run.settings["beta_mw"][name] for name in run.customers])
    share = ledger["beta_q_share"][()]
    sigma = beta * np.sqrt(1 + (share > 0)) / ledger["mu_per_draw"][()]
    nodes = np.array([run.nodes.index(name) for name in run.customers], dtype=int)
    return Protection.at(nodes, beta, sigma, share, ledger["reserve"][()], reactive_rule(run))


def public_fleet(run: RunFile, rule: Any = None) -> Fleet | None:
    """The batteries and their rule, by customer. A custom `rule` has to be given again."""
    if not (stated := run.settings.get("batteries")) or not run.kind.meter:
        return None
    sizes: dict[str, Any] = {name: np.array(values) for name, values in stated["sizes"].items()}
    noise, terms = stated["noise"], stated.get("stand_in")
    position = {name: node for node, name in enumerate(run.nodes)}
    return Fleet(
        Batteries(**sizes, step_hours=run.axis.step_hours),
        run.kind.meter.module,
        stated["period_steps"],
        noise and Noise(np.array(noise["beta"]), np.array(noise["sigma"]), noise["steps"]),
        rule,
        terms and StandInTerms.from_json(terms),
        run.public,
        np.array([position[name] for name in run.customers]),
    )
