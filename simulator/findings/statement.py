"""The privacy statement of one run or several: what was spent, and against whom it holds."""

import logging
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from simulator.accounting.cover import period_seconds
from simulator.accounting.run import Run, RunSource, opened
from simulator.accounting.spending import stated_delta, unchecked
from simulator.adversary.observers import OBSERVERS, PRICES
from simulator.errors import InputError, plural
from simulator.findings.account import PrivacyAccount
from simulator.findings.budgets import BudgetUse, budget_uses
from simulator.findings.composition import accounts_of
from simulator.findings.cover_summary import CoverSummary
from simulator.findings.run_ledger import RunLedger
from simulator.findings.values import fields_of
from simulator.mechanisms.kinds import ALL_BUT_ENERGY, ORDER, Perturbs
from simulator.privacy.gaussian import epsilon_at


@dataclass(frozen=True)
class Stop:
    """A run that ended before its last step."""

    steps: int
    planned_steps: int
    why: str


@dataclass(frozen=True)
class Statement:
    runs: tuple[str, ...]
    mechanisms: tuple[str, ...]
    steps: int
    complete: bool
    delta: float
    window: int | str | None
    measured_steps: int
    shared_noise: bool
    typed_seed: bool
    unchecked: tuple[str, ...]  # what an old file's writer did not look for
    warnings: tuple[str, ...]
    customers: dict[str, PrivacyAccount]
    unprotected: tuple[str, ...]  # those who have a load and no account
    budgets: tuple[BudgetUse, ...]  # of a lone run; several keep none together
    stops: tuple[Stop, ...]
    step_seconds: int  # of the first run
    cover: CoverSummary | None
    unproved: tuple[str, ...]  # those for whom a mechanism acts that guarantees nothing
    has_regulators: bool
    has_prices: bool  # some run holds nodal prices

    def as_dict(self) -> dict[str, Any]:
        return fields_of(
            self, "budgets", "stops", "step_seconds", "unproved", "has_regulators", "has_prices"
        )


def privacy_statement(
    runs: RunSource | Sequence[RunSource],
    delta: float | None = None,
    window: int | str | None = None,
    *,
    observers: Sequence[str] = tuple(OBSERVERS),
    power_noise: float = 0.0,
    voltage_noise: float = 0.0,
) -> dict[str, Any]:
    """Say what runs guarantee to each customer, and against whom.

    Parameters
    ----------
    runs : Run or path, or a sequence of them
        Several are composed by customer name, as if all had been released.
    delta : float, optional
        The δ at which to give ε. The default is the smallest that the scenarios state.
    window : int or str, optional
        A number of steps, or a duration such as "1d". Each run then contributes its own worst
        window. The default is the whole of each run.
    observers : sequence of str
        Named observers, or sensors such as "flow_p:7,voltage:8". If a run holds nodal prices,
        "prices" joins the default ones.
    power_noise, voltage_noise : float
        The standard deviation of the observers' sensor errors, in MW and per unit.

    Returns
    -------
    dict
        What ``dpopf privacy --json`` prints, with each customer under ``customers``. Read their
        ``guaranteed`` and ``basis`` before their ``epsilon``. For batteries with periods,
        ``cover`` has the mean shares. docs/accounting.md describes every key.
    """
    sources = [runs] if isinstance(runs, Run | str | os.PathLike) else runs
    with ExitStack() as stack:
        ready = [stack.enter_context(opened(source)) for source in sources]
        if not ready:
            raise InputError("give at least one run file.")
        ledgers = [RunLedger(run, power_noise, voltage_noise) for run in ready]
        statement = state(ledgers, delta, window, observers)
    for warning in statement.warnings:
        logging.getLogger("simulator").warning(warning)
    return statement.as_dict()


