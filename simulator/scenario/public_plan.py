"""From a scenario's prices, `[tariff]` and `[[solar]]` to the public series of its run."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from simulator.errors import InputError, listing
from simulator.files.text import locate
from simulator.grid.feeder import Feeder
from simulator.loads.axis import TimeAxis
from simulator.loads.meters import Prices, common_currency, read_prices
from simulator.loads.sources import LoadBatch, Source
from simulator.public_series import PublicSeries
from simulator.scenario.placing import place_entries
from simulator.scenario.problems import Problems
from simulator.scenario.public_solar import plan_solar
from simulator.scenario.schema import Scenario
from simulator.tariffs.billing import Tariff
from simulator.tariffs.options import Markup, PriceKey, PriceSeries, TariffOptions
from simulator.tariffs.prices import Flat, Price, Recorded, marked_up, mean_price
from simulator.tariffs.schedule import Schedule
from simulator.tariffs.urdb import Rate, read_rate
from simulator.tariffs.windows import window_notes, window_schedule

_SUBSTATION = "feeder.substation_cost"
_BUY, _SELL, _URDB = "tariff.buy", "tariff.sell", "tariff.urdb"


@dataclass(frozen=True, eq=False)
class PublicInputs:
    """A scenario's `PublicSource`. It makes each batch when it is asked for."""

    axis: TimeAxis
    nodes: int
    price: Price
    buy: Price
    sell: Price
    solar: tuple[Source, ...]  # each gives its output in the place of a load

    @property
    def steps(self) -> int:
        return self.axis.steps

    def batch(self, first: int, stop: int) -> PublicSeries:
        axis, prices = self.axis, (self.price, self.buy, self.sell)
        means = {price: price.mean(axis, first, stop) for price in set(prices)}
        nothing = np.broadcast_to(0.0, (stop - first, self.nodes))
        solar_p = np.zeros(nothing.shape) if self.solar else nothing
        for source in self.solar:
            source.fill(LoadBatch(solar_p, nothing, [], [], []), axis, first, stop)
        price, buy, sell = (means[price] for price in prices)
        seconds, clock = axis.seconds(first, stop), axis.local_clock(first, stop)
        return PublicSeries(seconds, clock, price, buy, sell, solar_p)


@dataclass(frozen=True, eq=False)
class PublicPlan:
    series: PublicInputs
    tariff: Tariff
    feeder: Feeder  # with the run's mean price at the substation, and its curtailable nodes
    notes: list[str]
    files: list[Path]
    data: list[object]  # what was read, from files or from Python


def public_spans(
    scenario: Scenario, feeder: Feeder, folder: Path, problems: Problems, timezone: str
) -> list[TimeAxis]:
    """The times that the price and solar data cover, if `[time]` leaves the run's own open."""
    time = scenario.time
    if time.start and time.step and time.steps:
        return []
    spans = []
    for place, key in _price_keys(scenario).items():
        if isinstance(key, PriceSeries):
            with problems.collect(place):
                spans.append(_read(key, place, folder, timezone).axis)
    with suppress(InputError):  # it is among the problems, which the caller raises
        placed = place_entries(
            scenario.solar, time, feeder, folder, timezone, problems, section="solar"
        )
        spans += [item.span for item in placed if item.span]
    return spans


def plan_public(
    scenario: Scenario, feeder: Feeder, axis: TimeAxis, folder: Path, problems: Problems
) -> PublicPlan:
    """Read the prices, the tariff and the solar of a run on `axis`. Faults go to `problems`."""
    reader, keys = _PriceReader(axis, folder, problems), _price_keys(scenario)
    price = reader.price(keys[_SUBSTATION], _SUBSTATION, Flat(float(feeder.cost[0])))
    buy = reader.price(keys[_BUY], _BUY, price)
    sell = reader.price(keys[_SELL], _SELL, price)
    options = scenario.tariff or TariffOptions()
    if options.buy is not None and options.sell is None:
        sell = Flat(0.0)
        reader.notes.append("assumed: exports earn nothing, since there is no tariff.sell")

    rate, ignored = reader.rate(options.urdb)
    if rate:
        buy, sell = rate.first_tier_prices()
        if not rate.is_net_billing:
            reader.notes.append(
                "assumed: an export earns the month's lowest price, in batteries' plans and in "
                f"this summary; bills follow {rate.dgrules} in full"
            )
    currency = _one_currency({"tariff.currency": options.currency, **reader.currencies}, problems)
    solar = plan_solar(scenario, feeder, axis, folder, problems)

    if scenario.feeder.price_varies:
        feeder = _at_mean_price(feeder, mean_price(price, axis))
    if solar.curtailable:
        feeder = replace(feeder, curtailable=tuple(sorted(solar.curtailable)))
    if currency != "$":
        reader.notes.append(f"assumed: every price and cost with no currency is in {currency}")
    if any(isinstance(one, Schedule) for one in (price, buy, sell)):
        reader.notes.append(f"assumed: times of use are on the clock of {axis.timezone}")
    tariff = Tariff(
        currency=currency,
        stated=scenario.tariff is not None,
        standing_charge=options.standing_charge,
        rate=rate,
        ignored=ignored,
    )
    return PublicPlan(
        PublicInputs(axis, len(feeder.nodes), price, buy, sell, tuple(solar.sources)),
        tariff,
        feeder,
        reader.notes + solar.notes,
        reader.files + [path for readings in solar.readings for path in readings.files],
        reader.data + [part for r in solar.readings for part in (r.axis, r.names, r.power)],
    )


