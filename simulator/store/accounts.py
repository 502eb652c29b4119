"""A run file's ledger by customer: what was spent, and on what terms it holds."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from simulator.errors import InputError
from simulator.loads.axis import span_steps
from simulator.privacy.ledger import Entries, Spent, total

if TYPE_CHECKING:
    from simulator.store.reader import Run

_LOWERED = "β was lowered in the run, and the figures hold for its smallest value only"


@dataclass(frozen=True)
class Terms:
    """The change of load for which a customer's figures hold, and what qualifies them."""

    beta_mw: float = 0.0  # the smallest that any step had
    largest_beta_mw: float = 0.0
    beta_mvar: float | None = None  # where reactive load is metered and masked apart
    claim_refuted: bool = False
    caveats: tuple[str, ...] = ()

    @staticmethod
    def weakest(parts: Sequence["Terms"]) -> "Terms":
        """The terms on which several runs hold together."""
        return Terms(
            min(part.beta_mw for part in parts),
            max(part.largest_beta_mw for part in parts),
            min((part.beta_mvar for part in parts if part.beta_mvar is not None), default=None),
            any(part.claim_refuted for part in parts),
            tuple(dict.fromkeys(caveat for part in parts for caveat in part.caveats)),
        )

    def figures(self) -> dict[str, Any]:
        return vars(self) | {"caveats": list(self.caveats)}


def terms_of(run: "Run") -> dict[str, Terms]:
    """β is the ledger's, since events and Python code can change the scenario's."""
    low, high = np.full(len(run.customers), np.inf), np.zeros(len(run.customers))
    for span in run.blocks():
        beta = run.array("ledger/beta", *span)
        low = np.minimum(low, np.where(beta > 0, beta, np.inf).min(axis=0))
        high = np.maximum(high, beta.max(axis=0))
    ledger, terms = run.hdf5["ledger"], {}
    shares, refuted = ledger["beta_q_share"][()], ledger["claim_refuted"][()]
    caveats = {text: set(names) for text, names in json.loads(ledger.attrs["caveats"]).items()}
    for k, name in enumerate(run.customers):
        stated = run.settings["beta_mw"][name]
        least, most = (float(low[k]), float(high[k])) if high[k] else (stated, stated)
        own = [_LOWERED] * (least < stated) + [text for text in caveats if name in caveats[text]]
        beta_mvar = float(least * shares[k]) if shares[k] else None
        terms[name] = Terms(least, most, beta_mvar, bool(refuted[k]), tuple(own))
    return terms


def promised_mu(run: "Run") -> dict[str, float]:
    """What the ledger charges each customer for one draw."""
    return dict(zip(run.customers, run.hdf5["ledger/mu_per_draw"][()].tolist(), strict=True))


def stated_delta(run: "Run") -> float:
    """The scenario's δ, which is the default wherever one is asked for."""
    return float((run.settings["privacy"] or {"delta": 1e-5})["delta"])


def spending(run: "Run", window: int | str | None = None) -> dict[str, Spent]:
    """Each customer's ledger, added up over the run or over its worst window."""
    try:
        steps = run.steps if window is None else span_steps(window, run.axis.step_seconds)
    except ValueError as error:
        raise InputError(f"the window for {run.path}: {error}.") from None
    blocks = (
        Entries(*(run.array(f"ledger/{field.name}", *span) for field in fields(Entries)))
        for span in run.blocks()
    )
    spent = total(blocks, len(run.customers), steps if steps < run.steps else None)
    return dict(zip(run.customers, spent, strict=True))
