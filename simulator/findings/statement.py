"""The privacy statement of one run or several: what was spent, and against whom it holds."""

import logging
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from simulator.accounting.run import Run, RunSource, opened
from simulator.accounting.spending import stated_delta, unchecked
from simulator.adversary.observers import OBSERVERS
from simulator.errors import InputError, plural
from simulator.findings.account import PrivacyAccount
from simulator.findings.budgets import BudgetUse, budget_uses
from simulator.findings.composition import accounts_of
from simulator.findings.cover import period_seconds
from simulator.findings.run_ledger import RunLedger
from simulator.findings.values import fields_of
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
    period_seconds: int | None  # if the runs that have periods agree on one

    def as_dict(self) -> dict[str, Any]:
        return fields_of(self, "budgets", "stops", "step_seconds", "period_seconds")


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
        books = [RunLedger(run, power_noise, voltage_noise) for run in ready]
        statement = state(books, delta, window, observers)
    for warning in statement.warnings:
        logging.getLogger("simulator").warning(warning)
    return statement.as_dict()


def state(
    books: Sequence[RunLedger],
    delta: float | None = None,
    window: int | str | None = None,
    observers: Sequence[str] = tuple(OBSERVERS),
) -> Statement:
    runs = [one.run for one in books]
    delta = min(map(stated_delta, runs)) if delta is None else delta
    epsilon_at(delta, 0.0)  # refuses a bad δ even if nobody is protected
    shared, warnings = _shared_noise(runs)
    warnings += [
        f"{run.path} is unfinished: this covers only its {plural(run.steps, 'saved step')}."
        for run in runs
        if not run.complete
    ]
    accounts = accounts_of(books, delta, window, observers, shared)
    periods = {period_seconds(run) for run in runs if run.kind.has_periods}
    loaded = dict.fromkeys(name for one in books for name in one.loaded)
    return Statement(
        runs=tuple(str(run.path) for run in runs),
        mechanisms=tuple(dict.fromkeys(run.settings["mechanism"]["kind"] for run in runs)),
        steps=sum(run.steps for run in runs),
        complete=all(run.complete for run in runs),
        delta=delta,
        window=window,
        measured_steps=sum(one.exposure.samples for one in books),
        shared_noise=bool(shared),
        typed_seed=any(run.typed_seed for run in runs),
        unchecked=tuple(text for run in runs for text in unchecked(run)),
        warnings=tuple(warnings),
        customers=accounts,
        unprotected=tuple(name for name in loaded if name not in accounts),
        budgets=budget_uses(books[0], accounts) if len(books) == 1 else (),
        stops=tuple(
            Stop(run.steps, int(run.hdf5.attrs["planned_steps"]), run.stopped)
            for run in runs
            if run.stopped
        ),
        step_seconds=runs[0].axis.step_seconds,
        period_seconds=min(periods) if len(periods) == 1 else None,
    )


def _shared_noise(runs: list[Run]) -> tuple[set[str], list[str]]:
    """The customers whose noise recurs in another run, and the warnings to give.

    Noise goes by a node's position, so runs share it even if they share no name.
    """
    void: set[str] = set()
    warnings = []
    noisy = [r for r in runs if r.customers and r.kind.has_epsilon]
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
