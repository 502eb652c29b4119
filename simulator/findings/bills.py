"""Each customer's bill for a run, beside what it would have been with no protection."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from simulator.accounting.run import Run, RunSource, opened
from simulator.arrays import Floats, Ints
from simulator.batteries.foresight import foresight_draws
from simulator.batteries.physics import Batteries
from simulator.batteries.rule import Fleet
from simulator.batteries.self_consumption import self_consumption_draws
from simulator.errors import InputError, listing
from simulator.findings.values import fields_of
from simulator.loads.axis import DAY
from simulator.progress import bar, shown
from simulator.store.public_inputs import public_fleet
from simulator.tariffs.billing import Account, Charges, Tariff

_DER_OUTPUT, _PLAIN_DER_OUTPUT = "truth/generation_p", "truth/plan/nonprivate_output_p"
_CURTAILED, _PLAIN_CURTAILED = "truth/curtailed_p", "truth/plan/nonprivate_curtailed_p"
_LEAST_SAVING = 1e-9  # of the bills; a smaller saving is rounding


@dataclass(frozen=True)
class Bill:
    """One customer's money over the whole run. `bills` describes each field."""

    bill: float
    unprotected: float
    no_battery: float
    self_consumption: float
    foresight: float | None
    energy_charge: float
    demand_charge: float
    fixed_charge: float
    has_battery: bool
    spill_kwh: float | None
    spill_cost: float | None
    wear_cost: float
    limits_cost: float | None
    curtailed_kwh: float
    unused_credit_kwh: float
    with_der: float | None
    with_der_unprotected: float | None


@dataclass(frozen=True)
class Bills:
    """The bills of one run."""

    name: str
    days: float
    tariff: Tariff
    customers: dict[str, Bill]
    kept: float | None  # the batteries' saving over that of perfect foresight
    dispatch_cost: float | None  # what protection added to the feeder's cost, without batteries
    left_out: tuple[str, ...]  # sentences on the costs that no bill includes

    def total(self, field: str) -> float:
        """A field of `Bill`, added up over the customers who have it."""
        return float(sum(getattr(bill, field) or 0.0 for bill in self.customers.values()))

    def as_dict(self) -> dict[str, Any]:
        return {"currency": self.tariff.currency} | fields_of(self, "tariff")


def bills(run: RunSource, *, foresight: bool = True) -> dict[str, Any]:
    """Give each customer's bill for a run, and what it would have been with no protection.

    Parameters
    ----------
    run : Run or path
        A run that kept its loads, and its draws if it has batteries.
    foresight : bool
        Whether to work out ``foresight``, ``kept`` and ``limits_cost``, which are slow.

    Returns
    -------
    dict
        What ``dpopf bills --json`` prints. Money is in ``currency``, over all the run's ``days``.
        ``kept`` is the share of perfect foresight's saving that the batteries made, or None if
        there is none to make. ``dispatch_cost`` is what noise on DERs added to the feeder's cost,
        and ``left_out`` names the costs that no bill includes. ``customers`` holds, by name:

        - ``bill``, which is ``energy_charge`` + ``demand_charge`` + ``fixed_charge``.
        - ``no_battery``, ``self_consumption`` and ``foresight``: the bill with no battery, with an
          ordinary one, and with one that knows the future. All equal ``bill`` for a customer
          without ``has_battery``.
        - ``unprotected``: the bill with an ordinary battery, or with no noise on the DERs.
        - ``spill_kwh``, and its worth ``spill_cost``, for which the bill has already paid.
          They are None if the run did not keep ``truth/spill_p``.
        - ``limits_cost``: what `stand-in`'s import and export limits add to the bill.
        - ``wear_cost``, ``curtailed_kwh`` and net metering's ``unused_credit_kwh``.
        - ``with_der`` and ``with_der_unprotected``: the bill if the customer's DER stood behind
          the meter, plus the DER's running cost, as it ran and as it would with no noise. They
          are None with no DER, and in a run with batteries.
    """
    with opened(run) as source:
        return find_bills(source, foresight).as_dict()


