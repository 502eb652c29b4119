"""The privacy statement of one run or several: what was spent, and against whom it holds."""

import logging
import math
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import combinations, compress
from typing import Any

from simulator.adversary.exposure import (
    Exposure,
    Verdict,
    least_sure,
)
from simulator.adversary.observers import OBSERVERS, resolve_observer
from simulator.errors import InputError, plural
from simulator.privacy.gaussian import epsilon_at
from simulator.privacy.ledger import compose
from simulator.store.accounts import (
    Terms,
    reading_spending,
    spending,
    stated_delta,
    terms_of,
    unchecked,
)
from simulator.store.reader import Run, RunSource, opened


def privacy_statement(
    runs: RunSource | Sequence[RunSource],
    delta: float | None = None,
    window: int | str | None = None,
    *,
    observers: Sequence[str] = tuple(OBSERVERS),
    power_noise: float = 0.0,
    voltage_noise: float = 0.0,
) -> dict[str, Any]:
    """Compose runs by customer name. The result is what `dpopf privacy --json` prints.

    With a window, each run contributes its own worst one. `delta` defaults to the smallest that
    the scenarios state.
    """
    sources = [runs] if isinstance(runs, Run | str | os.PathLike) else runs
    with ExitStack() as stack:
        ready = [stack.enter_context(opened(source)) for source in sources]
        if not ready:
            raise InputError("give at least one run file.")
        delta = min(map(stated_delta, ready)) if delta is None else delta
        epsilon_at(delta, 0.0)  # refuses a bad δ even if nobody is protected
        return _statement(ready, delta, window, observers, (power_noise, voltage_noise))


def _statement(
    runs: list[Run],
    delta: float,
    window: int | str | None,
    observers: Sequence[str],
    noise: tuple[float, float],
) -> dict[str, Any]:
    spent = compose([spending(run, window) for run in runs])
    per_reading = compose([reading_spending(run) for run in runs])
    exposures, terms = [Exposure(run) for run in runs], [terms_of(run) for run in runs]
    void, warnings = _shared_noise(runs)
    warnings += [
        f"{run.path} is unfinished: this covers only its {plural(run.steps, 'saved step')}."
        for run in runs
        if not run.complete
    ]
    for warning in warnings:
        logging.getLogger("simulator").warning(warning)

    customers: dict[str, dict[str, Any]] = {}
    for name, amount in spent.items():
        bare = sum(run.steps for run in runs if name in run.nodes and name not in run.customers)
        amount = replace(amount, unprotected_steps=amount.unprotected_steps + bare)
        own = Terms.weakest([part[name] for part in terms if name in part])
        customers[name] = amount.statement(delta, own.claim_refuted or name in void) | own.figures()
        reading = per_reading[name].statement(delta, own.claim_refuted or name in void)
        sound = reading["guaranteed"] and not bare
        pair = (reading["epsilon"], reading["delta_total"]) if sound else (math.inf, 1.0)
        customers[name] |= {
            "reading_epsilon": pair[0] if own.reading_steps else None,
            "reading_delta": pair[1] if own.reading_steps else None,
            "flags": list(dict.fromkeys(flag for e in exposures for flag in e.flags(name))),
            "observers": {},
        }
    noiseless = {n for n, s in spent.items() if s.unprotected_steps and not s.protected_mu_squared}
    for spec in observers:
        for name, entry in customers.items():
            seen = [e for e in exposures if name in e.run.nodes]
            verdicts = [
                e.verdict(name, resolve_observer(spec, e.run.feeder, name, *noise)) for e in seen
            ]
            if name in void or name in noiseless:
                verdicts = [replace(verdict, mu=math.inf) for verdict in verdicts]
            entry["observers"][spec] = _against(
                entry, verdicts, [e.promised.get(name) for e in seen], delta
            )
    loaded = (name for run in runs for name in compress(run.nodes, run.hdf5["feeder/loaded"][()]))
    return {
        "runs": [str(run.path) for run in runs],
        "mechanisms": list(dict.fromkeys(exposure.kind for exposure in exposures)),
        "steps": sum(run.steps for run in runs),
        "complete": all(run.complete for run in runs),
        "delta": delta,
        "window": window,
        "measured_steps": sum(exposure.samples for exposure in exposures),
        "shared_noise": bool(void),
        "typed_seed": any(run.typed_seed for run in runs),
        "unchecked": [text for run in runs for text in unchecked(run)],
        "warnings": warnings,
        "customers": customers,
        "unprotected": [name for name in dict.fromkeys(loaded) if name not in customers],
    }


def _shared_noise(runs: list[Run]) -> tuple[set[str], list[str]]:
    """The customers whose noise recurs in another run, and the warnings to give.

    Noise goes by a node's position, so runs share it even if they share no name.
    """
    void: set[str] = set()
    warnings = []
    noisy = [r for r in runs if r.customers and r.kind.der_noise]
    for one, other in combinations(noisy, 2):
        if None in (one.seed, other.seed):
            warnings.append(
                f"cannot tell whether {one.path} and {other.path} share noise: no seed."
            )
        elif one.seed == other.seed:
            void |= {*one.customers, *other.customers}
            warnings.append(
                f"{one.path} and {other.path} have the same seed, so they share noise. Comparing "
                "them can cancel it, and the composed figures do not hold. Use different seeds."
            )
    return void, warnings


def _against(
    entry: dict[str, Any], verdicts: list[Verdict], promised: list[float | None], delta: float
) -> dict[str, Any]:
    """The runs' weakest verdict. A measurement can worsen the ledger's ε, never better it."""
    worst = max(verdicts, key=lambda verdict: verdict.mu)
    if worst.protected:
        worst = replace(worst, basis=least_sure(v.basis for v in verdicts))
    factor = max(
        1.0, *(v.mu / mu if mu else math.inf for v, mu in zip(verdicts, promised, strict=True))
    )
    return {
        "verdict": str(worst),
        "basis": worst.basis,
        "protected": worst.protected,
        "mu": worst.mu,
        "measured_mu": worst.measured_mu,
        "epsilon": epsilon_at(delta, entry["mu"] * factor) if worst.protected else math.inf,
    }


def weakness(figures: dict[str, Any]) -> tuple[Any, ...]:
    """Orders guarantees from the strongest to none at all."""
    rate, epsilon = (float(f"{figures[key]:.9g}") for key in ("detection_rate", "epsilon"))
    return not figures["guaranteed"], figures["unprotected_steps"], rate, epsilon


def caveats(statement: dict[str, Any]) -> dict[str, list[str]]:
    """Each caveat, with the customers whom it concerns."""
    found: dict[str, list[str]] = {}
    for name, entry in statement["customers"].items():
        for text in entry["caveats"]:
            found.setdefault(text, []).append(name)
    return found
