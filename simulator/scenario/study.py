"""A scenario with all its inputs read: everything that a run needs, and nothing on disk."""

import logging
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.batteries.rule import Fleet
from simulator.errors import InputError, listing
from simulator.grid.ders import place_ders
from simulator.grid.feeder import Feeder
from simulator.grid.readers import read_feeder
from simulator.loads.axis import TimeAxis
from simulator.loads.sources import Loads
from simulator.mechanisms.base import Mechanism
from simulator.mechanisms.kinds import ONE_CHANGE, Kind
from simulator.mechanisms.options import build_mechanism
from simulator.public_series import PublicSource
from simulator.scenario.batch import Batch
from simulator.scenario.battery_plan import noise_caveats, plan_owners, plan_rule
from simulator.scenario.battery_sites import Sites, place_batteries
from simulator.scenario.document import ScenarioDocument, ScenarioSource, read_document
from simulator.scenario.fingerprint import fingerprint
from simulator.scenario.load_plan import LoadPlan, plan_loads
from simulator.scenario.problems import Problems
from simulator.scenario.protection import Customers, plan_protection
from simulator.scenario.public_plan import plan_public, public_spans
from simulator.scenario.schema import Scenario
from simulator.scenario.timeline import Change, plan_changes
from simulator.scenario.unused_keys import unused_keys
from simulator.tariffs.billing import Tariff

_BATCH_ENTRIES, _POLICY_ENTRIES = 1_100_000, 40_000_000


@dataclass(frozen=True, eq=False)
class Study:
    name: str
    origin: str
    scenario: Scenario
    seed: int
    typed_seed: bool  # someone chose it, or what it follows from, so it can be guessed
    feeder: Feeder
    loads: Loads
    public: PublicSource
    tariff: Tariff
    customers: Customers
    fleet: Fleet | None  # the customers' batteries, if the mechanism uses any
    changes: tuple[Change, ...]
    loaded: Bools  # (node,): it has a load to give away, nominal or metered
    has_data: Bools  # (node,): the scenario gives it a load that varies
    reach: Ints  # (node,): the steps in a row that one reading of a meter can change
    reading_uses: Floats  # (node,): the energy that a change in one reading moves, over that change
    caveats: tuple[tuple[str, Ints], ...]  # limits of the guarantee, each with its nodes
    notes: tuple[str, ...]  # what was read, assumed and ignored
    files: tuple[Path, ...]  # the inputs, the scenario's own file among them
    fingerprint: dict[str, str]  # a digest of each input, by what to call it

    @property
    def axis(self) -> TimeAxis:
        return self.loads.axis

    @property
    def currency(self) -> str:
        return self.tariff.currency

    @property
    def kind(self) -> Kind:
        return self.scenario.mechanism.parts

    def batch(self, first: int, stop: int) -> Batch:
        """The loads and public series of the steps `first` to `stop - 1`."""
        return Batch.of(first, self.loads.batch(first, stop), self.public.batch(first, stop))

    @property
    def owners(self) -> Ints:
        """The nodes with a battery in use."""
        return self.customers.nodes if self.fleet else np.zeros(0, dtype=int)

    @property
    def customer_names(self) -> tuple[str, ...]:
        return tuple(self.feeder.nodes[node] for node in self.customers.nodes)

    def caveats_for(self, nodes: Ints, *more: tuple[str, Ints]) -> dict[str, list[str]]:
        """Each caveat that concerns any of these nodes, with their names."""
        found: dict[str, list[str]] = {}
        for text, concerned in (*self.caveats, *more):
            for node in np.intersect1d(concerned, nodes).tolist():
                found.setdefault(text, []).append(self.feeder.nodes[node])
        return found

    def names(self, scale: str) -> tuple[str, ...]:
        """The columns of a series, by the name of their scale in the run file."""
        feeder = self.feeder
        if scale == "truth/appliance":
            return tuple(f"{feeder.nodes[node]}/{name}" for node, name in self.loads.appliances)
        by_scale = {"node": feeder.nodes, "line": feeder.lines, "point": feeder.points}
        return by_scale.get(scale, self.customer_names)

    @property
    def event_steps(self) -> list[int]:
        """The run's first step, those at which an event begins or ends, and the run's end."""
        steps = {step for change in self.changes for step in (change.at, change.until or 0)}
        return sorted({0, self.axis.steps} | {step for step in steps if step < self.axis.steps})

    def batches(self) -> Iterator[tuple[int, int]]:
        """The `first` and `stop` of each batch that is planned and saved as one checkpoint."""
        options, feeder = self.scenario.mechanism, self.feeder
        nodes = max(len(feeder.flows), len(feeder.points))
        most = min(_BATCH_ENTRIES / nodes, 8_192 if options.reuse else 512)
        if options.parts.dispatch.perturbs_lines:  # each step may keep its own policy
            most = min(most, _POLICY_ENTRIES / nodes / max(len(self.customers.nodes), 1))
        length = self.scenario.run.checkpoint_steps or max(2 ** int(np.log2(most)), 128)
        for first in range(0, self.axis.steps, length):
            yield first, min(first + length, self.axis.steps)

    def mechanism(self) -> Mechanism:
        """The mechanism before any event. Refuses customers whom it could never protect."""
        with self.named_in_errors():
            return build_mechanism(
                self.feeder, self.customers.protection(), self.scenario.mechanism
            )

    def with_reuse(self) -> "Study":
        """For sampling thousands of draws at one load, which no setting should make slow."""
        options = self.scenario.mechanism.model_copy(update={"reuse": True})
        return replace(self, scenario=self.scenario.model_copy(update={"mechanism": options}))

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Put the scenario's name before the message of any bad input met in the block."""
        try:
            yield
        except InputError as error:
            error.args = (f"{self.origin}: {error}",)
            raise