def find_bills(run: Run, foresight: bool = True) -> Bills:
    """The typed form of `bills`."""
    if not run.steps:
        raise InputError(f"{run.path} has no steps, so there is nothing to bill.")
    fleet, biller = public_fleet(run), _Biller(run, _CURTAILED)
    run.require("truth/load_p")
    if fleet:
        run.require("truth/draw_p")
    everyone = np.arange(len(run.nodes))
    charges = biller.charges(everyone, biller.draws("truth/draw_p" if fleet else "truth/load_p"))
    columns: dict[str, Any] = {
        "energy_charge": charges.energy,
        "demand_charge": charges.demand,
        "fixed_charge": charges.fixed,
        "unused_credit_kwh": charges.unused_credit_kwh,
        "has_battery": np.zeros(len(everyone), dtype=bool),
    }
    for name in ("bill", "no_battery", "self_consumption", "foresight"):
        columns[name] = charges.total
    columns["unprotected"] = columns["self_consumption"]
    for name in ("limits_cost", "with_der", "with_der_unprotected"):
        columns[name] = np.full(len(everyone), np.nan)
    columns |= _side_costs(biller)

    kept = None
    if not fleet:
        noiseless = _Biller(run, _PLAIN_CURTAILED)
        if run.feeder.curtailable:
            unprotected = noiseless.charges(everyone, noiseless.draws("truth/load_p"))
            columns["unprotected"] = unprotected.total
        columns["with_der"] = _with_ders(biller, _DER_OUTPUT)
        columns["with_der_unprotected"] = _with_ders(noiseless, _PLAIN_DER_OUTPUT)
    else:
        homes = np.array([run.feeder.index(name, "the run") for name in run.customers])
        columns["has_battery"][homes] = True
        for name, totals in _baselines(biller, homes, fleet.batteries, foresight).items():
            columns[name][homes] = totals
        if foresight:
            columns["limits_cost"][homes] = _limits_cost(biller, homes, fleet)
        plain, paid, least = (columns[n][homes].sum() for n in ("no_battery", "bill", "foresight"))
        if plain - least > _LEAST_SAVING * abs(plain):
            kept = float((plain - paid) / (plain - least))

    billed = biller.sunny | columns["has_battery"] | run.hdf5["feeder/loaded"][()].astype(bool)
    customers = {
        run.nodes[node]: Bill(**{name: _value(column[node]) for name, column in columns.items()})
        for node in np.flatnonzero(billed)
    }
    days = run.steps * run.axis.step_seconds / DAY
    extra = None if fleet else _dispatch_cost(run)
    left_out = tuple(_left_out(run, biller.tariff, customers.values(), extra))
    return Bills(run.name, days, biller.tariff, customers, kept, extra, left_out)


def _value(cell: Any) -> Any:
    return None if np.isnan(cell) else cell.item()


class _Biller:
    """Bills any draws under a run's tariff, one batch at a time. `curtailment` names a series."""

    def __init__(self, run: Run, curtailment: str) -> None:
        if run.feeder.curtailable:
            run.require(curtailment)
        self.run, self.batches, self._curtailment = run, list(run.blocks()), curtailment
        self.tariff = Tariff.model_validate(run.settings.get("tariff") or {})
        self.sunny = np.zeros(len(run.nodes), dtype=bool)  # the nodes seen to have solar so far

    def curtailed(self, first: int, stop: int) -> Floats:
        if self._curtailment in self.run:
            return self.run.array(self._curtailment, first, stop)
        return np.broadcast_to(0.0, (stop - first, len(self.run.nodes)))

    def draw(self, series: str, first: int, stop: int) -> Floats:
        """A series that is net of all the sun allows, with the curtailed solar put back."""
        return self.run.array(series, first, stop) + self.curtailed(first, stop)

    def draws(self, series: str, nodes: Ints | slice = slice(None)) -> Iterator[Floats]:
        for batch in shown(self.batches, "Billing"):
            yield self.draw(series, *batch)[:, nodes]

    def charges(self, nodes: Ints, draws: Iterable[Floats]) -> Charges:
        account = Account(self.tariff, self.run.axis, len(nodes))
        for batch, draw in zip(self.batches, draws, strict=True):
            public = self.run.public.batch(*batch)
            self.sunny |= public.solar_p.any(axis=0)
            account.add(public, draw, (public.solar_p - self.curtailed(*batch))[:, nodes])
        return account.close()

    def kwh(self, megawatts: Floats) -> Floats:
        return megawatts.sum(axis=0) * 1e3 * self.run.axis.step_hours


def _baselines(
    biller: _Biller, homes: Ints, batteries: Batteries, foresight: bool
) -> dict[str, Floats]:
    """The same homes' bills with no battery, with an ordinary one, and with perfect foresight."""
    ordinary = self_consumption_draws(batteries, biller.draws("truth/load_p", homes))
    totals = {
        "no_battery": biller.charges(homes, biller.draws("truth/load_p", homes)).total,
        "self_consumption": biller.charges(homes, ordinary).total,
        "foresight": np.full(len(homes), np.nan),
    }
    if foresight:
        reads = count()
        with bar("Planning with foresight", 2 * len(biller.batches) - 1) as advance:

            def read(first: int, stop: int) -> tuple[Floats, Floats, Floats]:
                advance(next(reads))
                public = biller.run.public.batch(first, stop)
                return biller.draw("truth/load_p", first, stop)[:, homes], public.buy, public.sell

            best = foresight_draws(batteries, biller.batches, read)
            # Under charges that the plan cannot see, an idle battery may do better.
            planned = biller.charges(homes, best).total
            totals["foresight"] = np.minimum(planned, totals["no_battery"])
    return totals