def _price_keys(scenario: Scenario) -> dict[str, PriceKey]:
    tariff = scenario.tariff or TariffOptions()
    return {_SUBSTATION: scenario.feeder.substation_cost, _BUY: tariff.buy, _SELL: tariff.sell}


def _read(
    key: PriceSeries, place: str, folder: Path, timezone: str, run: TimeAxis | None = None
) -> Prices:
    """A Series with no unit is in the unit of its section's numbers. A file must state one."""
    per: Literal["MWh", "kWh"] = "MWh" if place == _SUBSTATION else "kWh"
    return read_prices(key, folder, timezone, place, per=None if key.file else per, run=run)


class _PriceReader:
    """Turns keys into prices per MWh, and keeps what it read on the way."""

    def __init__(self, axis: TimeAxis, folder: Path, problems: Problems) -> None:
        self.axis, self.folder, self.problems = axis, folder, problems
        self.notes: list[str] = []
        self.files: list[Path] = []
        self.data: list[object] = []
        self.currencies: dict[str, str] = {}

    def price(self, key: PriceKey, place: str, substation: Price) -> Price:
        """`substation` stands in for a key that is left out or at fault."""
        to_mwh = 1.0 if place == _SUBSTATION else 1e3
        price = substation
        with self.problems.collect(place):
            if isinstance(key, float):
                price = Flat(key * to_mwh)
            elif isinstance(key, tuple):
                schedule = window_schedule(key)
                price = replace(schedule, table=schedule.table * to_mwh)
                self.notes += window_notes(key, place)
            elif isinstance(key, PriceSeries):
                price = self._recorded(key, place)
        if isinstance(key, Markup):
            return marked_up(price, key.scale, key.adder * to_mwh)
        return price

    def rate(self, key: str | dict[str, Any] | None) -> tuple[Rate | None, tuple[str, ...]]:
        """The record's billed parts, and the names of the others."""
        if key is None:
            return None, ()
        source = locate(self.folder, key) if isinstance(key, str) else key
        with self.problems.collect(_URDB):
            rate, ignored = read_rate(source)
            if isinstance(source, Path):
                self.files.append(source)
            self.data.append(rate)
            self.currencies[_URDB] = "USD"
            self.notes += _rate_notes(rate, ignored)
            return rate, ignored
        return None, ()

    def _recorded(self, key: PriceSeries, place: str) -> Recorded:
        axis = self.axis
        prices = _read(key, place, self.folder, axis.timezone, None if key.repeat else axis)
        self.notes += [f"read: {prices.source} for {place}", *prices.notes]
        self.files += prices.files
        self.data += [place, prices.axis, prices.per_mwh]
        self.currencies[place] = prices.currency
        return Recorded(prices.axis, prices.per_mwh)


def _rate_notes(rate: Rate, ignored: tuple[str, ...]) -> list[str]:
    name = " of ".join(text for text in (rate.name, rate.utility) if text) or "with no name"
    notes = [f"read: the rate {name}, with exports under {rate.dgrules}"]
    if ignored:
        text = f"these parts of {_URDB}: {listing(ignored, most=40)}"
        logging.getLogger("simulator").warning("ignoring %s", text)
        notes.append(f"ignored: {text}")
    return notes


def _one_currency(by_place: Mapping[str, str | None], problems: Problems) -> str:
    stated = {place: name for place, name in by_place.items() if name}
    try:
        currency = common_currency(stated.values())
    except InputError:
        found = listing(f"{place} is in {name}" for place, name in stated.items())
        problems.add(
            f"the prices mix currencies: {found}. To convert a file's prices, give the new "
            "currency in `unit`, with trust_unit = true, and the exchange rate as `scale`."
        )
        return "$"
    return "$" if currency in ("", "USD") else currency


def _at_mean_price(feeder: Feeder, mean: float) -> Feeder:
    """Put the mean price where the reader was given a stand-in, for whatever plans only once."""
    notes = [note for note in feeder.notes if not note.startswith(f"read: {_SUBSTATION} =")]
    notes.append(f"read: {_SUBSTATION}, which varies and overrides the above")
    return replace(feeder, cost=np.r_[mean, feeder.cost[1:]], notes=tuple(notes))