def load_study(
    source: ScenarioSource, overrides: Mapping[str, Any] | None = None, seed: int | None = None
) -> Study:
    """Read and check a scenario. `seed` serves if it has none; otherwise the system gives one."""
    return build_study(read_document(source, overrides), seed)


def build_study(
    document: ScenarioDocument, seed: int | None = None, log_warnings: bool = True
) -> Study:
    """Turn `log_warnings` off if the caller shows the study's notes itself."""
    scenario, problems = document.scenario, Problems(document.origin)
    if scenario.seed is not None or seed is None:
        seed = secrets.randbits(63) if scenario.seed is None else scenario.seed
    with problems.collect():
        feeder = read_feeder(scenario.feeder.for_reader(), document.folder, document.feeder_object)
        if scenario.ders is not None:
            feeder = place_ders(feeder, scenario.ders, document.folder)
    problems.raise_any()
    spans = partial(public_spans, scenario, feeder, document.folder, problems)
    plan = plan_loads(scenario, feeder, document.folder, seed, problems, spans)
    axis = plan.loads.axis
    public = plan_public(scenario, feeder, axis, document.folder, problems)
    feeder = public.feeder
    sites = _sites(document, feeder, plan, problems)
    owners = sites.nodes if sites else np.zeros(0, dtype=int)
    changes = plan_changes(scenario, feeder, axis, owners, problems)
    fleet, caveats = None, [*plan.caveats]
    notes = [*feeder.notes, *plan.notes, *public.notes]
    if sites:
        with problems.collect():
            rule = plan_rule(
                scenario, feeder, plan.loads, plan.reactive, public.series, public.tariff, sites
            )
            fleet, customers = plan_owners(
                scenario, feeder, plan.reactive, sites, rule.fleet, axis.steps
            )
            notes += sites.notes + rule.notes
            caveats += rule.caveats
        if scenario.mechanism.mu is not None:
            customers = plan_protection(scenario, feeder, axis, plan.reactive, problems, owners)
    else:
        customers = plan_protection(scenario, feeder, axis, plan.reactive, problems)
    problems.raise_any()

    notes += [
        f"ignored: the {change.kind} at {change.node} from step {change.at}, after the run's end"
        for change in changes
        if change.at >= axis.steps
    ]
    privacy = scenario.privacy
    if privacy and privacy.beta_fraction and privacy.customers is None and not fleet:
        bare = np.setdiff1d(np.flatnonzero(plan.loaded[1:]) + 1, customers.nodes)
        if names := listing(feeder.nodes[node] for node in bare):
            notes.append(
                f"assumed: no noise for {names}, with no nominal load for beta_fraction to "
                "multiply; privacy.beta_mw can give them a β"
            )
    unused = unused_keys(scenario) + (sites.unused(feeder, plan.reactive.metered) if sites else [])
    for note in unused:
        logging.getLogger("simulator").warning("ignoring %s", note)
        notes.append(f"ignored: {note}")
    for note in notes:
        if log_warnings and note.startswith("warning: "):
            logging.getLogger("simulator").warning("%s", note.removeprefix("warning: "))
    files = (*feeder.files, *plan.files, *(sites.files if sites else ()), *public.files)
    if scenario.mechanism.parts.hides == ONE_CHANGE:
        caveats += noise_caveats(feeder, axis, owners, plan.reactive, changes)
    return Study(
        document.name,
        document.origin,
        scenario,
        seed,
        scenario.seed is not None,
        feeder,
        plan.loads,
        public.series,
        public.tariff,
        customers,
        fleet,
        changes,
        plan.loaded,
        plan.has_data,
        plan.reach,
        plan.reading_uses,
        tuple(caveats),
        tuple(notes),
        (Path(document.origin), *files),
        fingerprint(scenario, feeder, plan, public, files),
    )


def _sites(
    document: ScenarioDocument, feeder: Feeder, plan: LoadPlan, problems: Problems
) -> Sites | None:
    options, mechanism = document.scenario.batteries, document.scenario.mechanism
    if not mechanism.parts.meter:
        return None
    with problems.collect():
        if options is None:
            raise InputError(
                f"batteries: {mechanism.kind} needs this section. Add it, with capacity_kwh and "
                "power_kw; `dpopf size` finds the sizes."
            )
        hours = plan.loads.axis.step_hours
        sites = place_batteries(options, feeder, plan.loaded, hours, document.folder)
    problems.raise_any()
    return sites
