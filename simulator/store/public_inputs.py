"""The mechanism's public inputs, read back from a run file."""

from dataclasses import fields

import numpy as np

from simulator.mechanisms.base import Protection, Reactive
from simulator.store.reader import Run


def reactive_rule(run: Run) -> Reactive:
    ratio, offset, metered = (
        run.hdf5[f"feeder/reactive_{field.name}"][()] for field in fields(Reactive)
    )
    return Reactive(ratio, offset, metered > 0)


def starting_protection(run: Run) -> Protection:
    """The β, noise and reserve before any event."""
    ledger = run.hdf5["ledger"]
    beta = np.array([run.settings["beta_mw"][name] for name in run.customers])
    share = ledger["beta_q_share"][()]
    sigma = beta * np.sqrt(1 + (share > 0)) / ledger["mu_per_draw"][()]
    nodes = np.array([run.nodes.index(name) for name in run.customers], dtype=int)
    return Protection.at(nodes, beta, sigma, share, ledger["reserve"][()], reactive_rule(run))