def _limits_cost(biller: _Biller, homes: Ints, fleet: Fleet) -> Floats:
    """Replay the rule with its limits and without. Neither replay has outages or days away."""
    terms = fleet.stand_in
    if terms is None or np.isinf([terms.import_limit, terms.export_limit]).all():
        return np.zeros(len(homes))

    # One fleet holds each home twice, since most of the time goes on each period, not each home.
    count, twice = len(homes), np.tile(homes, 2)
    imports, exports = (
        np.append(limit, np.full(count, np.inf))
        for limit in (terms.import_limit, terms.export_limit)
    )
    both = replace(
        fleet.pick(np.tile(np.arange(count), 2)),
        stand_in=replace(terms, import_limit=imports, export_limit=exports),
    )

    def replay() -> Iterator[Floats]:
        state = both.start()
        for first, stop in shown(biller.batches, "Pricing the batteries' limits"):
            load = biller.run.array("truth/load_p", first, stop)[:, twice]
            flow, state = both.advance(state, first, load)
            yield flow.draw

    limited, free = np.split(biller.charges(twice, replay()).total, 2)
    return limited - free


def _side_costs(biller: _Biller) -> dict[str, Floats]:
    """Spill, wear and curtailment, by node. Spill is NaN if the run did not keep it."""
    run = biller.run
    spill, spill_cost, discharged, curtailed = np.zeros((4, len(run.nodes)))
    wear = _wear_per_kwh(run)
    if wear.any():
        run.require("truth/battery_p")
    if "public" in run and "ledger/exposed" in run and "truth/spill_p" not in run:
        spill[:] = spill_cost[:] = np.nan
    for batch in biller.batches:
        curtailed += biller.kwh(biller.curtailed(*batch))
        if "truth/spill_p" in run:
            spilled, public = run.array("truth/spill_p", *batch), run.public.batch(*batch)
            importing = biller.draw("truth/draw_p", *batch) > 0
            price = np.where(importing, public.buy[:, None], public.sell[:, None])
            spill += biller.kwh(spilled)
            spill_cost += biller.kwh(spilled * price) / 1e3
        if wear.any():
            discharged += biller.kwh(np.maximum(-run.array("truth/battery_p", *batch), 0))
    return {
        "spill_kwh": spill,
        "spill_cost": spill_cost,
        "wear_cost": wear * discharged,
        "curtailed_kwh": curtailed,
    }


def _wear_per_kwh(run: Run) -> Floats:
    wear = np.zeros(len(run.nodes))
    if stated := run.settings.get("batteries"):
        homes = [run.feeder.index(name, "the run") for name in run.customers]
        wear[homes] = stated.get("wear_cost_per_kwh", 0.0)
    return wear


def _with_ders(biller: _Biller, series: str) -> Floats:
    """What each DER's owner would pay with this output behind the meter, running cost included."""
    run, nodes = biller.run, np.flatnonzero(biller.run.feeder.has_der)
    totals, made_kwh = np.full(len(run.nodes), np.nan), np.zeros(len(nodes))
    if not len(nodes) or series not in run:
        return totals

    def net_draws() -> Iterator[Floats]:
        for batch, load in zip(biller.batches, biller.draws("truth/load_p", nodes), strict=True):
            output = run.array(series, *batch)[:, nodes]
            made_kwh[:] += biller.kwh(output)
            yield load - output

    totals[nodes] = biller.charges(nodes, net_draws()).total
    totals[nodes] += made_kwh * run.feeder.cost[nodes] / 1e3
    return totals


def _dispatch_cost(run: Run) -> float | None:
    if not (run.customers and run.kind.dispatch.perturbs):
        return None
    extra = 0.0
    for batch in run.blocks():
        costs = run.array("steps/cost", *batch) - run.array("steps/nonprivate_cost", *batch)
        extra += float(np.nansum(costs))
    return extra * run.axis.step_hours


def _left_out(
    run: Run, tariff: Tariff, customers: Iterable[Bill], dispatch_cost: float | None
) -> Iterator[str]:
    found = list(customers)
    if not tariff.stated:
        yield "Retail margins, network charges and taxes: the scenario has no [tariff]."
    if tariff.ignored:
        yield f"These parts of the rate record: {listing(tariff.ignored, most=40)}."
    if tariff.rate and tariff.rate.dgrules == "Buy All Sell All" and run.feeder.solar_p.any():
        yield "A second meter for the feeder's own generation, which is netted into the loads."
    if any(bill.unused_credit_kwh for bill in found):
        yield "Any payment for the net metering credits that are unused at the end of a year."
    if any(bill.has_battery for bill in found):
        yield "Buying the batteries, their wear, and the worth of their charge at the end."
    if run.feeder.has_der.any():
        yield "The DERs' output and running costs, since DERs are taken to be metered apart."
    if dispatch_cost is not None:
        yield "What the noise adds to the cost of the feeder's dispatch."
