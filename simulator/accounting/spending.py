"""A run file's ledger by customer: what was spent, and on what terms it holds."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from simulator.accounting.batteries import repeated
from simulator.accounting.cover import Cover, period_caveats
from simulator.arrays import Floats, Ints
from simulator.errors import InputError
from simulator.loads.axis import span_steps
from simulator.mechanisms.kinds import EACH_STEP, ONE_CHANGE, Guarantee
from simulator.privacy.ledger import Entries, Spent, total
from simulator.store.run_file import RunFile

TYPED_SEED = (
    "the seed of the noise was typed, not drawn. Whoever guesses it can take the noise out of the "
    "flows and voltages and recover the loads. For a run to share, remove `seed` from the scenario."
)
_LOWERED = "β was lowered in the run, and the figures hold for its smallest value only"


@dataclass(frozen=True)
class GuaranteeTerms:
    """The change of load for which a customer's figures hold, and what qualifies them."""

    beta_mw: float = 0.0  # the smallest that any step had
    largest_beta_mw: float = 0.0
    beta_mvar: float | None = None  # where reactive load is metered and masked apart
    claim_refuted: bool = False
    caveats: tuple[str, ...] = ()
    reading_steps: int | None = None  # steps in a row that one reading of their meter can change
    beta_kwh: float | None = None  # under battery noise: one change, in the whole run

    @staticmethod
    def weakest(parts: Sequence["GuaranteeTerms"]) -> "GuaranteeTerms":
        """The terms on which several runs hold together."""
        reach = [part.reading_steps for part in parts]
        energies = [part.beta_kwh for part in parts if part.beta_kwh is not None]
        return GuaranteeTerms(
            min(part.beta_mw for part in parts),
            max(part.largest_beta_mw for part in parts),
            min((part.beta_mvar for part in parts if part.beta_mvar is not None), default=None),
            any(part.claim_refuted for part in parts),
            tuple(dict.fromkeys(caveat for part in parts for caveat in part.caveats)),
            None if None in reach else max(filter(None, reach)),
            min(energies) if len(energies) == len(parts) else None,
        )

    def figures(self) -> dict[str, Any]:
        return vars(self) | {"caveats": list(self.caveats)}


@dataclass(frozen=True)
class AskedFor:
    """What the scenario asks for one customer."""

    epsilon: float
    delta: float
    scope: str  # "draw", "window" or "run"
    classical: bool  # the noise follows the paper's calibration
    declared_mu: float | None  # what a user's own mechanism spends instead


def asked_for(run: RunFile, name: str) -> AskedFor | None:
    common = run.settings["privacy"]
    if not (common and run.kind.has_epsilon):
        return None
    own = common["per_customer"].get(name, {})
    scoped = own if own.get("scope") or own.get("window") else common
    scope = scoped.get("scope") or ("window" if scoped.get("window") else "draw")
    mu = run.settings["mechanism"].get("mu")
    return AskedFor(
        own.get("epsilon") or common["epsilon"],
        own.get("delta") or common["delta"],
        "run" if run.kind.hides == ONE_CHANGE else scope,
        common["calibration"] == "classical",
        None if mu == "privacy" else mu,
    )


def basis_figures(
    guarantee: Guarantee | None, ledger: dict[str, Any], cover: Cover | None
) -> dict[str, Any]:
    """What a customer's guarantee hides and rests on, if any holds, and their battery's cover.

    They go after the `ledger`'s figures, in which every step with no ε is unprotected.
    """
    held = guarantee if ledger["guaranteed"] or (cover and cover.covered_periods) else None
    figures: dict[str, Any] = {
        "basis": held and held.basis,
        "hides": held and held.hides,
    }
    if cover:
        figures |= cover.figures()
    if cover and cover.uncovered_steps is not None:  # a window has no more than its own length
        figures["unprotected_steps"] = min(cover.uncovered_steps, ledger["unprotected_steps"])
    return figures


