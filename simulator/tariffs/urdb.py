"""Rate records of OpenEI's Utility Rate Database: reading them, and their prices by the hour."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, ValidationError, field_validator, model_validator

from simulator.errors import InputError, listing
from simulator.files.text import read_text
from simulator.loads.axis import DAY, HOUR
from simulator.settings import Settings
from simulator.tariffs.schedule import Schedule
from simulator.tariffs.windows import Money

HOUR_MARKS = np.arange(0, DAY, HOUR)

ChargeUnit = Literal["$/day", "$/month", "$/year"]
Period = Annotated[int, Field(ge=0)]
Hours = Annotated[tuple[Period, ...], Field(min_length=24, max_length=24)]
Timetable = Annotated[tuple[Hours, ...], Field(min_length=12, max_length=12)]

_MAX_BYTES = 50_000_000
# These say whose rate it is, when it was published and who may take it. None changes a bill.
_DESCRIPTIVE = {
    *("label", "uri", "sector", "eiaid", "country", "approved", "is_default", "servicetype"),
    *("description", "source", "sourceparent", "supersedes", "supercedes", "revisions"),
    *("startdate", "enddate", "latest_update", "phasewiring", "voltagecategory"),
}
_DEMAND_UNITS = ("demandunits", "demandrateunit", "flatdemandunit")
# Earlier versions of the database name a charge and its unit in one key.
_OLD_KEYS = {
    "fixedmonthlycharge": ("fixedchargefirstmeter", "fixedchargeunits", "$/month"),
    "minmonthlycharge": ("mincharge", "minchargeunits", "$/month"),
    "annualmincharge": ("mincharge", "minchargeunits", "$/year"),
}


class Tier(Settings):
    """A price for each kWh or kW, up to `max` of them in a month."""

    rate: Money = 0.0
    adj: Money = 0.0
    sell: Money = 0.0
    max: float | None = Field(default=None, ge=0)
    unit: Literal["kwh", "kwh daily", "kwh/kw", "kwh/kw daily", "kw"] | None = None

    @field_validator("unit", mode="before")
    @classmethod
    def _in_any_case(cls, unit: Any) -> Any:
        return unit.strip().casefold() if isinstance(unit, str) else unit

    @property
    def price(self) -> float:
        return self.rate + self.adj


Tiers = Annotated[tuple[Tier, ...], Field(min_length=1)]


class Rate(Settings):
    """The parts of a record that are billed, under the database's own names."""

    model_config = ConfigDict(extra="ignore")

    name: str = ""
    utility: str = ""
    dgrules: Literal[
        "Net Metering", "Net Billing Instantaneous", "Net Billing Hourly", "Buy All Sell All"
    ] = "Net Metering"
    energyratestructure: tuple[Tiers, ...]
    energyweekdayschedule: Timetable
    energyweekendschedule: Timetable
    demandratestructure: tuple[Tiers, ...] = ()
    demandweekdayschedule: Timetable | None = None
    demandweekendschedule: Timetable | None = None
    flatdemandstructure: tuple[Tiers, ...] = ()
    flatdemandmonths: Annotated[tuple[Period, ...], Field(min_length=12, max_length=12)] | None = (
        None
    )
    fixedchargefirstmeter: Money = 0.0
    fixedchargeunits: ChargeUnit = "$/month"
    mincharge: Money = 0.0
    minchargeunits: ChargeUnit = "$/month"

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        for structure, schedules in {
            "energyratestructure": ("energyweekdayschedule", "energyweekendschedule"),
            "demandratestructure": ("demandweekdayschedule", "demandweekendschedule"),
            "flatdemandstructure": ("flatdemandmonths",),
        }.items():
            periods = getattr(self, structure)
            for key in schedules:
                schedule = getattr(self, key)
                if periods and schedule is None:
                    raise ValueError(f"{structure} needs {key} beside it")
                if schedule is not None and np.max(schedule) >= len(periods):
                    raise ValueError(
                        f"{key} names period {np.max(schedule)}, counted from 0, but {structure} "
                        f"has only {len(periods)}"
                    )
            for number, tiers in enumerate(periods):
                _check_tiers(tiers, f"{structure}[{number}]")
        return self

    @property
    def is_net_billing(self) -> bool:
        return self.dgrules.startswith("Net Billing")

    @property
    def energy_periods(self) -> Schedule:
        return _schedule(self.energyweekdayschedule, self.energyweekendschedule)

    @property
    def demand_periods(self) -> Schedule | None:
        if not (self.demandweekdayschedule and self.demandweekendschedule):
            return None
        return _schedule(self.demandweekdayschedule, self.demandweekendschedule)

    def first_tier_prices(self) -> tuple[Schedule, Schedule]:
        """The prices per MWh at which a battery plans to buy and to sell.

        Net metering pays for an export only by cancelling use in the same period, and a second
        meter only for solar. A plan to sell at the dear hours' price would buy energy for nothing,
        so under those rules it counts on the month's lowest price.
        """
        periods = self.energy_periods.table.astype(int)
        first = [tiers[0] for tiers in self.energyratestructure]
        buy = 1e3 * np.array([tier.price for tier in first])[periods]
        if self.is_net_billing:
            sell = 1e3 * np.array([tier.sell for tier in first])[periods]
        else:
            sell = np.broadcast_to(buy.min(axis=(1, 2), keepdims=True), buy.shape)
        return Schedule(HOUR_MARKS, buy), Schedule(HOUR_MARKS, sell)