def state(
    ledgers: Sequence[RunLedger],
    delta: float | None = None,
    window: int | str | None = None,
    observers: Sequence[str] = tuple(OBSERVERS),
) -> Statement:
    runs = [one.run for one in ledgers]
    delta = min(map(stated_delta, runs)) if delta is None else delta
    epsilon_at(delta, 0.0)  # refuses a bad δ even if nobody is protected
    shared, warnings = _shared_noise(runs)
    warnings += [
        f"{run.path} is unfinished: this covers only its {plural(run.steps, 'saved step')}."
        for run in runs
        if not run.complete
    ]
    has_prices = any("truth/price" in run for run in runs)
    if has_prices and set(OBSERVERS) <= set(observers):
        observers = list(dict.fromkeys((*observers, PRICES)))
    accounts = accounts_of(ledgers, delta, window, observers, shared)
    guarded = {name for name, account in accounts.items() if account.guarantee}
    unproved = dict.fromkeys(name for one in ledgers for name in one.unproved)
    loaded = dict.fromkeys(name for one in ledgers for name in one.loaded)
    return Statement(
        runs=tuple(str(run.path) for run in runs),
        mechanisms=tuple(dict.fromkeys(run.settings["mechanism"]["kind"] for run in runs)),
        steps=sum(run.steps for run in runs),
        complete=all(run.complete for run in runs),
        delta=delta,
        window=window,
        measured_steps=sum(one.exposure.samples for one in ledgers),
        shared_noise=bool(shared),
        typed_seed=any(run.typed_seed for run in runs),
        unchecked=tuple(text for run in runs for text in unchecked(run)),
        warnings=tuple(warnings),
        customers=accounts,
        unprotected=tuple(name for name in loaded if name not in accounts),
        budgets=budget_uses(ledgers[0], accounts) if len(ledgers) == 1 else (),
        stops=tuple(
            Stop(run.steps, int(run.hdf5.attrs["planned_steps"]), run.stopped)
            for run in runs
            if run.stopped
        ),
        step_seconds=runs[0].axis.step_seconds,
        cover=_cover_summary(runs, accounts),
        unproved=tuple(name for name in unproved if name not in guarded),
        has_regulators=any(run.feeder.network and run.feeder.network.regulators for run in runs),
        has_prices=has_prices,
    )


def _cover_summary(runs: list[Run], accounts: dict[str, PrivacyAccount]) -> CoverSummary | None:
    covers = {
        name: account.cover
        for name, account in accounts.items()
        if account.cover and account.cover.periods and not account.has_epsilon
    }
    if not covers:
        return None
    timed = [run for run in runs if run.kind.has_periods]
    lengths = {period_seconds(run) for run in timed}
    hides = ORDER if any(run.kind.hides == ORDER for run in timed) else ALL_BUT_ENERGY
    return CoverSummary.of(covers, hides, min(lengths) if len(lengths) == 1 else None)


def _shared_noise(runs: list[Run]) -> tuple[set[str], list[str]]:
    """The customers whose noise recurs in another run, and the warnings to give.

    Noise goes by a node's position, so runs share it even if they share no name.
    """
    void: set[str] = set()
    warnings = []
    for one, other in combinations(filter(_may_use_noise, runs), 2):
        relying = [run for run in (one, other) if run.customers and run.kind.has_epsilon]
        if not relying:
            continue
        if None in (one.seed, other.seed):
            warnings.append(
                f"cannot tell whether {one.path} and {other.path} share noise: no seed."
            )
        elif one.seed == other.seed:
            void |= {name for run in relying for name in run.customers}
            warnings.append(
                f"{one.path} and {other.path} have the same seed, so they share noise. Comparing "
                "them can cancel it, and the composed figures do not hold. Use different seeds."
            )
    return void, warnings


def _may_use_noise(run: Run) -> bool:
    """A user's code is given the seed's noise even if it declares no μ, and so is hide_absence."""
    settings = run.settings
    own_rule = (settings.get("batteries") or {}).get("rule")
    own_code = own_rule or run.kind.dispatch.perturbs is Perturbs.UNKNOWN
    has_noise = run.customers and run.kind.has_epsilon
    return bool(has_noise or own_code or settings["mechanism"].get("hide_absence"))