def terms_of(run: RunFile) -> dict[str, GuaranteeTerms]:
    """β is the ledger's, since events and Python code can change the scenario's."""
    low, high = np.full(len(run.customers), np.inf), np.zeros(len(run.customers))
    if run.kind.meter is None or run.kind.hides == EACH_STEP:
        for batch in run.blocks():
            beta = run.array("ledger/beta", *batch)
            low = np.minimum(low, np.where(beta > 0, beta, np.inf).min(axis=0))
            high = np.maximum(high, beta.max(axis=0))
    ledger, terms = run.hdf5["ledger"], {}
    shares, refuted = ledger["beta_q_share"][()], ledger["claim_refuted"][()]
    listed = json.loads(ledger.attrs["caveats"]) | period_caveats(run)
    caveats = {text: set(names) for text, names in listed.items()}
    reach, noise = reading_steps(run), _noise(run)
    for k, name in enumerate(run.customers):
        stated = run.settings["beta_mw"][name]
        least, most = (float(low[k]), float(high[k])) if high[k] else (stated, stated)
        own = [text for text in caveats if name in caveats[text]]
        if least < stated:
            own.insert(0, _LOWERED)
        beta_mvar = float(least * shares[k]) if shares[k] else None
        beta_kwh = float(f"{1e3 * noise['beta'][k]:.15g}") if noise else None
        terms[name] = GuaranteeTerms(
            least, most, beta_mvar, bool(refuted[k]), tuple(own), int(reach[k]) or None, beta_kwh
        )
    return terms


def reading_steps(run: RunFile) -> Ints:
    """(customer,). Format 1 did not record it, and there it is 0, for unknown."""
    stored = run.hdf5.get("ledger/reading_steps")
    return np.zeros(len(run.customers), dtype=int) if stored is None else stored[()]


def unchecked(run: RunFile) -> list[str]:
    """What could void the guarantee of a file of format 1, whose writer did not look for it."""
    if run.hdf5.attrs["format_version"] > 1 or not (run.customers and run.kind.dispatch.perturbs):
        return []
    faults = ["readings that reach several steps", "loads that are copies"]
    if run.kind.dispatch.perturbs_lines:
        faults.append("neighbouring loads with no plan")
    return [f"{run.path} was not checked for {' or '.join(faults)}; run its scenario again."]


def promised_mu(run: RunFile) -> dict[str, float]:
    """What the ledger charges each customer for one sample of noise."""
    return dict(zip(run.customers, run.hdf5["ledger/mu_per_draw"][()].tolist(), strict=True))


def stated_delta(run: RunFile) -> float:
    """The scenario's δ, which is the default wherever one is asked for."""
    return float((run.settings["privacy"] or {"delta": 1e-5})["delta"])


def spending(run: RunFile, window: int | str | None = None) -> dict[str, Spent]:
    """Each customer's ledger, added up over the run or over its worst window."""
    try:
        steps = run.steps if window is None else span_steps(window, run.axis.step_seconds)
    except ValueError as error:
        raise InputError(f"the window for {run.path}: {error}.") from None
    return _spending(run, min(steps, run.steps))


def reading_spending(run: RunFile) -> dict[str, Spent]:
    """Each customer's ledger over the worst steps that one reading of their meter can change."""
    if noise := _noise(run):
        return uses_spending(run, np.array(noise["reading_uses"]))
    return _spending(run, reading_steps(run))


def uses_spending(run: RunFile, uses: float | Floats) -> dict[str, Spent]:
    """Under battery noise, each customer's ledger for a change of `uses` times their β."""
    return repeated(run, spending(run), uses)


def _noise(run: RunFile) -> dict[str, Any] | None:
    return run.settings["batteries"]["noise"] if run.kind.hides == ONE_CHANGE else None


def _spending(run: RunFile, window: int | Ints) -> dict[str, Spent]:
    batches = (
        Entries(*(run.array(f"ledger/{field.name}", *batch) for field in fields(Entries)))
        for batch in run.blocks()
    )
    spent = total(batches, len(run.customers), np.where(window < run.steps, window, 0))
    return dict(zip(run.customers, spent, strict=True))