def _check_tiers(tiers: tuple[Tier, ...], place: str) -> None:
    limits = [tier.max for tier in tiers[:-1] if tier.max is not None]
    if len(limits) < len(tiers) - 1:
        raise ValueError(f"every tier of {place} but the last needs a max")
    if len({tier.unit or "kwh" for tier in tiers[:-1]} - {"kw"}) > 1:
        raise ValueError(f"the tiers of {place} have limits in several units; dpopf bills only one")
    if limits != sorted(limits):
        raise ValueError(f"the max of each tier of {place} must be above that of the one before")


def _schedule(weekday: Timetable, weekend: Timetable) -> Schedule:
    return Schedule(HOUR_MARKS, np.stack([*[weekday] * 5, *[weekend] * 2], axis=1))


def read_rate(source: Path | Mapping[str, Any]) -> tuple[Rate, tuple[str, ...]]:
    """Read one record, by itself or as the database's API gives it.

    Returns
    -------
    rate : Rate
    ignored : tuple of str
        What else the record holds that could change a bill.
    """
    where = str(source) if isinstance(source, Path) else "the record"
    record = _one_record(_parse(source) if isinstance(source, Path) else source, where)
    record = {key: value for key, value in record.items() if value not in (None, "", [])}
    for old, (amount, unit_key, unit) in _OLD_KEYS.items():
        if old in record and amount not in record:
            record |= {amount: record.pop(old), unit_key: unit}
    try:
        rate = Rate.model_validate(record)
    except ValidationError as error:
        raise InputError(
            f"{where}: {_explain(error)}. Correct the record, or download it again from OpenEI's "
            "API with detail=full and format=json."
        ) from None
    return rate, _ignored(record, rate)


def _parse(path: Path) -> Any:
    try:
        return json.loads(read_text(path, limit=_MAX_BYTES))
    except json.JSONDecodeError as error:
        cause = f"line {error.lineno}, column {error.colno}: {error.msg}"
    except RecursionError:
        cause = "it nests too deeply"
    raise InputError(f"{path} is not valid JSON: {cause}. Save the record as OpenEI gives it.")


def _one_record(data: Any, where: str) -> Mapping[str, Any]:
    records = data.get("items", data) if isinstance(data, Mapping) else data
    if not isinstance(records, list):
        records = [records]
    if not records or not all(isinstance(record, Mapping) for record in records):
        raise InputError(f"{where} holds no rate record. Save one as OpenEI's API gives it.")
    if len(records) > 1:
        names = listing((repr(record.get("name", "")) for record in records), most=4)
        raise InputError(
            f"{where} holds {len(records):,} rate records: {names}. Keep only one in the file; "
            "the API's getpage parameter selects one by its label."
        )
    return records[0]


def _explain(error: ValidationError) -> str:
    detail = error.errors()[0]
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in detail["loc"])
    if detail["type"] == "missing":
        return f"it has no {place[1:]}"
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "should")
    message = message.replace("a valid tuple", "a list").replace("Tuple", "the list")
    if detail["type"] == "extra_forbidden":
        message = f"a tier holds only {listing(Tier.model_fields)}"
    elif isinstance(detail["input"], str | int | float):
        message += f" (it is {detail['input']!r})"
    return f"{place[1:]}: {message}" if place else message


def _ignored(record: Mapping[str, Any], rate: Rate) -> tuple[str, ...]:
    ignored = []
    for key, value in record.items():
        if key in _DEMAND_UNITS:
            if value != "kW":
                ignored.append(f"{key} (demand in {value} is billed as kW)")
        elif key not in Rate.model_fields and key not in _DESCRIPTIVE and "comments" not in key:
            ignored.append(key)
    for key in ("energyratestructure", "demandratestructure", "flatdemandstructure"):
        if any((tiers[-1].max or np.inf) < 1e30 for tiers in getattr(rate, key)):
            ignored.append(f"the max of the last tier of {key} (its price goes on beyond that)")
    return tuple(ignored)
